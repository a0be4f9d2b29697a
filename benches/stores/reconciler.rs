//! What a backlog costs the reconciler, and what the reconciler costs new requests.

use std::{
    fs,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::{FutureExt, StreamExt, stream};
use tokio::{sync::Mutex, task::JoinSet, time::sleep};
use tower_idempotency::{
    Attempt, BoxStore, IdempotencyStore, MemoryStore, Reconciler, RunError, Runner,
};

use crate::{
    CALLERS, ROUND,
    callers::{Operation, Round, interleave, new_key, ratio, through},
    servers::Server,
    tracking::{LIVE_ROWS, MONTH, build_index, scan, tracking},
    watched::Watched,
    workload::layered,
};

const INSTANCES: usize = 10;
/// The reconciler's default.
const EVERY: Duration = Duration::from_secs(10);

async fn start(name: &str) -> (BoxStore, Option<Server>) {
    if name == "memory" {
        return (BoxStore::new(MemoryStore::with_max_bytes(8 << 30)), None);
    }
    let server = Server::start(name).await;
    let store = server.store().await;
    if name != "redis" {
        build_index(&store).await;
    }
    (store, Some(server))
}

fn runner<St: IdempotencyStore>(store: St) -> Runner<St> {
    Runner::builder(store).track_unfinished(MONTH).build().unwrap()
}

/// Its step fails in the first attempt.
async fn pay(attempt: Attempt, cents: u64) -> Result<u64, ()> {
    let cents = attempt.input(cents).await.map_err(drop)?;
    let result = attempt.is_takeover().then_some(cents).ok_or(());
    attempt.step("transfer", async move |_| result).await.map_err(drop)
}

/// Leaves `count` lapsed records. Gives their reconciler, and the number that it has finished.
async fn lapse(store: &BoxStore, count: u64) -> (Reconciler<Runner<BoxStore>>, Arc<AtomicU64>) {
    let runner = runner(store.clone());
    let fail = async |key: u64| {
        let ended = runner.run("acme", key.to_string(), "", move |it| pay(it, key)).await;
        assert!(matches!(ended, Err(RunError::Failed(()))), "{ended:?}");
    };
    stream::iter(0..count).for_each_concurrent(CALLERS, fail).await;
    let done = Arc::<AtomicU64>::default();
    let counter = done.clone();
    let finish = move |attempt, cents| {
        let counter = counter.clone();
        pay(attempt, cents).inspect(move |paid| _ = counter.fetch_add(paid.is_ok().into(), Relaxed))
    };
    (runner.reconciler().on("job", finish), done)
}

/// Zero unless this is Linux.
fn resident_mb() -> f64 {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    line.and_then(|it| it.split_whitespace().next()?.parse::<f64>().ok()).unwrap_or(0.0) / 1e3
}

pub(crate) async fn backlog(name: &str) {
    for count in [10_000, 100_000] {
        let (store, _server) = start(name).await;
        let (reconciler, done) = lapse(&store, count).await;
        let mut listing = f64::MAX;
        for _ in 0..3 {
            listing = listing.min(scan(&store).await);
        }
        let (start, before, mut peak) = (Instant::now(), resident_mb(), 0.0_f64);
        let running = tokio::spawn(reconciler.run());
        while done.load(Relaxed) < count {
            peak = peak.max(resident_mb());
            sleep(Duration::from_millis(20)).await;
        }
        running.abort();
        println!(
            "{name}, {count} lapsed: listed in {listing:.3} s, worked off in {:.1?}, \
             resident {before:.1} MB before and {peak:.1} MB at most",
            start.elapsed()
        );
    }
}

/// The rate of new requests while `work` is polled, against their rate while it stands still.
async fn rate_beside(store: &BoxStore, rounds: usize, work: impl Future) -> f64 {
    let requests = tracking(store.clone());
    // Callers of the memory store never wait, as they would for a socket.
    let requests: Operation =
        Arc::new(move |key| requests(key).then(|()| tokio::task::yield_now()).boxed());
    let work = Mutex::new(Box::pin(work));
    let run = async |at: usize| {
        let mut work = work.lock().await;
        tokio::select! {
            round = Round::run(&requests, CALLERS, ROUND) => round,
            _ = work.as_mut(), if at == 1 => panic!("the reconciler has ended"),
        }
    };
    let results = interleave(2, rounds, run).await;
    ratio(&results[1], &results[0])
}

pub(crate) async fn busy(name: &str, rounds: usize) {
    let (store, _server) = start(name).await;
    let count = 10_000.max(500 * rounds as u64);
    let (reconciler, done) = lapse(&store, count).await;
    let mut running = pin!(reconciler.run());
    while done.load(Relaxed) == 0 {
        assert!(tokio::time::timeout(ROUND / 10, &mut running).await.is_err());
    }
    let rate = rate_beside(&store, rounds, running).await;
    let done = done.load(Relaxed);
    assert!(done < count, "the backlog ran out");
    let pace = done as f64 / (ROUND.as_secs_f64() * (rounds + 1) as f64);
    println!("{name}: new requests keep {rate:.2} beside {pace:.0} reconciled a second");
}

/// A cycle is too long for interleaved rounds, so this measures its two factors.
pub(crate) async fn idle(name: &str, rounds: usize) {
    let (store, server) = start(name).await;
    let mut instances = Vec::new();
    for _ in 0..INSTANCES {
        let own = if let Some(server) = &server { server.store().await } else { store.clone() };
        instances.push(Watched::new(own));
    }
    if let Some(server) = &server {
        server.seed(LIVE_ROWS).await;
    } else {
        let finish = through(layered(store.clone()));
        stream::iter(0..LIVE_ROWS).for_each(|_| finish(new_key())).await;
    }
    let (cycle, share) = share_of_scanning(&instances).await;
    let reconciler = runner(instances[0].clone()).reconciler().on("job", pay);
    let scans = async { while reconciler.run_once().await.is_ok() {} };
    let during = rate_beside(&store, rounds, scans).await;
    println!(
        "{name}: {INSTANCES} idle reconcilers scan for {share:.4} of {cycle:.1?}. \
         New requests keep {during:.2} during a scan, so {:.3} in all",
        1.0 - share * (1.0 - during)
    );
}

/// From the end of the last scan that began with the instances to the end of one a cycle later.
async fn share_of_scanning(instances: &[Watched]) -> (Duration, f64) {
    let run = |store: &Watched| runner(store.clone()).reconciler().on("job", pay).run();
    let _running: JoinSet<_> = instances.iter().map(run).collect();
    loop {
        sleep(EVERY / 10).await;
        let pages: Vec<_> = instances.iter().flat_map(Watched::pages).collect();
        let mut ends: Vec<_> =
            pages.iter().filter(|page| page.is_last).map(|page| page.answered).collect();
        ends.sort();
        // Scans come in groups, of one if they take turns, and a rest follows each group.
        let groups: Vec<_> = ends.chunk_by(|end, next| *next - *end < EVERY / 2).collect();
        let [[.., from], [.., to], ..] = groups[..] else { continue };
        if to.elapsed() > EVERY / 2 {
            let within = pages.iter().filter(|page| page.asked > *from && page.answered <= *to);
            let scanning: Duration = within.map(|page| page.answered - page.asked).sum();
            return (*to - *from, scanning.div_duration_f64(*to - *from));
        }
    }
}
