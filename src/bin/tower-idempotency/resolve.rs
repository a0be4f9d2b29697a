use std::{fs, path::PathBuf, time::Duration};

use clap::ArgGroup;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use serde_json::{json, value::RawValue};
use tower_idempotency::{
    IdempotencyStore,
    admin::{Admin, Finding},
    store::{RecordInfo, RecordState},
};

use crate::{
    duration::{parse_duration, time},
    failure::Failure,
    output::{Output, note},
    store::{StoreOptions, admin},
    target::{Target, parse_header},
    view::{RecordView, revision},
};

const EXAMPLES: &str = r#"Examples:
  resolve ID --revision R --step sms --value '"sm_123"'
  resolve ID --revision R --step sms --no-effect
  resolve ID --revision R --status 201 --header 'content-type: application/json' --body '{"id":7}'
  resolve ID --revision R --no-effect"#;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(group = ArgGroup::new("finding").required(true).args(["value", "no_effect", "status"]))]
pub(crate) struct Resolve {
    #[command(flatten)]
    target: Target,
    /// The revision that `show` printed. If the record has changed since, nothing is written.
    #[arg(long)]
    revision: String,
    /// Put the response in place of the one that a finished record has.
    #[arg(long, conflicts_with_all = ["value", "no_effect"])]
    replace: bool,
    /// How long the record lasts from now, at the least.
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = parse_duration)]
    ttl: Duration,
    #[command(flatten)]
    finding: FindingOptions,
}

#[derive(clap::Args)]
#[command(next_help_heading = "What happened")]
struct FindingOptions {
    /// The step that --value or --no-effect is about.
    #[arg(long, value_name = "NAME", conflicts_with = "status")]
    step: Option<String>,
    /// The step succeeded, with this value.
    #[arg(long, value_name = "JSON", requires = "step", allow_hyphen_values = true, value_parser = parse_json)]
    value: Option<Box<RawValue>>,
    /// The step or the request had no effect, and may run again. Say this only once the process
    /// that ran it is dead.
    #[arg(long)]
    no_effect: bool,
    /// The request took effect, and retries get a response with this status. For a Runner, give
    /// 200, and the result as the body.
    #[arg(long, value_name = "CODE")]
    status: Option<StatusCode>,
    /// A header of that response. It can be repeated.
    #[arg(long, value_name = "NAME: VALUE", conflicts_with_all = ["value", "no_effect"], value_parser = parse_header)]
    header: Vec<(HeaderName, HeaderValue)>,
    /// A trailer of that response. It can be repeated.
    #[arg(long, value_name = "NAME: VALUE", conflicts_with_all = ["value", "no_effect"], value_parser = parse_header)]
    trailer: Vec<(HeaderName, HeaderValue)>,
    /// The body of that response.
    #[arg(long, value_name = "TEXT", conflicts_with_all = ["value", "no_effect"], allow_hyphen_values = true)]
    body: Option<String>,
    /// A file that holds the body.
    #[arg(long, value_name = "PATH", conflicts_with_all = ["value", "no_effect", "body"])]
    body_file: Option<PathBuf>,
}

impl Resolve {
    pub(crate) async fn run(self, options: &StoreOptions, output: Output) -> Result<(), Failure> {
        let valued_step = self.finding.step.clone().filter(|_| self.finding.value.is_some());
        let (finding, state, consequence) = self.finding.read()?;
        let (id, store) = (self.target.id().await?, options.connect().await?);
        let admin = admin(&store)?.ttl(self.ttl);
        let seen = store.inspect(&id).await?.ok_or(self.target.absent(id))?;
        check(&seen, self.revision.trim(), self.replace)?;
        match self.replace {
            true => admin.replace(&seen, finding).await?,
            false => admin.resolve(&seen, finding).await?,
        }
        // After a crash the record takes any name for its next step.
        if let Some(warning) = RecordView::new(&seen, &admin, valued_step.as_deref()).warning {
            note(&format!("warning: {warning}; --no-effect with that name takes the value back"));
        }
        // Only an encrypted record needs a keyring to be read.
        let form = match store.inspect(&id).await.ok().flatten().filter(|_| state != "absent") {
            Some(now) if Admin::new(store).read(&now).is_ok() => " It is stored in the clear.",
            Some(_) => " It is stored encrypted.",
            None => "",
        };
        let message = format!("{consequence}{form}");
        let json = json!({ "id": id.to_string(), "state": state, "message": message });
        Ok(output.print(&json, [format!("Resolved {id}. {message}")])?)
    }
}

/// Refuses in the tool's own words, which can say what to do next.
fn check(seen: &RecordInfo, shown: &str, replaces: bool) -> Result<(), Failure> {
    let reason = match seen.record().state() {
        RecordState::Running => {
            let until = seen.lease_until().and_then(time).unwrap_or_default();
            format!("the record is running; if its process has died, it lapses at {until}")
        }
        RecordState::Finished(_) if !replaces => {
            "the record is finished; --replace gives it another response".into()
        }
        _ if revision(seen) != shown => {
            "the record has changed since that revision, as with each retry or reconciler's try; show it again".into()
        }
        _ => return Ok(()),
    };
    Err(Failure::Refused(reason))
}

impl FindingOptions {
    /// Also says what state the record will be in, and what follows for its caller.
    fn read(self) -> Result<(Finding, &'static str, &'static str), Failure> {
        Ok(match (self.step, self.value, self.status) {
            (Some(step), Some(value), _) => (
                Finding::step_value(step, &value),
                "lapsed",
                "A reconciler goes on after this step by itself. Without one, have the caller retry.",
            ),
            (Some(step), None, _) => (
                Finding::step_no_effect(step),
                "lapsed",
                "A reconciler runs this step again by itself. Without one, have the caller retry.",
            ),
            (None, _, None) => {
                (Finding::no_effect(), "absent", "The key is free, and will run again.")
            }
            (None, _, Some(status)) => {
                let unreadable =
                    |error| Failure::Usage(format!("cannot read --body-file: {error}"));
                let file = self.body_file.map(fs::read).transpose().map_err(unreadable)?;
                let mut response =
                    Response::new(file.or(self.body.map(Into::into)).unwrap_or_default());
                (*response.status_mut(), *response.headers_mut()) =
                    (status, HeaderMap::from_iter(self.header));
                let finding =
                    Finding::response_with_trailers(response, HeaderMap::from_iter(self.trailer));
                (finding, "finished", "Retries get this response.")
            }
        })
    }
}

fn parse_json(text: &str) -> Result<Box<RawValue>, &'static str> {
    serde_json::from_str(text)
        .map_err(|_| r#"it must be JSON, in which a string is quoted: '"sm_123"'"#)
}
