//! Answers a query from the holder's sets, and has those loaded that it lacks.
//!
//! A query that misses is passed on, so that its locks, timeouts and cancellation are PostgreSQL's
//! own. The load goes on beside it.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use rowhouse_origin::Lookup;
use rowhouse_proto::clock::Time;
use rowhouse_sql::{Plan, Query, Rows, Unsure};
use tokio::sync::Semaphore;

use super::Port;
use crate::holder::Standing;
use crate::reads::MARK_WAIT;
use crate::{loads, spread};

/// The most loads under way for the port. A miss beyond them starts none.
const FILLS_MAX: usize = 256;

/// The most rows that one query may go through.
const ROWS_MAX: usize = 50_000;

/// How many sets that could not be held are remembered, and for how long.
const UNFIT_MAX: usize = 100_000;
const UNFIT_LIFE: Duration = Duration::from_secs(30);

pub(super) struct Fills {
    room: Arc<Semaphore>,
    /// By hash, when to try each again.
    unfit: Cache<u64, Time>,
    hasher: RandomState,
}

pub(super) enum Found {
    Rows(Rows),
    /// These sets would answer it.
    Missing(Lookup),
}

impl Fills {
    pub fn new() -> Self {
        Self {
            room: Semaphore::new(FILLS_MAX).into(),
            unfit: Cache::new(UNFIT_MAX),
            hasher: RandomState::new(),
        }
    }

    fn hashes(&self, lookup: &Lookup, version: u64) -> impl Iterator<Item = u64> {
        lookup.keys.iter().map(move |key| self.hasher.hash_one((version, &lookup.columns, key)))
    }
}

impl Port {
    /// `table` is how the plan's table stands.
    pub(super) fn read_sets(
        &self,
        plan: &Plan,
        query: &Query<'_>,
        table: Standing,
    ) -> Result<Found, Unsure> {
        let mut smallest = None;
        for columns in &plan.lookups {
            let keys = query.keys(columns).map(|keys| Lookup {
                schema: plan.schema.clone(),
                columns: columns.clone(),
                keys,
            });
            match keys
                .as_ref()
                .ok()
                .and_then(|lookup| self.context.holder.rows(lookup, table.version, ROWS_MAX))
            {
                Some(rows) if rows.len() > ROWS_MAX => {
                    return Err("its sets have over 50,000 rows");
                }
                Some(rows) => return query.answer(&rows).map(Found::Rows),
                None => _ = smallest.get_or_insert(keys),
            }
        }
        let lookup = smallest.unwrap_or(Err("it names no set"))?;
        let is_unfit = |hash| self.fills.unfit.get(&hash).is_some_and(|until| Time::now() < until);
        let has_unfit = self.fills.hashes(&lookup, table.version).any(is_unfit);
        if has_unfit {
            Err("one of its sets is too large, or cannot be held")
        } else {
            Ok(Found::Missing(lookup))
        }
    }

    pub(super) fn fill(self: &Arc<Self>, mut lookup: Lookup, table: Standing) {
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
                context.asks.next_mark(MARK_WAIT).await;
            }
            context.holder.retain_missing(&mut lookup);
            let until = Time::now() + UNFIT_LIFE;
            port.fills
                .hashes(&lookup, table.version)
                .for_each(|hash| port.fills.unfit.insert(hash, until));
            drop(permit);
        });
    }
}
