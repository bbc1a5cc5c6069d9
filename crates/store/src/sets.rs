//! A hash table of sets that knows its size and which set to give up next.

use std::hash::{BuildHasher, Hasher, RandomState};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use foldhash::SharedSeed;
use foldhash::fast::FoldHasher;
use hashbrown::HashTable;
use rowhouse_types::Key;
use rowhouse_types::clock::Time;

use crate::eviction::Evictor;

/// When a set is true, and may be served.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Term {
    /// The set has been as it is from this offset up to the store's position.
    pub since: u64,
    /// When its table's ttl runs out for it.
    pub expires: Option<Time>,
}

impl Term {
    #[inline]
    fn has_expired(self, now: Time) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }
}

/// A set as its slot has it. That is one word, so that the table stays in the CPU's cache.
pub(crate) trait Set {
    /// Where the rest of it is, if the slot does not own that.
    type Heap: Default + std::fmt::Debug;

    fn key<'a>(&'a self, heap: &'a Self::Heap) -> &'a [u8];

    fn term(&self, heap: &Self::Heap) -> Term;

    /// When and how often it has been read: see [`crate::eviction`].
    fn stamp(&self) -> &AtomicU32;

    /// What it costs beyond its slot.
    fn bytes(&self, heap: &Self::Heap) -> usize;
}

/// A victim is the worst of this many sets.
const SAMPLE_SETS: usize = 16;

/// How far a pass over some sets has got.
#[derive(Debug, Clone, Copy, Default)]
pub struct Bookmark {
    slot: usize,
    layout: u64,
}

#[derive(Debug)]
pub(crate) struct Sets<T: Set> {
    slots: HashTable<T>,
    pub heap: T::Heap,
    seed: u64,
    /// Changes whenever sets may have moved to other slots, which makes a [`Bookmark`] void.
    layout: u64,
    hand: usize,
    bytes: usize,
}

impl<T: Set> Default for Sets<T> {
    fn default() -> Self {
        // The standard library's seeds, unlike foldhash's own, are ones that a simulation controls.
        let seed = RandomState::new().hash_one(0);
        Self {
            slots: HashTable::new(),
            heap: T::Heap::default(),
            seed,
            layout: seed,
            hand: 0,
            bytes: 0,
        }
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
    pub fn hash(&self, key: &[u8]) -> u64 {
        hash(self.seed, key)
    }

    #[inline]
    pub fn get(&self, key: &[u8], now: Time) -> Option<&T> {
        let set = self.slots.find(self.hash(key), |set| set.key(&self.heap) == key)?;
        (!set.term(&self.heap).has_expired(now)).then_some(set)
    }

    /// The slot of a set that is known to be held.
    pub fn slot_mut(&mut self, hash: u64, is_it: impl Fn(&T) -> bool) -> &mut T {
        self.slots.find_mut(hash, is_it).expect("the set is held")
    }

    /// Adds a set whose key is not held.
    pub fn insert(&mut self, set: T) {
        self.bytes += set.bytes(&self.heap);
        self.layout = self.layout.wrapping_add((self.slots.len() == self.slots.capacity()).into());
        let hash_of = |set: &T| hash(self.seed, set.key(&self.heap));
        self.slots.insert_unique(hash_of(&set), set, hash_of);
    }

    /// The next set of a pass, which starts again if sets have moved.
    pub fn next(&self, bookmark: &mut Bookmark) -> Option<&T> {
        if bookmark.layout != self.layout {
            *bookmark = Bookmark { slot: 0, layout: self.layout };
        }
        let (slot, set) = (bookmark.slot..self.slots.num_buckets())
            .find_map(|slot| Some((slot, self.slots.get_bucket(slot)?)))?;
        bookmark.slot = slot + 1;
        Some(set)
    }

    /// Changes a set in place, but not its key, and says whether it is held.
    pub fn update(&mut self, key: &[u8], change: impl FnOnce(&mut T, &mut T::Heap)) -> bool {
        let found = self.slots.find_mut(hash(self.seed, key), |set| set.key(&self.heap) == key);
        let Some(set) = found else { return false };
        self.bytes -= set.bytes(&self.heap);
        change(set, &mut self.heap);
        self.bytes += set.bytes(&self.heap);
        true
    }

    /// The set to evict next.
    pub fn victim(&mut self, evictor: &Evictor) -> Option<Key> {
        let sample = sample(&self.slots, &mut self.hand, SAMPLE_SETS);
        let worst = sample.max_by_key(|set| evictor.badness(set.stamp().load(Relaxed)));
        worst.map(|set| Key::trusted(set.key(&self.heap)))
    }

    /// The sets that are idle or have expired, among the next that a sweep looks at.
    pub fn sweep(&mut self, evictor: &Evictor, now: Time) -> Vec<Key> {
        let is_over = |set: &&T| {
            set.term(&self.heap).has_expired(now) || evictor.is_idle(set.stamp().load(Relaxed), now)
        };
        sample(&self.slots, &mut self.hand, evictor.config.sweep_amount)
            .filter(is_over)
            .map(|set| Key::trusted(set.key(&self.heap)))
            .collect()
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<T> {
        let found = self.slots.find_entry(hash(self.seed, key), |set| set.key(&self.heap) == key);
        let (set, _) = found.ok()?.remove();
        self.bytes -= set.bytes(&self.heap);
        if self.slots.len() < self.slots.num_buckets() / 8 {
            self.layout = self.layout.wrapping_add(1);
            self.slots.shrink_to(2 * self.slots.len(), |set| hash(self.seed, set.key(&self.heap)));
        }
        Some(set)
    }
}

/// The next sets under a hand that goes round the table. It moves by an odd stride, because
/// emptying neighbouring slots would crowd the rest.
fn sample<'a, T>(
    slots: &'a HashTable<T>,
    hand: &mut usize,
    count: usize,
) -> impl Iterator<Item = &'a T> {
    let step = move || {
        *hand = hand.wrapping_add(0x9e37_79b1) % slots.num_buckets();
        slots.get_bucket(*hand)
    };
    std::iter::repeat_with(step).flatten().take(count.min(slots.len()))
}

#[inline]
fn hash(seed: u64, key: &[u8]) -> u64 {
    let mut hasher = FoldHasher::with_seed(seed, SharedSeed::global_fixed());
    hasher.write(key);
    hasher.finish()
}
