//! A map of sets that knows its size and which set to give up next.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use rowhouse_proto::Key;

/// What a set's contents cost beyond their place in the map.
pub(crate) trait Weigh {
    fn bytes(&self) -> usize;
}

#[derive(Debug)]
pub(crate) struct Entry<T> {
    pub contents: T,
    /// The contents have not changed since this offset.
    pub since: u64,
    /// Set by readers, who share the map, and cleared by the eviction hand.
    used: AtomicBool,
}

/// Evicts by second chance: a hand goes round, and takes the first set not read since its last
/// visit.
#[derive(Debug)]
pub(crate) struct Sets<T> {
    entries: IndexMap<Key, Entry<T>, RandomState>,
    hand: usize,
    bytes: usize,
}

impl<T> Default for Sets<T> {
    fn default() -> Self {
        Self { entries: IndexMap::default(), hand: 0, bytes: 0 }
    }
}

impl<T: Weigh> Sets<T> {
    /// An entry, its hash and its slot in the index, and half as much again for spare capacity.
    const ENTRY_BYTES: usize = (size_of::<(u64, Key, Entry<T>)>() + size_of::<usize>()) * 3 / 2;

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Entry<T>> {
        let entry = self.entries.get(key)?;
        // Writing only on a change keeps a hot entry's cache line shared between cores.
        if !entry.used.load(Relaxed) {
            entry.used.store(true, Relaxed);
        }
        Some(entry)
    }

    pub fn insert(&mut self, key: Key, contents: T, since: u64) {
        self.remove(&key);
        self.bytes += Self::cost(&key, &contents);
        self.entries.insert(key, Entry { contents, since, used: AtomicBool::new(true) });
    }

    /// Changes a set in place, and says whether it is held.
    pub fn update(&mut self, key: &Key, since: u64, change: impl FnOnce(&mut T)) -> bool {
        let Some(entry) = self.entries.get_mut(key) else { return false };
        self.bytes -= entry.contents.bytes();
        change(&mut entry.contents);
        self.bytes += entry.contents.bytes();
        entry.since = since;
        true
    }

    pub fn remove(&mut self, key: &Key) -> Option<T> {
        let entry = self.entries.swap_remove(key)?;
        self.bytes -= Self::cost(key, &entry.contents);
        Some(entry.contents)
    }

    /// The set to evict next.
    pub fn victim(&mut self) -> Option<Key> {
        loop {
            self.hand = (self.hand + 1).checked_rem(self.entries.len())?;
            let (key, entry) = self.entries.get_index_mut(self.hand)?;
            if !std::mem::take(entry.used.get_mut()) {
                return Some(key.clone());
            }
        }
    }

    fn cost(key: &Key, contents: &T) -> usize {
        Self::ENTRY_BYTES + key.as_bytes().len() + contents.bytes()
    }
}
