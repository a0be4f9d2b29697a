//! An attempt that wakes to find its checkout half done by another.

use super::caller::Cart;
use crate::{
    checkout::{Store, pair::Pair},
    support::{SECOND, eventually},
};

#[tokio::test(flavor = "multi_thread")]
async fn an_overtaken_attempt_does_not_answer_from_the_books() {
    let _sharing = crate::MACHINE.read().await;
    let mut pair = Pair::new(Store::Redis, false, &["--reconcile-every", "86400000"]).await;
    pair.start(0, 2 * SECOND);
    pair.start(1, 30 * SECOND);
    let cart = Cart::new();

    let first = tokio::spawn(cart.send(pair.instance(0).address, &[("hold-at", "input-begun")]));
    let is_held = async || pair.instance(0).process.output().contains("is held").then_some(());
    eventually("the first attempt", is_held).await;
    let overtake = eventually("an order without its SMS", || async {
        cart.send(pair.instance(1).address, &[("fail-at", "before-sms")]).await;
        pair.orders().await.pop()
    });
    pair.pause(0, 2 * SECOND, overtake).await;

    let answer = first.await.unwrap();
    assert!(answer.is_none(), "{answer:?}");
}
