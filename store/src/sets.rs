//! A hash table of sets that knows its size and which set to give up next.

use std::hash::{BuildHasher, Hasher, RandomState};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;
use hashbrown::HashTable;
use rowhouse_proto::Key;
use rowhouse_proto::clock::Time;

/// When a set is true, and may be served.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Term {
    /// The set has been as it is from this offset up to the store's position.
    pub since: u64,
    /// When its table's ttl runs out for it.
    pub expires: Option<Time>,
}

/// A pointer to a set, which carries its own key. A table of bare pointers stays in the CPU's cache.
pub(crate) trait Set {
    fn key(&self) -> &[u8];

    fn term(&self) -> Term;

    /// Raised by readers, who share the table, and cleared by the eviction hand.
    fn stamp(&self) -> &AtomicU32;

    /// What it costs beyond its slot.
    fn bytes(&self) -> usize;
}

/// Evicts by second chance: a hand goes round, and takes the first set not read since its last
/// visit.
#[derive(Debug)]
pub(crate) struct Sets<T> {
    slots: HashTable<T>,
    seed: u64,
    hand: usize,
    bytes: usize,
}

impl<T> Default for Sets<T> {
    fn default() -> Self {
        // The standard library's seeds, unlike foldhash's own, are ones that a simulation controls.
        Self { slots: HashTable::new(), seed: RandomState::new().hash_one(0), hand: 0, bytes: 0 }
    }
}

impl<T: Set> Sets<T> {
    /// A table is about half full just after it has grown.
    const SLOT_BYTES: usize = 2 * (size_of::<T>() + 1);

    pub fn bytes(&self) -> usize {
        self.bytes + self.slots.len() * Self::SLOT_BYTES
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn get(&self, key: &[u8], now: Time) -> Option<&T> {
        let set = self.slots.find(hash(self.seed, key), |set| set.key() == key)?;
        if set.term().expires.is_some_and(|expires| expires <= now) {
            return None;
        }
        // Writing only on a change keeps a hot set's cache line shared between cores.
        if set.stamp().load(Relaxed) == 0 {
            set.stamp().store(1, Relaxed);
        }
        Some(set)
    }

    pub fn insert(&mut self, set: T) {
        self.take(set.key());
        self.bytes += set.bytes();
        set.stamp().store(1, Relaxed);
        self.slots.insert_unique(hash(self.seed, set.key()), set, |set| hash(self.seed, set.key()));
    }

    /// Changes a set in place, but not its key, and says whether it is held.
    pub fn update(&mut self, key: &Key, change: impl FnOnce(&mut T)) -> bool {
        let key = key.as_bytes();
        let Some(set) = self.slots.find_mut(hash(self.seed, key), |set| set.key() == key) else {
            return false;
        };
        let stamp = set.stamp().load(Relaxed);
        self.bytes -= set.bytes();
        change(set);
        self.bytes += set.bytes();
        set.stamp().store(stamp, Relaxed);
        true
    }

    pub fn remove(&mut self, key: &Key) -> Option<T> {
        self.take(key.as_bytes())
    }

    /// The set to evict next.
    pub fn victim(&mut self) -> Option<Key> {
        while !self.slots.is_empty() {
            // A stride, because emptying neighbouring slots would crowd the rest of the table.
            self.hand = (self.hand + 0x9e37_79b1) % self.slots.num_buckets();
            if let Some(set) = self.slots.get_bucket(self.hand)
                && set.stamp().swap(0, Relaxed) == 0
            {
                return Some(Key::trusted(set.key()));
            }
        }
        None
    }

    fn take(&mut self, key: &[u8]) -> Option<T> {
        let found = self.slots.find_entry(hash(self.seed, key), |set| set.key() == key);
        let (set, _) = found.ok()?.remove();
        self.bytes -= set.bytes();
        if self.slots.len() < self.slots.num_buckets() / 8 {
            self.slots.shrink_to(2 * self.slots.len(), |set| hash(self.seed, set.key()));
        }
        Some(set)
    }
}

#[inline]
fn hash(seed: u64, key: &[u8]) -> u64 {
    let mut hasher = FoldHasher::with_seed(seed, SharedSeed::global_fixed());
    hasher.write(key);
    hasher.finish()
}
