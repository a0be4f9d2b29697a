//! What the providers and the order table know, and the rules that they must keep.

use std::collections::{BTreeMap, BTreeSet};

use crate::checker::{Verdict, require};

#[derive(Debug, Default)]
pub(super) struct Order {
    /// By provider key, so a repeat is no second charge.
    pub(super) charges: BTreeSet<String>,
    pub(super) texts: u32,
    /// The gateway refuses this attempt and earlier ones, once it has said that they sent nothing.
    pub(super) closed_attempt: u32,
    /// The attempts that came past the first step.
    pub(super) attempts: BTreeSet<u32>,
    /// Its record was seen to be finished.
    pub(super) is_finished: bool,
}

#[derive(Debug, Default)]
pub(super) struct Books {
    pub(super) orders: BTreeMap<String, Order>,
    pub(super) tally: BTreeMap<&'static str, usize>,
    /// The providers fail no more.
    pub(super) is_healed: bool,
    violation: Option<&'static str>,
}

impl Books {
    pub(super) fn order(&mut self, key: &str) -> &mut Order {
        self.orders.entry(key.into()).or_default()
    }

    pub(super) fn count(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    /// Keeps the first violation.
    pub(super) fn expect(&mut self, holds: bool, violation: &'static str) {
        self.violation = self.violation.or(require(holds, violation).err());
    }

    pub(super) fn check(&self) -> Verdict {
        self.violation.map_or(Ok(()), Err)?;
        self.orders.values().try_for_each(|order| {
            require(order.charges.len() <= 1, "a second charge")?;
            require(order.texts <= 1, "a second SMS")?;
            require(order.is_finished || order.charges.is_empty(), "a charge was forgotten")?;
            require(!order.is_finished || order.texts == 1, "an order without its SMS")
        })
    }
}
