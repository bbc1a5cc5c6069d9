//! Has the sets loaded that a query of one table lacks.
//!
//! A query that misses is passed on, so that its locks, timeouts and cancellation are PostgreSQL's
//! own. The load goes on beside it.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use rowhouse_origin::Lookup;
use rowhouse_proto::clock::Time;

use tokio::sync::Semaphore;

use super::Port;

use crate::reads::MARK_WAIT;
use crate::{loads, spread};

/// The most loads under way for the port. A miss beyond them starts none.
const FILLS_MAX: usize = 256;

/// How many sets that could not be held are remembered, and for how long.
const UNFIT_MAX: usize = 100_000;
const UNFIT_LIFE: Duration = Duration::from_secs(30);

pub(super) struct Fills {
    room: Arc<Semaphore>,
    /// By hash, when to try each again.
    unfit: Cache<u64, Time>,
    hasher: RandomState,
}

impl Fills {
    pub fn new() -> Self {
        Self {
            room: Semaphore::new(FILLS_MAX).into(),
            unfit: Cache::new(UNFIT_MAX),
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
}

impl Port {
    /// `version` is that of the table.
    pub(super) fn fill(self: &Arc<Self>, mut lookup: Lookup, version: u64) {
        self.context.holder.retain_missing(&mut lookup);
        let permit = self.fills.room.clone().try_acquire_owned().ok();
        let (Some(permit), port) = (permit.filter(|_| !lookup.keys.is_empty()), self.clone())
        else {
            return;
        };
        self.context.tasks.spawn(async move {
            let context = &port.context;
            if loads::load(context, lookup.clone(), None).await.is_ok() {
                spread::loaded(context, &lookup);
                // A mark that is late says nothing about the sets.
                if !context.asks.next_mark(MARK_WAIT).await {
                    return;
                }
            }
            context.holder.retain_missing(&mut lookup);
            let until = Time::now() + UNFIT_LIFE;
            port.fills
                .hashes(&lookup, version)
                .for_each(|hash| port.fills.unfit.insert(hash, until));
            drop(permit);
        });
    }
}
