use std::{collections::HashMap, hash::Hash};

/// A count for each key, which takes no room once it is back at zero.
pub(super) struct Counts<K>(HashMap<K, usize, foldhash::fast::RandomState>);

impl<K: Copy + Eq + Hash> Counts<K> {
    pub(super) fn new() -> Self {
        Self(HashMap::default())
    }

    pub(super) fn get(&self, key: K) -> usize {
        self.0.get(&key).copied().unwrap_or(0)
    }

    pub(super) fn add(&mut self, key: K, amount: usize) {
        *self.0.entry(key).or_default() += amount;
    }

    pub(super) fn subtract(&mut self, key: K, amount: usize) {
        match self.0.get_mut(&key) {
            Some(count) if *count > amount => *count -= amount,
            _ => _ = self.0.remove(&key),
        }
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
