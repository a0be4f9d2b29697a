//! Someone on call, who settles with the command-line tool what the reconcilers have left to them.

use std::{collections::BTreeSet, fs, process::Command};

use serde_json::{Value, json};
use tokio::task::block_in_place;
use tower_idempotency::store::RecordInfo;

use crate::checkout::{
    Store,
    pair::{BOTH, Pair},
};

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub(super) enum Cure {
    ProviderDidIt,
    ProviderDidNot,
    GaveUp,
    /// Every step was done.
    Answered,
}

#[derive(Default)]
pub(super) struct Person {
    /// The log lines that have been dealt with.
    handled: BTreeSet<String>,
}

impl Person {
    /// The new log lines that say which records need a person.
    pub(super) fn alerts(&self, pair: &Pair) -> Vec<String> {
        let logs = BOTH.map(|index| pair.instance(index).process.output());
        let is_new = |line: &&str| line.contains("needs a person") && !self.handled.contains(*line);
        logs.iter().flat_map(|log| log.lines()).filter(is_new).map(Into::into).collect()
    }

    /// Returns the record's cart, or `None` if the record has changed or the store is busy.
    pub(super) fn settle(&mut self, pair: &Pair, seen: &RecordInfo) -> Option<(String, Cure)> {
        let id = seen.id().to_string();
        let shown = tool(pair, &["show", &id]).filter(|shown| shown["state"] == "lapsed")?;
        let cart = shown["label"]["key"].as_str().unwrap();
        let (cure, finding) = investigate(pair, seen, cart, shown["steps"].as_array().unwrap());
        // Until the record is resolved it holds still, so every alert so far is about this state.
        let alerts = self.alerts(pair).into_iter().filter(|line| line.contains(&id));
        let mut resolve = vec!["resolve", &id, "--revision", shown["revision"].as_str().unwrap()];
        resolve.extend(finding.iter().map(String::as_str));
        tool(pair, &resolve)?;
        self.handled.extend(alerts);
        Some((cart.into(), cure))
    }
}

/// Asks the providers about the first step that is not done. Returns the options for `resolve`.
fn investigate(pair: &Pair, seen: &RecordInfo, cart: &str, steps: &[Value]) -> (Cure, Vec<String>) {
    let done = |name: &str| {
        let step = steps.iter().find(|step| step["name"] == name && step["state"] == "done")?;
        Some(&step["value"])
    };
    let find = |book| pair.book(book).into_iter().find(|entry| entry.0 == cart).map(|it| it.1);
    let words = |words: &[&str]| words.iter().map(ToString::to_string).collect();
    let supply =
        |cure, step, value: Value| (cure, words(&["--step", step, "--value", &value.to_string()]));
    let answer = |status, body: Value| {
        (Cure::Answered, words(&["--status", status, "--body", &body.to_string()]))
    };
    let ask = |step, book| match find(book) {
        Some(id) => supply(Cure::ProviderDidIt, step, json!(id)),
        None => {
            // The provider is back, so the step may run again.
            let _ = fs::remove_file(pair.books.file(&format!("faults/{cart}.{step}-begun")));
            (Cure::ProviderDidNot, words(&["--step", step, "--no-effect"]))
        }
    };
    match ["charge", "order", "refund", "sms"].map(done) {
        [None, ..] => ask("charge", "charges"),
        [Some(Value::Null), ..] => answer("402", Value::Null),
        [_, None, ..] if void_order(pair, seen) => supply(Cure::GaveUp, "order", Value::Null),
        [_, None, ..] => ask("order", "orders"),
        [_, Some(Value::Null), None, _] => ask("refund", "refunds"),
        [charge, _, Some(refund), _] => {
            answer("422", json!({ "charge": charge, "refund": refund }))
        }
        // One that is not found may be on its way, so it is not sent again.
        [.., None] => match find("sms") {
            Some(id) => supply(Cure::ProviderDidIt, "sms", json!(id)),
            None => supply(Cure::GaveUp, "sms", Value::Null),
        },
        [charge, order, _, sms] => {
            answer("201", json!({ "charge": charge, "order": order, "sms": sms }))
        }
    }
}

/// Whether the order will never be written. In the store's own database, `resolve` sees to that.
fn void_order(pair: &Pair, seen: &RecordInfo) -> bool {
    let intent = pair.books.file(&format!("intents/{}", seen.step_key("order")));
    pair.store != Store::Redis
        || fs::create_dir(&intent).is_ok()
        || fs::metadata(&intent).unwrap().is_dir()
}

/// `None` if the record is gone or has changed, or if the store fails.
fn tool(pair: &Pair, arguments: &[&str]) -> Option<Value> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tower-idempotency"));
    command.env_clear().envs(pair.secrets()).args(arguments).args(["--json", "--store", &pair.url]);
    let output = block_in_place(|| command.output().unwrap());
    match output.status.code() {
        Some(0) => Some(serde_json::from_slice(&output.stdout).unwrap()),
        Some(1 | 3 | 4) => {
            println!("{arguments:?}: {}", String::from_utf8_lossy(&output.stdout).trim());
            None
        }
        _ => panic!("{arguments:?}: {output:?}"),
    }
}
