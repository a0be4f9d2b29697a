//! The simulated payment provider and SMS gateway, and the books that they keep.
//!
//! A book is a directory, and an entry is an empty file named `CART.ID.DETAIL`. A file is made in
//! one call and under no lock, so a kill loses nothing and a paused instance holds up no other.

use std::{fs, io, path::PathBuf, time::Duration};

use axum::http::StatusCode;

use crate::{orders::Intent, probe::Probe};

/// The provider declines a charge of more cents than this.
pub(crate) const CARD_LIMIT: u32 = 100_000;

#[derive(Clone)]
pub(crate) struct Books(PathBuf);

impl Books {
    pub(crate) fn open(directory: PathBuf) -> io::Result<Self> {
        let switches = ["sold-out", "late", "holds", "faults"];
        for book in ["charges", "refunds", "orders", "intents", "sms"].into_iter().chain(switches) {
            fs::create_dir_all(directory.join(book))?;
        }
        Ok(Self(directory))
    }

    pub(crate) fn path(&self, book: &str, name: &str) -> PathBuf {
        self.0.join(book).join(name)
    }

    /// A cart becomes part of a file's name.
    pub(crate) fn check_cart(cart: &str) -> Result<(), (StatusCode, &'static str)> {
        let is_plain = cart.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        if is_plain && (1..=64).contains(&cart.len()) {
            return Ok(());
        }
        Err((StatusCode::UNPROCESSABLE_ENTITY, "cart takes 1 to 64 letters, digits and hyphens"))
    }

    /// The same key gives the same charge. A declined card is `None`: an answer, and not an error.
    pub(crate) async fn charge(
        &self,
        key: String,
        cart: &str,
        cents: u32,
        probe: &Probe,
    ) -> Result<Option<String>, StatusCode> {
        let id = format!("ch_{key}");
        probe.at("charge-begun").await?;
        if cents > CARD_LIMIT {
            return Ok(None);
        }
        self.enter("charges", cart, &id, &cents.to_string()).await?;
        probe.at("charge-made").await?;
        Ok(Some(id))
    }

    /// The same key gives the same refund.
    pub(crate) async fn refund(
        &self,
        key: String,
        cart: &str,
        charge: &str,
        probe: &Probe,
    ) -> Result<String, StatusCode> {
        let id = format!("re_{key}");
        probe.at("refund-begun").await?;
        self.enter("refunds", cart, &id, charge).await?;
        probe.at("refund-made").await?;
        Ok(id)
    }

    /// No order can be written for a cart while there is a file `sold-out/CART`.
    pub(crate) fn check_stock(&self, cart: &str) -> Result<(), StatusCode> {
        if self.path("sold-out", cart).exists() { Err(StatusCode::BAD_GATEWAY) } else { Ok(()) }
    }

    /// While there is a file `late/CART`, half of the cart's calls time out, and still take effect.
    pub(crate) fn is_late(&self, cart: &str) -> bool {
        self.path("late", cart).exists() && fastrand::bool()
    }

    /// The same key gives the same order, or none if it was given up first.
    ///
    /// The store cannot decide between the two, since an attempt that has lost its claim can still
    /// reach this book. So the first intent for a key stands: a file to write, a directory to give up.
    pub(crate) async fn upsert_order(
        &self,
        key: String,
        intent: Intent,
        cart: &str,
        charge: &str,
        probe: &Probe,
    ) -> Result<Option<String>, StatusCode> {
        let (id, first) = (format!("or_{key}"), self.path("intents", &key));
        let entry = self.entry("orders", cart, &id, charge);
        let upsert = move || {
            let noted = match intent {
                Intent::Write => fs::File::create_new(&first).map(drop),
                Intent::GiveUp => fs::create_dir(&first),
            };
            noted.or_else(|error| if first.exists() { Ok(()) } else { Err(error) })?;
            if first.metadata()?.is_dir() { Ok(false) } else { fs::write(entry, "").map(|()| true) }
        };
        if !self.call(cart, upsert).await? {
            return Ok(None);
        }
        probe.at("order-made").await?;
        Ok(Some(id))
    }

    /// Every call sends another message.
    pub(crate) async fn send_sms(
        &self,
        cart: &str,
        text: &str,
        probe: &Probe,
    ) -> Result<String, StatusCode> {
        let id = format!("sm_{:016x}", fastrand::u64(..));
        probe.at("sms-begun").await?;
        self.enter("sms", cart, &id, text).await?;
        probe.at("sms-sent").await?;
        Ok(id)
    }

    /// Asks the gateway whether it has sent a message for this cart.
    pub(crate) async fn find_sms(
        &self,
        cart: &str,
        probe: &Probe,
    ) -> Result<Option<String>, StatusCode> {
        let found = self.find("sms", cart).await?;
        probe.at("sms-asked").await?;
        Ok(found.map(|(id, _)| id))
    }

    /// The id and the detail of a cart's entry.
    pub(crate) async fn find(
        &self,
        book: &str,
        cart: &str,
    ) -> Result<Option<(String, String)>, StatusCode> {
        let mut entries = tokio::fs::read_dir(self.0.join(book)).await.map_err(failed)?;
        let start = format!("{cart}.");
        while let Some(entry) = entries.next_entry().await.map_err(failed)? {
            let name = entry.file_name();
            let rest = name.to_str().and_then(|name| name.strip_prefix(&start)?.split_once('.'));
            if let Some((id, detail)) = rest {
                return Ok(Some((id.into(), detail.into())));
            }
        }
        Ok(None)
    }

    async fn enter(
        &self,
        book: &str,
        cart: &str,
        id: &str,
        detail: &str,
    ) -> Result<(), StatusCode> {
        let entry = self.entry(book, cart, id, detail);
        self.call(cart, || fs::write(entry, "")).await
    }

    fn entry(&self, book: &str, cart: &str, id: &str, detail: &str) -> PathBuf {
        self.path(book, &format!("{cart}.{id}.{detail}"))
    }

    /// A remote service takes a moment, or acts only after its caller has stopped waiting.
    async fn call<T: Send + 'static>(
        &self,
        cart: &str,
        act: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<T, StatusCode> {
        let act_within = move |millis| async move {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..millis))).await;
            act().map_err(failed)
        };
        if self.is_late(cart) {
            tokio::spawn(act_within(500));
            return Err(StatusCode::BAD_GATEWAY);
        }
        act_within(10).await
    }
}

fn failed(error: io::Error) -> StatusCode {
    tracing::error!(%error, "a book failed");
    StatusCode::BAD_GATEWAY
}
