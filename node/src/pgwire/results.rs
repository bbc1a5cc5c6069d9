//! Whole results, kept as the origin sent them.
//!
//! A result is true while none of its tables changes. Like a load, it comes from a snapshot that is
//! somewhere between two marks, so it has the same race:
//!
//! 1. The query reads a row.
//! 2. Someone changes the row, and the holder has yet to hear of it.
//! 3. A later read finds the tables' stamps unchanged, and would take the result to be of this
//!    mark.
//!
//! So a result records the stamps from before the query was sent, and is served only once the
//! holder has applied a mark that was requested after it ended. If the stamps are still the same
//! then, no change fell anywhere in between.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use rowhouse_sql::Rows;
use rowhouse_sql::wire::Description;
use rowhouse_types::clock::Time;
use rowhouse_types::planted;

use crate::cache::holder::TableStamp;

/// A larger result, or one with larger arguments, is not kept.
pub(super) const RESULT_BYTES_MAX: usize = 1 << 20;

/// How many recent executions are remembered, to tell which have come before.
const SIGHTINGS_MAX: usize = 200_000;

/// The analysis, the arguments, and all else that shapes a result.
pub(super) type ResultKey = Vec<u8>;

pub(super) struct Results {
    kept: Cache<ResultKey, Arc<Kept>, Size>,
    sightings: Cache<u64, ()>,
    hasher: RandomState,
}

pub(super) struct Kept {
    pub description: Arc<Description>,
    pub rows: Rows,
    /// Its tables' stamps from before it was run.
    pub stamps: Vec<TableStamp>,
    /// It may be served once this request for a mark has been answered.
    pub request: u64,
    pub expires: Option<Time>,
}

#[derive(Clone)]
struct Size;

impl Weighter<ResultKey, Arc<Kept>> for Size {
    fn weight(&self, key: &ResultKey, kept: &Arc<Kept>) -> u64 {
        (320 + key.len() + kept.rows.messages.len() + 80 * kept.description.fields.len()) as u64
    }
}

impl Results {
    pub fn new(budget_bytes: usize) -> Self {
        let kept = Cache::with_weighter(
            (budget_bytes / 2048).min(SIGHTINGS_MAX),
            budget_bytes as u64,
            Size,
        );
        Self { kept, sightings: Cache::new(SIGHTINGS_MAX), hasher: RandomState::new() }
    }

    /// The result, unless something that it read has changed, in which case it is dropped.
    pub fn get(&self, key: &ResultKey, stamps: &[TableStamp]) -> Option<Arc<Kept>> {
        let kept = self.kept.get(key)?;
        let is_unchanged = kept.stamps == stamps || planted!(SkipResultCheck);
        if is_unchanged && kept.expires.is_none_or(|expires| Time::now() < expires) {
            return Some(kept);
        }
        self.kept.remove(key);
        None
    }

    /// Notes a miss, and says whether there has lately been another like it.
    pub fn is_reused(&self, key: &ResultKey) -> bool {
        let hash = self.hasher.hash_one(key);
        self.sightings
            .get(&hash)
            .ok_or(())
            .inspect_err(|()| self.sightings.insert(hash, ()))
            .is_ok()
    }

    pub fn keep(&self, key: ResultKey, kept: Kept) {
        self.kept.insert(key, Arc::new(kept));
    }
}
