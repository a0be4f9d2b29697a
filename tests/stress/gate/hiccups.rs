//! Delays that end within the store timeout refuse nobody, at a rate well below capacity.

use std::time::Duration;

use tokio::time::sleep;

use super::{
    STORES,
    service::{Service, assert_all, assert_was_felt},
    side_by_side,
};
use crate::{harness::Stallable, support::SECOND};

const RATE: u32 = 300;
const ROUND_TRIP: Duration = Duration::from_millis(2);

/// Causes trouble of each length in turn, in milliseconds, under a steady flow of new keys.
fn refuses_nobody(lengths: &[u64], trouble: impl AsyncFn(&Service, &Stallable, Duration) + Sync) {
    side_by_side(&STORES, async |store| {
        let (url, _proxy) = store.away(ROUND_TRIP);
        let service = Service::connect(url).await;
        let lengths: Vec<_> = lengths.iter().copied().map(Duration::from_millis).collect();
        let troubles = async {
            sleep(SECOND).await;
            for &length in &lengths {
                trouble(&service, &store, length).await;
                sleep(length.max(SECOND / 2)).await;
            }
        };
        let (sent, ()) = service.offer(RATE, |n| n.to_string(), troubles).await;
        assert_all(&sent, "200");
        assert_was_felt(&sent, *lengths.iter().max().unwrap() * 3 / 4);
        service.assert_ran_once(sent.len());
    });
}

#[test]
fn a_pause_of_the_process_refuses_nobody() {
    refuses_nobody(&[700, 2000], async |service, _, length| service.pause(length).await);
}

#[test]
fn handlers_that_block_both_workers_refuse_nobody() {
    refuses_nobody(&[50, 200, 800], async |service, _, length| {
        service.block_handlers(length).await;
    });
}

#[test]
fn a_slow_commit_refuses_nobody() {
    refuses_nobody(&[700, 2000], async |_, store, length| store.stall(length).await);
}

#[test]
fn thirty_large_responses_among_small_ones_refuse_nobody() {
    side_by_side(&STORES, async |store| {
        let (url, _proxy) = store.away(ROUND_TRIP);
        let service = Service::connect(url).await;
        let key = |n: usize| {
            if n % 40 == 20 && n < 1200 { format!("large-{n}") } else { n.to_string() }
        };
        let (sent, ()) = service.offer(RATE, key, sleep(SECOND * 9 / 2)).await;
        assert_all(&sent, "200");
        assert_eq!(sent.iter().filter(|sent| sent.key.starts_with("large")).count(), 30);
        service.assert_ran_once(sent.len());
    });
}
