//! Gathers calls until a task is ready to send them. There is no timer.

use std::sync::Mutex;

use tokio::sync::mpsc;

use crate::lock::lock;

/// The group that is open. If its task is dropped with its runtime, the next call opens another.
pub(super) struct Gather<T> {
    open: Mutex<(mpsc::UnboundedSender<T>, usize)>,
    max_calls: usize,
}

pub(super) struct Gathered<T>(mpsc::UnboundedReceiver<T>);

impl<T> Gather<T> {
    pub(super) fn new(max_calls: usize) -> Self {
        Self { open: Mutex::new((mpsc::unbounded_channel().0, 0)), max_calls }
    }

    /// Returns the call's group if it is a new one, for a task to send.
    pub(super) fn push(&self, mut call: T) -> Option<Gathered<T>> {
        let (group, calls) = &mut *lock(&self.open);
        *calls += 1;
        if *calls <= self.max_calls {
            call = group.send(call).err()?.0;
        }
        let gathered;
        ((*group, gathered), *calls) = (mpsc::unbounded_channel(), 1);
        let _ = group.send(call);
        Some(Gathered(gathered))
    }
}

impl<T> Gathered<T> {
    /// Returns the calls in the order in which they came.
    pub(super) async fn close(mut self) -> Vec<T> {
        self.0.close();
        let mut calls = Vec::with_capacity(self.0.len());
        // Before tokio 1.51, `recv_many` panics on a closed channel if the vector is not empty.
        while let Some(call) = self.0.recv().await {
            calls.push(call);
        }
        calls
    }
}
