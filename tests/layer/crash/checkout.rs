//! The handler and the reconciler of the `checkout` example, on fakes of its other modules.

#[path = "../../../examples/checkout/handler.rs"]
mod handler;
#[path = "../../../examples/checkout/reconciler.rs"]
mod reconciler;

use std::time::Duration;

use axum::{Extension, Router, http::StatusCode, routing::post};
use tower_idempotency::{
    IdempotencyLayer, Workspace,
    testing::{CrashTest, World},
};

use crate::support::{MONTH, request};

mod books {
    use super::{StatusCode, World, probe::Probe};

    type Answer<T> = Result<T, StatusCode>;

    #[derive(Clone)]
    pub(crate) struct Books(pub(super) World);

    impl Books {
        pub(super) fn check_cart(_: &str) -> Answer<()> {
            Ok(())
        }

        pub(super) async fn charge(
            &self,
            key: String,
            _: &str,
            _: u32,
            _: &Probe,
        ) -> Answer<Option<String>> {
            self.0.keyed_effect("charges", key).await?;
            Ok(Some("charges".into()))
        }

        pub(super) async fn refund(
            &self,
            key: String,
            _: &str,
            _: &str,
            _: &Probe,
        ) -> Answer<String> {
            self.0.keyed_effect("refunds", key).await?;
            Ok("refunds".into())
        }

        pub(super) async fn send_sms(&self, _: &str, _: &str, _: &Probe) -> Answer<String> {
            self.0.effect("sms").await?;
            Ok("sms".into())
        }

        pub(super) async fn find_sms(&self, cart: &str, _: &Probe) -> Answer<Option<String>> {
            Ok(self.find("sms", cart).await?.map(|(id, _)| id))
        }

        pub(super) async fn find(&self, book: &str, _: &str) -> Answer<Option<(String, String)>> {
            Ok((self.0.count(book) > 0).then(|| (book.into(), "charges".into())))
        }
    }
}

mod orders {
    use tower_idempotency::{Attempt, StepError};

    use super::{StatusCode, books::Books, probe::Probe};

    pub(super) enum Intent {
        Write,
        GiveUp,
    }

    #[derive(Clone)]
    pub(crate) struct Orders(pub(super) Books);

    impl Orders {
        pub(super) async fn find(
            &self,
            cart: &str,
        ) -> Result<Option<(String, String)>, StatusCode> {
            self.0.find("orders", cart).await
        }

        /// The first intent for a key stands, as in the example's own book.
        pub(super) async fn step(
            &self,
            attempt: &Attempt,
            intent: Intent,
            _: &str,
            _: &str,
            _: &Probe,
        ) -> Result<Option<String>, StepError<StatusCode>> {
            let upsert = async |key: String| {
                let is_written = match intent {
                    Intent::Write => self.0.0.keyed_effect("orders", key).await.map(|()| true)?,
                    Intent::GiveUp => !self.0.0.void(key).await?,
                };
                Ok(is_written.then(|| "orders".into()))
            };
            attempt.step("order", upsert).await
        }
    }
}

mod probe {
    use axum::response::Response;
    use tower_idempotency::Attempt;

    #[derive(Clone)]
    pub(crate) struct Probe;

    impl Probe {
        pub(super) fn of_reconciler(_: &Attempt, _: &super::books::Books) -> Self {
            Self
        }

        pub(super) fn end(&self, response: Response) -> Response {
            response
        }

        pub(super) async fn at(&self, _: &str) -> Result<(), super::StatusCode> {
            Ok(())
        }
    }
}

fn app(world: World, has_reconciler: bool) -> Router {
    let layer = IdempotencyLayer::builder(world.store(), Workspace::single());
    let layer = layer.track_unfinished(MONTH).build().unwrap();
    let books = books::Books(world);
    let shop = handler::Shop { orders: orders::Orders(books.clone()), books, has_reconciler };
    if has_reconciler {
        let reconciler = reconciler::build(&layer, shop.clone());
        tokio::spawn(reconciler.every(Duration::from_millis(100)).run());
    }
    let checkout = Router::new().route("/checkout", post(handler::handle));
    checkout.layer(Extension(probe::Probe)).layer(layer).with_state(shop)
}

#[tokio::test]
async fn every_charge_has_one_order_or_one_refund() {
    let headers = [("idempotency-key", "k"), ("content-type", "application/json")];
    for has_reconciler in [false, true] {
        let test = CrashTest::new(|world| app(world, has_reconciler)).check("settled", |world| {
            world.count("charges") == world.count("orders") + world.count("refunds")
        });
        test.caller_may_never_return(has_reconciler)
            .run(|| request("POST /checkout", &headers, r#"{"cart":"a","cents":5}"#))
            .await
            .unwrap();
    }
}
