use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{runtime::Handle, task::AbortHandle};

use super::table::Table;
use crate::lock;

/// A record with a shorter life than all before it is noticed within this time.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

/// The task that frees expired records. It starts with the first record, because the store may be
/// made outside a runtime, and starts again if its runtime shuts down.
#[derive(Default)]
pub(super) struct Sweeper {
    is_running: Arc<AtomicBool>,
    task: Mutex<Option<AbortHandle>>,
}

struct Running(Arc<AtomicBool>);

impl Sweeper {
    pub(super) fn ensure_running(&self, table: &Arc<Table>) {
        if self.is_running.load(SeqCst) {
            return;
        }
        let Ok(runtime) = Handle::try_current() else { return };
        if !self.is_running.swap(true, SeqCst) {
            let running = Running(self.is_running.clone());
            let table = Arc::downgrade(table);
            let task = runtime.spawn(async move {
                let _running = running;
                while let Some(table) = table.upgrade() {
                    let pause = sweep(table).await;
                    tokio::time::sleep(pause).await;
                }
            });
            *lock(&self.task) = Some(task.abort_handle());
        }
    }
}

/// Frees what is due, and returns how long to sleep.
async fn sweep(table: Arc<Table>) -> Duration {
    let now = table.now();
    if table.free_batch(now) {
        while table.free_batch(now) {
            tokio::task::yield_now().await;
        }
        table.shrink_sparse_maps().await;
    }
    let until_due = |due: u64| Duration::from_millis(due.saturating_sub(table.now()));
    table.next_due().map_or(LONGEST_SLEEP, until_due).min(LONGEST_SLEEP)
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        if let Some(task) = lock(&self.task).take() {
            task.abort();
        }
    }
}
