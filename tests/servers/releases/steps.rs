//! The `checkout` example, killed between and inside its steps.

use super::{Mix, checkout::*};
use crate::support::*;

/// Where an attempt is cut off, which also names its cart, and the steps that are then left.
const RESUMABLE: [(&str, &[&str]); 4] = [
    ("charge-made", &["charge", "order", "sms"]),
    ("before-order", &["order", "sms"]),
    ("before-sms", &["sms"]),
    ("before-response", &[]),
];
/// Nobody can tell whether the SMS was sent.
const UNKNOWN: &str = "sms-sent";

async fn hand_over(mix: &Mix, secret: Option<&str>) {
    let (mut first, second) = (shop(mix, mix.first, secret), shop(mix, mix.second, secret));
    let finished = first.send(purchase("finished", &[])).await;
    first.send(purchase("failed", &[("fail-at", "before-sms")])).await.is("500 ");
    for point in RESUMABLE.map(|(point, _)| point).into_iter().chain([UNKNOWN]) {
        hold_at(&first, point).await;
        second.send(purchase(point, &[])).await.is("409 in_flight");
    }
    first.process.kill();
    let restarted = shop(mix, mix.first, secret);

    let replay = settled(|| second.send(purchase("finished", &[]))).await;
    replay.is(&format!("201 {} (replay)", finished.text()));
    for (cart, left) in RESUMABLE.into_iter().chain([("failed", &["sms"][..])]) {
        let done = settled(|| second.send(purchase(cart, &[]))).await;
        assert_eq!(done.status, 201, "{cart}: {done:?}");
        assert_eq!(steps_run(&second, cart), left, "{cart}");
        assert_agrees_with_books(mix, cart, &done);

        let replay = settled(|| restarted.send(purchase(cart, &[]))).await;
        replay.is(&format!("201 {} (replay)", done.text()));
    }
    for shop in [&second, &restarted] {
        settled(|| shop.send(purchase(UNKNOWN, &[]))).await.is("412 outcome_unknown");
    }
    assert_eq!(entries(mix, "sms", UNKNOWN).len(), 1);
}

pub(super) async fn one_resumes_the_steps_of_the_other(mix: Mix) {
    hand_over(&mix, None).await;
}

pub(super) async fn one_resumes_the_encrypted_steps_of_the_other(mix: Mix) {
    hand_over(&mix, Some(SECRET)).await;

    // Both really did encrypt: `first` wrote one of these responses, and `second` the other.
    let stranger = shop(&mix, mix.second, None);
    for cart in ["finished", "failed"] {
        stranger.send(purchase(cart, &[])).await.is("503 store_unavailable");
    }
}
