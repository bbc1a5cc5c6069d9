//! Has the sets loaded that a query of one table lacks.
//!
//! A query that misses is passed on, so that its locks, timeouts and cancellation are PostgreSQL's
//! own. The load goes on beside it.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use rowhouse_origin::Lookup;
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::clock::Time;
use rowhouse_types::{ErrorKind, Row};
use tokio::sync::Semaphore;

use crate::cache::{Cache, MARK_WAIT};
use crate::read::{Copies, Loads};

/// The most loads under way for the port. A miss beyond them starts none.
const LOADS_MAX: usize = 256;

/// A shape that has needed a larger set of several rows has its results kept instead. A count or a
/// page of such a set is far smaller than the set.
const SET_BYTES_MAX: usize = 32 << 10;

/// How many sets that could not be held are remembered, and for how long.
const UNFIT_MAX: usize = 100_000;
const UNFIT_LIFE: Duration = Duration::from_secs(30);

pub(crate) struct SetLoads {
    cache: Arc<Cache>,
    loads: Arc<Loads>,
    copies: Arc<Copies>,
    tasks: Tasks,
    room: Arc<Semaphore>,
    /// By hash, when to try each again.
    unfit: quick_cache::sync::Cache<u64, Time>,
    hasher: RandomState,
}

impl SetLoads {
    pub fn new(cache: Arc<Cache>, loads: Arc<Loads>, copies: Arc<Copies>, tasks: Tasks) -> Self {
        Self {
            cache,
            loads,
            copies,
            tasks,
            room: Semaphore::new(LOADS_MAX).into(),
            unfit: quick_cache::sync::Cache::new(UNFIT_MAX),
            hasher: RandomState::new(),
        }
    }

    /// Whether one of the sets has lately been loaded and could not be held.
    pub fn has_unfit(&self, lookup: &Lookup, version: u64) -> bool {
        self.hashes(lookup, version)
            .any(|hash| self.unfit.get(&hash).is_some_and(|until| Time::now() < until))
    }

    fn hashes(&self, lookup: &Lookup, version: u64) -> impl Iterator<Item = u64> {
        lookup.keys.iter().map(move |key| self.hasher.hash_one((version, &lookup.columns, key)))
    }

    /// Starts to load the sets that are missing, if there is room. `version` is that of their
    /// table. `is_large` is set if they turn out to be so large that results would serve better.
    pub(super) fn start(
        self: &Arc<Self>,
        mut lookup: Lookup,
        version: u64,
        is_large: Arc<AtomicBool>,
    ) {
        self.cache.holder.retain_missing(&mut lookup);
        let permit = self.room.clone().try_acquire_owned().ok();
        if let Some(permit) = permit.filter(|_| !lookup.keys.is_empty()) {
            self.tasks.spawn(self.clone().fill(lookup, version, is_large).map(|()| drop(permit)));
        }
    }

    /// Whichever of the sets the holder does not keep are remembered as unfit.
    async fn fill(self: Arc<Self>, mut lookup: Lookup, version: u64, is_large: Arc<AtomicBool>) {
        let sets = self.loads.load(lookup.clone(), None).await;
        let is_too_large = |rows: &Vec<Row>| {
            rows.len() > 1 && rows.iter().map(Row::size).sum::<usize>() > SET_BYTES_MAX
        };
        if sets.as_ref().map_or_else(
            |error| error.kind() == ErrorKind::TooLarge,
            |sets| sets.iter().any(is_too_large),
        ) {
            is_large.store(true, Relaxed);
        }
        if sets.is_ok() {
            self.copies.note_loaded(&lookup);
            // A mark that is late says nothing about the sets.
            if !self.cache.marks.next_mark(MARK_WAIT).await {
                return;
            }
        }
        self.cache.holder.retain_missing(&mut lookup);
        let until = Time::now() + UNFIT_LIFE;
        self.hashes(&lookup, version).for_each(|hash| self.unfit.insert(hash, until));
    }
}
