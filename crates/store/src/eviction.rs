//! Which sets a table gives up first.
//!
//! Each set has a stamp: the *tick* at which it was last read, and a small count of its reads. A
//! hit only writes the stamp, so readers need no exclusive lock and there is no list to keep in
//! order. A victim is the worst of a small sample.
//!
//! Ticks are the table's own clock. One ends at each sweep, and also whenever a bucket's share of
//! the sets has been added, so that ages mean something however fast the table turns over. A stamp
//! is one `u32`, with the tick in its high bits and the count in its low four.
//!
//! Under LRU the worst set is the oldest. Otherwise it is the one with the lowest count, and age
//! only breaks ties. A new set starts at zero, so a scan evicts its own sets before those that are
//! read again. Counts fade with age, so a set that was once hot does not stay for ever.
//!
//! Two readers may race on a stamp and lose a count. That can only change which set is evicted,
//! never an answer.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use rowhouse_config::{EvictionConfig, Policy, TableConfig};
use rowhouse_types::clock::Time;

const COUNT_BITS: u32 = 4;
const COUNT_MAX: u32 = (1 << COUNT_BITS) - 1;

/// A count halves each time that its set goes unread for this many ticks.
const HALF_LIFE_TICKS: u32 = 64;

/// Idle time is measured to within one part in this many.
const IDLE_STEPS: u32 = 8;

/// One table's limits, and its clock of ticks.
#[derive(Debug, Clone, Default)]
pub(crate) struct Evictor {
    pub config: EvictionConfig,
    pub max_rows: Option<usize>,
    idle: Option<Duration>,
    /// Whether any set has been kept with an expiry.
    pub has_expiries: bool,
    tick: u32,
    /// How many sets have been added during this tick.
    added: usize,
    pub next_sweep: Time,
    /// The times at which some ticks began, oldest first, going back just beyond the idle time.
    /// Stamps hold no time, so this is how an age in ticks is compared with that setting.
    began: VecDeque<(Time, u32)>,
}

impl Evictor {
    pub fn configure(&mut self, table: &TableConfig) {
        (self.config, self.max_rows, self.idle) =
            (table.eviction.clone(), table.max_rows, table.idle);
    }

    /// The stamp for a set that is being added to `held` others. A tick ends once it has a bucket's
    /// share of the sets, so that a table which turns over within one sweep still has an order.
    pub fn admit(&mut self, held: usize) -> u32 {
        self.added += 1;
        if self.added > held / self.config.buckets as usize {
            self.advance();
        }
        self.tick << COUNT_BITS
    }

    #[inline]
    pub fn touch(&self, stamp: &AtomicU32) {
        let old = stamp.load(Relaxed);
        let new = self.tick << COUNT_BITS | COUNT_MAX.min(self.count(old) + 1);
        // Writing only on a change keeps a hot set's cache line shared between cores.
        if new != old {
            stamp.store(new, Relaxed);
        }
    }

    /// The higher this is, the sooner the set should go.
    pub fn badness(&self, stamp: u32) -> (u32, u32) {
        match self.config.policy {
            Policy::Lru => (0, self.age(stamp).min(self.config.buckets)),
            _ => (COUNT_MAX - self.count(stamp), self.age(stamp)),
        }
    }

    /// Ends the tick if a sweep is due. Says whether the sweep could find anything to drop.
    pub fn start_sweep(&mut self, now: Time) -> bool {
        if now < self.next_sweep {
            return false;
        }
        self.next_sweep = now + self.config.sweep_interval;
        self.advance();
        if let Some(idle) = self.idle {
            if self.began.back().is_none_or(|(time, _)| now.since(*time) >= idle / IDLE_STEPS) {
                self.began.push_back((now, self.tick));
            }
            while self.began.get(1).is_some_and(|(time, _)| now.since(*time) >= idle) {
                self.began.pop_front();
            }
        }
        self.idle.is_some() || self.has_expiries
    }

    /// Whether a set has surely not been read for the table's idle time.
    pub fn is_idle(&self, stamp: u32, now: Time) -> bool {
        self.idle.zip(self.began.front()).is_some_and(|(idle, &(time, tick))| {
            now.since(time) >= idle && self.age(stamp) > self.age(tick << COUNT_BITS)
        })
    }

    fn advance(&mut self) {
        (self.tick, self.added) = (self.tick.wrapping_add(1), 0);
    }

    #[inline]
    fn age(&self, stamp: u32) -> u32 {
        (self.tick << COUNT_BITS).wrapping_sub(stamp & !COUNT_MAX) >> COUNT_BITS
    }

    #[inline]
    fn count(&self, stamp: u32) -> u32 {
        (stamp & COUNT_MAX) >> (self.age(stamp) / HALF_LIFE_TICKS).min(COUNT_BITS)
    }
}
