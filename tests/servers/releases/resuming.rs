//! Tracked checkouts that one instance leaves half done, for the other's callers and its reconciler.

use tower_idempotency::{BoxStore, IdempotencyStore, admin::Admin};

use super::{Mix, checkout::*};
use crate::support::*;

/// Where an attempt is cut off, which also names its cart, and the steps that are then left.
type Cut = (&'static str, &'static [&'static str]);

const RETRIED: [Cut; 2] = [("charge-made", &["charge", "order", "sms"]), ("before-sms", &["sms"])];
/// The reconciler finds the SMS that was sent, and supplies it as the step's value.
const ABANDONED: [Cut; 2] = [("before-order", &["order", "sms"]), ("sms-sent", &[])];

/// Tracks, with a reconciler whose first round never comes.
const IDLE: [&str; 2] = ["--reconcile-every", "86400000"];
const EAGER: [&str; 2] = ["--reconcile-every", "100"];

/// The keys in the labels of the unfinished records, in order.
async fn listed(store: &BoxStore, secret: Option<&str>) -> Vec<String> {
    let mut admin = Admin::new(store.clone());
    if let Some(secret) = secret {
        admin = admin.encrypt(secret.parse().unwrap());
    }
    let page = store.unfinished(None, 100).await.unwrap();
    let labels = page.records().iter().map(|seen| admin.label(seen).unwrap().unwrap());
    let mut keys: Vec<_> = labels.map(|label| label.key().unwrap().to_owned()).collect();
    keys.sort();
    keys
}

async fn hand_over(mix: &Mix, secret: Option<&str>) {
    let [mut first, second] = [mix.first, mix.second].map(|it| shop_with(mix, it, secret, &IDLE));
    for (point, _) in RETRIED.into_iter().chain(ABANDONED) {
        hold_at(&first, point).await;
    }
    first.process.kill();
    let restarted = shop_with(mix, mix.first, secret, &IDLE);
    let store = BoxStore::connect(&mix.url).await.unwrap();
    assert_eq!(
        listed(&store, secret).await,
        ["before-order", "before-sms", "charge-made", "sms-sent"]
    );

    for (cart, left) in RETRIED {
        let done = settled(|| second.send(purchase(cart, &[]))).await;
        assert_eq!((done.status.as_u16(), done.is_replay()), (201, false), "{cart}: {done:?}");
        assert_eq!(steps_run(&second, cart), left, "{cart}");
        assert_agrees_with_books(mix, cart, &done);
        let replay = settled(|| restarted.send(purchase(cart, &[]))).await;
        replay.is(&format!("201 {} (replay)", done.text()));
    }
    assert_eq!(listed(&store, secret).await, ABANDONED.map(|(cart, _)| cart));

    let reconciler = shop_with(mix, mix.second, secret, &EAGER);
    let is_done = async || listed(&store, secret).await.is_empty().then_some(());
    eventually("the reconciler", is_done).await;
    for (cart, left) in ABANDONED {
        assert_eq!(steps_run(&reconciler, cart), left, "{cart}");
        let replay = restarted.send(purchase(cart, &[])).await;
        assert_eq!((replay.status.as_u16(), replay.is_replay()), (201, true), "{cart}: {replay:?}");
        assert_agrees_with_books(mix, cart, &replay);
    }
}

pub(super) async fn one_finishes_the_tracked_records_of_the_other(mix: Mix) {
    hand_over(&mix, None).await;
}

pub(super) async fn one_finishes_the_encrypted_tracked_records_of_the_other(mix: Mix) {
    hand_over(&mix, Some(SECRET)).await;

    // Both really did encrypt: a retry wrote one of these responses, and the reconciler the other.
    let stranger = shop_with(&mix, mix.first, None, &IDLE);
    for (cart, _) in [RETRIED[0], ABANDONED[0]] {
        stranger.send(purchase(cart, &[])).await.is("503 store_unavailable");
    }
}
