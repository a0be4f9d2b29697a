//! Holds the books against each other, and what each caller was told against the books.

use std::collections::BTreeMap;

use super::{
    caller::{Answer, Cart, Returns},
    person::Cure,
};
use crate::checkout::audit::{Entry, Run};

#[derive(Default)]
pub(super) struct History {
    pub(super) visits: Vec<Visit>,
    pub(super) runs: Vec<Run>,
    /// The carts that a blow was aimed at, and where they were.
    pub(super) held: BTreeMap<String, &'static str>,
    /// The carts that a person has settled, and how.
    pub(super) cures: Vec<(String, Cure)>,
    pub(super) late_carts: usize,
    pub(super) outlived_ttl: usize,
    pub(super) overtaken_while_paused: usize,
    pub(super) charges: Vec<Entry>,
    pub(super) refunds: Vec<Entry>,
    pub(super) orders: Vec<Entry>,
    pub(super) sms: Vec<Entry>,
}

#[derive(Debug)]
pub(super) struct Visit {
    pub(super) cart: Cart,
    pub(super) returns: Returns,
    /// The final ones.
    pub(super) answers: Vec<Answer>,
}

#[derive(Debug, Default)]
pub(super) struct Tally {
    callers: usize,
    never_returned: usize,
    returned_after_ttl: usize,
    ordered: usize,
    refunded: usize,
    declined: usize,
    /// The request was cut off before its input was saved, and its caller never returned.
    never_began: usize,
    finished_by_reconciler: usize,
    settled_by_a_person: BTreeMap<Cure, usize>,
    late_carts: usize,
    orders_without_sms: usize,
    /// A paused attempt or a late gateway sent it after the gateway had been asked.
    sms_sent_unconfirmed: usize,
    outlived_ttl: usize,
    overtaken_while_paused: usize,
}

pub(super) fn check(histories: &[History]) -> Tally {
    let mut tally = Tally::default();
    for history in histories {
        history.visits.iter().for_each(|visit| check_visit(history, visit, &mut tally));
        for (_, cure) in &history.cures {
            *tally.settled_by_a_person.entry(*cure).or_default() += 1;
        }
        tally.late_carts += history.late_carts;
        tally.outlived_ttl += history.outlived_ttl;
        tally.overtaken_while_paused += history.overtaken_while_paused;
    }
    let happened =
        [tally.refunded, tally.finished_by_reconciler, tally.outlived_ttl, tally.late_carts];
    assert!(!happened.contains(&0), "the run proves too little: {tally:?}");
    assert_eq!(tally.settled_by_a_person.len(), 4, "a cure was never needed: {tally:?}");
    tally
}

fn check_visit(
    history: &History,
    visit @ Visit { cart, returns, answers }: &Visit,
    tally: &mut Tally,
) {
    let books = [&history.charges, &history.orders, &history.refunds, &history.sms]
        .map(|book| book.iter().filter(|entry| entry.0 == cart.name).collect::<Vec<_>>());
    let runs: Vec<_> = history.runs.iter().filter(|run| run.cart == cart.name).collect();
    let held = history.held.get(&cart.name).copied();
    let story = || format!("{visit:?}, held at {held:?}\n{books:?}\n{runs:#?}");
    let reached = |point| runs.iter().any(|run| run.reached(point));

    let is_true: &dyn Fn(&Answer) -> bool = match books.each_ref().map(Vec::as_slice) {
        [[], [], [], []] => {
            assert!(cart.is_declined || !reached("before-charge"), "it was dropped: {}", story());
            *if cart.is_declined { &mut tally.declined } else { &mut tally.never_began } += 1;
            &|answer| cart.is_declined && matches!(answer, Answer::Declined)
        }
        [[(_, charged, _)], [], [(_, refunded, of)], []] if of == charged => {
            tally.refunded += 1;
            &move |answer| matches!(answer, Answer::Refunded { charge, refund } if (charge, refund) == (charged, refunded))
        }
        [[(_, charged, _)], [(_, written, paid_by)], [], sent @ ([] | [_])]
            if paid_by == charged =>
        {
            let sent = sent.first().map(|(_, id, _)| id);
            let is_unconfirmed =
                answers.iter().any(|it| matches!(it, Answer::Ordered { sms: None, .. }));
            if sent.is_none() || is_unconfirmed {
                let was_given_up = history.cures.contains(&(cart.name.clone(), Cure::GaveUp));
                assert!(reached("sms-asked") || was_given_up, "the SMS was skipped: {}", story());
                let was_there = matches!(held, Some("sms-sent" | "before-response"));
                assert!(!was_there, "the gateway had the SMS: {}", story());
            }
            tally.ordered += 1;
            tally.orders_without_sms += usize::from(sent.is_none());
            tally.sms_sent_unconfirmed += usize::from(sent.is_some() && is_unconfirmed);
            &move |answer| {
                matches!(answer, Answer::Ordered { charge, order, sms }
                    if (charge, order) == (charged, written) && (sms.is_none() || sms.as_ref() == sent))
            }
        }
        _ => panic!("the books do not agree: {}", story()),
    };
    assert!(answers.iter().all(is_true), "the caller was misled: {}", story());

    tally.callers += 1;
    tally.never_returned += usize::from(*returns == Returns::Never);
    tally.returned_after_ttl += usize::from(*returns == Returns::AfterTtl);
    let finishes =
        |run: &&Run| run.reached("reconciling") && matches!(run.status, Some(201 | 402 | 422));
    tally.finished_by_reconciler += usize::from(runs.iter().any(finishes));
}
