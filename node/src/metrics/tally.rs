//! How the reads of one table, of one shape or of a whole node have fared.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_types::TableName;
use serde::{Deserialize, Serialize};

/// The causes' names in metrics and in the console, in the order of [`Cause::index`].
pub(crate) const CAUSES: [&str; 5] = ["cold", "changed", "evicted", "uncacheable", "unready"];

/// A tally names this many tables at most whose writes have caused its misses.
const WRITTEN_TABLES_MAX: usize = 256;

/// How many of the latest times a [`UsualTime`] is taken from.
const TIMES_KEPT: usize = 15;

/// Why a read was not answered from memory.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Cause {
    /// Its answer had not been held before.
    Cold,
    /// Its answer was dropped by a write to this table, or with `None` by the passing of time.
    Changed(Option<TableName>),
    /// Its answer had given way for want of room, or had been idle or had expired.
    Evicted,
    /// The statement, its transaction or its session's settings rule out an answer from memory.
    Uncacheable,
    /// The node had no lease, or was still finding out about the statement or its tables.
    Unready,
}

/// Some reads that the origin has answered, and the time that it took over them.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Cost {
    pub count: u64,
    pub time: Duration,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub hits: u64,
    /// An estimate of what the origin would have taken over the hits.
    pub saved: Duration,
    /// By [`Cause::index`].
    pub misses: [Cost; CAUSES.len()],
    /// The misses that a write has caused, by the table that was written.
    pub dropped_by: BTreeMap<TableName, Cost>,
    /// The reads that would have been hits, and were passed on to be compared.
    pub compared: Cost,
    pub differences: u64,
}

/// A tally that is being counted. A hit takes no lock.
#[derive(Default)]
pub(crate) struct Counts {
    hits: AtomicU64,
    saved_nanos: AtomicU64,
    rest: Mutex<Tally>,
}

/// What the origin usually takes over some kind of read. It is the lower median of the latest times, so
/// that a wait for a lock, or a first run with cold buffers, does not inflate what hits are said to save.
#[derive(Default)]
pub(crate) struct UsualTime {
    nanos: AtomicU64,
    /// The times, and how many there have ever been.
    latest: Mutex<([u64; TIMES_KEPT], usize)>,
}

impl Cause {
    pub fn index(&self) -> usize {
        match self {
            Self::Cold => 0,
            Self::Changed(_) => 1,
            Self::Evicted => 2,
            Self::Uncacheable => 3,
            Self::Unready => 4,
        }
    }
}

impl Cost {
    /// One read, which is yet to be timed.
    pub const ONE: Self = Self { count: 1, time: Duration::ZERO };

    pub fn add(&mut self, other: Self) {
        self.count += other.count;
        self.time += other.time;
    }
}

impl Tally {
    pub fn of(&self, cause: &Cause) -> Cost {
        self.misses[cause.index()]
    }

    /// The misses of every cause.
    pub fn missed(&self) -> Cost {
        let mut all = Cost::default();
        self.misses.iter().for_each(|cost| all.add(*cost));
        all
    }

    pub fn reads(&self) -> u64 {
        self.hits + self.missed().count + self.compared.count
    }

    pub fn add_misses(&mut self, cause: &Cause, cost: Cost) {
        self.misses[cause.index()].add(cost);
        if let Cause::Changed(Some(table)) = cause {
            self.add_drops(table, cost);
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.hits += other.hits;
        self.saved += other.saved;
        self.misses.iter_mut().zip(other.misses).for_each(|(own, more)| own.add(more));
        other.dropped_by.iter().for_each(|(table, cost)| self.add_drops(table, *cost));
        self.compared.add(other.compared);
        self.differences += other.differences;
    }

    fn add_drops(&mut self, table: &TableName, cost: Cost) {
        if self.dropped_by.len() < WRITTEN_TABLES_MAX || self.dropped_by.contains_key(table) {
            self.dropped_by.entry(table.clone()).or_default().add(cost);
        }
    }
}

impl Counts {
    /// Counts some hits, each of which has saved this much.
    #[inline]
    pub fn count_hits(&self, hits: u64, each: &UsualTime) {
        self.hits.fetch_add(hits, Relaxed);
        self.saved_nanos.fetch_add(hits * each.nanos.load(Relaxed), Relaxed);
    }

    pub fn edit(&self, edit: impl FnOnce(&mut Tally)) {
        edit(&mut self.rest.lock());
    }

    pub fn tally(&self) -> Tally {
        let mut tally = self.rest.lock().clone();
        tally.hits += self.hits.load(Relaxed);
        tally.saved += Duration::from_nanos(self.saved_nanos.load(Relaxed));
        tally
    }
}

impl UsualTime {
    pub fn get(&self) -> Duration {
        Duration::from_nanos(self.nanos.load(Relaxed))
    }

    pub fn note(&self, time: Duration) {
        let (times, count) = &mut *self.latest.lock();
        times[*count % TIMES_KEPT] = time.as_nanos() as u64;
        *count += 1;
        let (mut sorted, kept) = (*times, TIMES_KEPT.min(*count));
        self.nanos.store(*sorted[..kept].select_nth_unstable((kept - 1) / 2).1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_time_ignores_a_slow_run_and_follows_a_lasting_change() {
        let usual = UsualTime::default();
        let after = |millis: &[u64]| {
            millis.iter().for_each(|it| usual.note(Duration::from_millis(*it)));
            usual.get().as_millis()
        };
        assert_eq!([after(&[]), after(&[900, 2]), after(&[3, 2, 5000])], [0, 2, 3]);
        assert_eq!(after(&[40; TIMES_KEPT / 2 + 1]), 40);
    }
}
