//! Starts the `checkout` example, and reads what it did.

use std::fs;

use axum::extract::Request;
use serde_json::json;

use super::{Code, Mix, start};
use crate::{harness::Example, support::*};

pub(super) const SECRET: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2";

pub(super) fn purchase(cart: &str, headers: &[(&str, &str)]) -> Request {
    let usual = [("idempotency-key", cart), ("content-type", "application/json")];
    let body = json!({ "cart": cart, "cents": 1900 }).to_string();
    request("POST /checkout", &[&usual[..], headers].concat(), body)
}

pub(super) fn shop(mix: &Mix, code: Code, secret: Option<&str>) -> Example {
    shop_with(mix, code, secret, &[])
}

pub(super) fn shop_with(mix: &Mix, code: Code, secret: Option<&str>, options: &[&str]) -> Example {
    let mut command = mix.command(code, "checkout");
    command.args(options);
    command.args(["--books", &mix.scratch.file("")]).env_remove("IDEMPOTENCY_SECRETS");
    start(command.envs(secret.map(|secret| ("IDEMPOTENCY_SECRETS", secret))))
}

/// The ids that a book has for a cart.
pub(super) fn entries(mix: &Mix, book: &str, cart: &str) -> Vec<String> {
    let names = fs::read_dir(mix.scratch.file(book)).unwrap();
    let names = names.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let id = |name: String| Some(name.strip_prefix(cart)?.split('.').nth(1)?.to_owned());
    names.filter_map(id).collect()
}

/// The steps that an instance ran for a cart, in any attempt.
pub(super) fn steps_run(shop: &Example, cart: &str) -> Vec<String> {
    let (output, start) = (shop.process.output(), format!("> {cart} "));
    let points = output.lines().filter_map(|line| line.strip_prefix(&start)?.split(' ').nth(1));
    points.filter_map(|point| point.strip_suffix("-begun")).map(Into::into).collect()
}

/// Starts a checkout, and returns once it waits at `point`, which also names its cart.
pub(super) async fn hold_at(shop: &Example, point: &str) {
    let (start, end) = (format!("> {point} "), format!(" {point}"));
    let is_there = |line: &str| line.starts_with(&start) && line.ends_with(&end);
    let send = || tokio::spawn(send_to(shop.address, purchase(point, &[("hold-at", point)])));
    let is_held = async || shop.process.output().lines().any(is_there).then_some(());
    // On a busy machine an attempt can be refused, or lose its lease, before it gets there.
    let retries = settled(|| async { send().await.unwrap().unwrap() });
    tokio::select! {
        () = eventually(point, is_held) => {}
        reply = retries => panic!("it did not reach {point}: {reply:?}\n{}", shop.process.output()),
    }
}

/// The cart has one charge and one SMS, and they are those that its caller was told.
pub(super) fn assert_agrees_with_books(mix: &Mix, cart: &str, done: &Reply) {
    assert_eq!(json!([done.json()["charge"]]), json!(entries(mix, "charges", cart)));
    assert_eq!(json!([done.json()["sms"]]), json!(entries(mix, "sms", cart)));
}
