//! Holds what the callers were told against the books, and against what the instances printed.

use std::{collections::BTreeMap, fs};

use super::{POINTS, blows::Blow, caller::Answer};

/// A cart, an id, and what the entry is for.
pub(super) type Entry = (String, String, String);

pub(super) struct History {
    pub(super) answers: BTreeMap<String, Answer>,
    pub(super) runs: Vec<Run>,
    pub(super) hits: Vec<Hit>,
    pub(super) charges: Vec<Entry>,
    pub(super) orders: Vec<Entry>,
    pub(super) sms: Vec<Entry>,
}

/// One run of the handler.
#[derive(Debug, Default)]
pub(super) struct Run {
    pub(super) cart: String,
    pub(super) attempt: u32,
    pub(super) points: Vec<String>,
    /// `None` if it never ended.
    pub(super) status: Option<u16>,
}

/// An aimed blow.
#[derive(Debug)]
pub(super) struct Hit {
    pub(super) blow: Blow,
    pub(super) point: String,
    pub(super) cart: String,
    /// The attempt died or was overtaken, so it can have stored nothing more.
    pub(super) is_final: bool,
}

#[derive(Debug, Default)]
pub(super) struct Tally {
    acknowledged: usize,
    unknown_after_kill: usize,
    unknown_after_lapse: usize,
    runs_killed: usize,
    takeovers: usize,
    overtaken_while_held: usize,
}

impl Run {
    pub(super) fn last_point(&self) -> &str {
        self.points.last().map_or("", String::as_str)
    }

    pub(super) fn reached(&self, point: &str) -> bool {
        self.points.iter().any(|reached| reached == point)
    }

    /// It died in the step, or lost its lease or its store there, to a pause or to load alone.
    /// `before-sms` counts, because the store notes the step's start before the next point.
    fn was_cut_off_in_sms(&self) -> bool {
        matches!(self.last_point(), "before-sms" | "sms-begun" | "sms-sent")
            && matches!(self.status, None | Some(409 | 503))
    }
}

pub(super) fn read_book(directory: &str) -> Vec<Entry> {
    let names = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name());
    let entries =
        names.map(|name| match name.to_str().unwrap().split('.').collect::<Vec<_>>()[..] {
            [cart, id, detail] => (cart.into(), id.into(), detail.into()),
            _ => panic!("{name:?} is no entry"),
        });
    entries.collect()
}

/// Ordered by cart and attempt.
pub(super) fn read_runs(output: &str) -> Vec<Run> {
    let mut runs = BTreeMap::new();
    // A kill can cut the last line short.
    for line in output.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')) {
        let words: Vec<_> = line.split(' ').collect();
        let [sign @ (">" | "<"), cart, attempt, word] = words[..] else { continue };
        let attempt: u32 = attempt.parse().unwrap();
        let new = || Run { cart: cart.into(), attempt, ..Run::default() };
        let run = runs.entry((cart, attempt)).or_insert_with(new);
        match sign {
            ">" => run.points.push(word.into()),
            _ => run.status = Some(word.parse().unwrap()),
        }
    }
    runs.into_values().collect()
}

pub(super) fn check(histories: &[History]) -> Tally {
    let mut tally = Tally::default();
    for history in histories {
        check_books(history);
        for (cart, answer) in &history.answers {
            let runs: Vec<_> = history.runs.iter().filter(|run| run.cart == *cart).collect();
            check_resumption(&runs);
            match answer {
                Answer::Acknowledged(_) => tally.acknowledged += 1,
                Answer::Unknown if cause_of_unknown(&runs).status.is_none() => {
                    tally.unknown_after_kill += 1;
                }
                Answer::Unknown => tally.unknown_after_lapse += 1,
            }
        }
        for hit in &history.hits {
            let is_unknown = history.answers[&hit.cart] == Answer::Unknown;
            match hit.point.as_str() {
                "sms-begun" | "sms-sent" if hit.is_final => assert!(is_unknown, "{hit:?}"),
                "before-response" => assert!(!is_unknown, "{hit:?}"),
                _ => {}
            }
            tally.overtaken_while_held += usize::from(hit.blow == Blow::Pause && hit.is_final);
        }
        tally.runs_killed += history.runs.iter().filter(|run| run.status.is_none()).count();
        tally.takeovers += history.runs.iter().filter(|run| run.attempt > 1).count();
    }
    tally
}

/// An order that is left unknown has passed its first two steps, so they are checked for it too.
fn check_books(History { answers, charges, orders, sms, .. }: &History) {
    for (cart, answer) in answers {
        let [charges, orders, sms] = [charges, orders, sms]
            .map(|book| book.iter().filter(|entry| entry.0 == *cart).collect::<Vec<_>>());
        let [(_, charge, _)] = charges[..] else { panic!("{cart} was charged: {charges:?}") };
        let [(_, order, paid_by)] = orders[..] else { panic!("{cart} was written: {orders:?}") };
        assert_eq!(paid_by, charge);
        assert!(sms.len() <= 1, "an SMS was sent twice: {sms:?}");
        if let Answer::Acknowledged(receipt) = answer {
            assert_eq!((&receipt.charge, &receipt.order), (charge, order));
            assert_eq!(sms, [&(cart.clone(), receipt.sms.clone(), order.clone())]);
        }
    }
}

/// A provider that honours keys would hide a stored step that runs again.
pub(super) fn check_resumption(runs: &[&Run]) {
    let steps = [("charge-begun", "before-order"), ("order-begun", "before-sms")];
    for (inside, after) in steps {
        let passed = runs.iter().filter(|run| run.reached(after)).map(|run| run.attempt).min();
        let ran = runs.iter().filter(|run| run.reached(inside)).map(|run| run.attempt).max();
        assert!(ran <= passed, "a stored step ran again: {runs:#?}");
    }
}

/// The attempt that was cut off inside the SMS step, before any was told that it is unknown.
fn cause_of_unknown<'a>(runs: &[&'a Run]) -> &'a Run {
    let told = runs.iter().filter(|run| run.status == Some(412)).map(|run| run.attempt).min();
    let causes = runs.iter().filter(|run| Some(run.attempt) < told && run.was_cut_off_in_sms());
    let furthest = causes.max_by_key(|run| POINTS.iter().position(|at| *at == run.last_point()));
    assert!(!runs.iter().any(|run| run.reached("before-response")), "a sent SMS: {runs:#?}");
    furthest.unwrap_or_else(|| panic!("unknown, but not cut off inside the SMS step: {runs:#?}"))
}
