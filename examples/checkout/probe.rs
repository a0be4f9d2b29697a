//! Shows how far each attempt gets, and cuts it off on request. A real service has none of this.
//!
//! An attempt prints `> KEY ATTEMPT POINT` at each point, and `< KEY ATTEMPT STATUS` as it ends.
//!
//! | Header | At that point, the attempt |
//! |---|---|
//! | `Fail-At: POINT` | fails with 500 |
//! | `Hold-At: POINT` | waits for `POST /resume`, so that its process can be killed or paused there |
//!
//! The reconciler has no request. It is held once for each file `holds/KEY.POINT` in the books.
//! While a file `faults/KEY.POINT` says `panic`, `hang` or `fail`, it does that there on every try.

use std::{fs, path::PathBuf};

use axum::{
    extract::Request,
    http::{HeaderValue, StatusCode},
    middleware::Next,
    response::Response,
};
use tokio::sync::Notify;
use tower_idempotency::Attempt;

use crate::books::Books;

static RESUME: Notify = Notify::const_new();

#[derive(Clone)]
pub(crate) struct Probe {
    label: String,
    fail_at: Option<HeaderValue>,
    hold_at: Option<HeaderValue>,
    hold_files: Option<PathBuf>,
    fault_files: Option<PathBuf>,
}

impl Probe {
    fn new(attempt: &Attempt) -> Self {
        let label = format!("{} {}", attempt.key().escape_ascii(), attempt.number());
        Self { label, fail_at: None, hold_at: None, hold_files: None, fault_files: None }
    }

    pub(crate) fn of_reconciler(attempt: &Attempt, books: &Books) -> Self {
        // A key is the caller's text, and only a plain one may name a file.
        let key = str::from_utf8(attempt.key()).ok().filter(|key| Books::check_cart(key).is_ok());
        let [hold_files, fault_files] =
            ["holds", "faults"].map(|book| key.map(|key| books.path(book, key)));
        let probe = Self { hold_files, fault_files, ..Self::new(attempt) };
        println!("> {} reconciling", probe.label);
        probe
    }

    pub(crate) async fn at(&self, point: &str) -> Result<(), StatusCode> {
        // Made before the line is printed, so that whoever reads it cannot resume too early.
        let resumed = RESUME.notified();
        println!("> {} {point}", self.label);
        let take = |files: &PathBuf| fs::remove_file(files.with_extension(point)).is_ok();
        if self.hold_at.as_ref().is_some_and(|wanted| wanted == point)
            || self.hold_files.as_ref().is_some_and(take)
        {
            println!("{} is held at {point}", self.label);
            resumed.await;
        }
        if self.fail_at.as_ref().is_some_and(|wanted| wanted == point) {
            return Err(StatusCode::INTERNAL_SERVER_ERROR);
        }
        let read = |files: &PathBuf| fs::read_to_string(files.with_extension(point)).ok();
        match self.fault_files.as_ref().and_then(read).as_deref().map(str::trim) {
            Some("panic") => panic!("{} panics at {point}", self.label),
            Some("hang") => std::future::pending().await,
            Some("fail") => Err(StatusCode::INTERNAL_SERVER_ERROR),
            _ => Ok(()),
        }
    }

    pub(crate) fn end(&self, response: Response) -> Response {
        println!("< {} {}", self.label, response.status().as_u16());
        response
    }
}

/// Middleware that gives the handler its [`Probe`].
pub(crate) async fn attach(attempt: Attempt, mut request: Request, next: Next) -> Response {
    let [fail_at, hold_at] =
        ["fail-at", "hold-at"].map(|name| request.headers().get(name).cloned());
    let probe = Probe { fail_at, hold_at, ..Probe::new(&attempt) };
    request.extensions_mut().insert(probe.clone());
    probe.end(next.run(request).await)
}

pub(crate) async fn resume() {
    RESUME.notify_waiters();
}
