//! Kept results, each until a change touches its footprint.
//!
//! The order of the steps matters. If a query were run first and its footprint loaded afterwards, a
//! row that left in between would be in neither. So:
//!
//! 1. The footprint's selections are loaded ([`Results::trace`], [`Results::finish_load`]).
//! 2. The result is *armed*: from now on, a change that touches one of them voids its [`Ticket`].
//! 3. The query is run, and its answer is put with the ticket ([`Results::keep`]).
//! 4. The answer is served only after a mark that was requested later still. That mark has every
//!    change that the query could have seen, and none of them has touched the footprint.
//!
//! A result that is dropped leaves its entry, which holds on to its selections for the next time.

mod index;
mod loads;
mod rows;
mod selections;
mod trace;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use rowhouse_types::clock::Time;
use rowhouse_types::ghosts::{Fate, Ghosts};
use rowhouse_types::selection::SelectionLoad;
use rowhouse_types::{Change, Row, TableName, planted};
use slab::Slab;

pub use self::loads::LoadId;
use self::loads::Loads;
use self::selections::{SelectionId, Selections};
use self::trace::{Complete, Tracer};
use crate::times::Span;
use crate::{Footprint, Times};

/// A table counts as quiet once it has not changed for this long.
const QUIET_AFTER: Duration = Duration::from_secs(600);

/// An entry goes once nobody has asked for it for this long.
const IDLE_MAX: Duration = Duration::from_secs(3600);

/// How many entries one sweep looks at.
const SWEEP_ENTRIES: usize = 2048;

/// What an entry takes in the map and the queue, and for each selection that it owns.
const ENTRY_BYTES: usize = 96;
const OWNING_BYTES: usize = size_of::<SelectionId>() + size_of::<Ticket>();

/// A node's results, whose answers are of type `A`.
pub struct Results<A> {
    by_key: HashMap<Arc<[u8]>, usize>,
    entries: Slab<Entry<A>>,
    /// The entries by their ranks. The first is evicted first.
    queue: BTreeSet<(u64, usize)>,
    /// The rank of the last entry that was evicted, on top of which all later ranks are counted. So an
    /// entry that was once worth much gives way in the end.
    floor: f64,
    selections: Selections,
    loads: Loads,
    last_changes: HashMap<TableName, Time>,
    ghosts: Ghosts,
    last_serial: u64,
    next_swept: usize,
    entry_bytes: usize,
    budget: usize,
}

struct Entry<A> {
    key: Arc<[u8]>,
    /// That of its ticket while it is armed, and otherwise zero.
    serial: u64,
    kept: Option<Kept<A>>,
    /// The table whose change has voided its last ticket.
    dropped_by: Option<TableName>,
    bounds: Box<[Span]>,
    owned: Vec<SelectionId>,
    /// How often it has been asked for, and that count at its last ranking and its last sweep.
    uses: AtomicU32,
    ranked_uses: u32,
    swept: (u32, Time),
    /// What its query last took.
    cost: Duration,
    rank: u64,
}

/// An answer from the origin.
pub struct Kept<A> {
    /// The answer.
    pub answer: A,
    /// The memory that it takes.
    pub bytes: usize,
    /// What its query took.
    pub cost: Duration,
    /// It may be served once the request for a mark with this number has been answered.
    pub request: u64,
    /// When a table's `ttl` ends it.
    pub expires: Option<Time>,
}

/// The right to keep the answer of a query that is sent from now on.
#[derive(Debug, Clone, Copy)]
pub struct Ticket {
    entry: usize,
    serial: u64,
}

/// How much a footprint may cost the origin.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Nothing is loaded.
    Nothing,
    /// Only the rows of tables that have changed lately are loaded, and those that lead to them.
    Thrifty,
    /// All is loaded.
    Full,
}

/// How far [`Results::trace`] has come.
pub enum Traced {
    /// The query may be sent.
    Armed(Ticket),
    /// These must be loaded, and then it must be called again. If there are none, the result cannot
    /// be kept this time.
    Wants(Vec<(LoadId, SelectionLoad)>),
}

/// Why a result is not there to be served.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Absence {
    /// It has not been kept, as far as is remembered.
    NeverKept,
    /// It gave way for want of room, or it was idle or had expired.
    Evicted,
    /// It was true only at an earlier time.
    Outlived,
    /// A change to this table touched its footprint.
    DroppedBy(TableName),
}

impl<A> Kept<A> {
    fn has_expired(&self, now: Time) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }
}

impl<A> Entry<A> {
    fn bytes(&self) -> usize {
        size_of::<Self>()
            + ENTRY_BYTES
            + allocated(self.key.len())
            + self.owned.len() * OWNING_BYTES
            + self.kept.as_ref().map_or(0, |kept| allocated(kept.bytes))
    }
}

/// The memory that an allocation of this length takes. Allocators have four sizes in each power of two.
fn allocated(length: usize) -> usize {
    (length + 16).next_multiple_of((length + 16).next_power_of_two().max(128) / 8)
}

impl<A> Results<A> {
    /// `seed` should be secret.
    pub fn new(budget: usize, seed: u64) -> Self {
        let (
            by_key,
            entries,
            queue,
            floor,
            loads,
            last_changes,
            last_serial,
            next_swept,
            entry_bytes,
        ) = Default::default();
        let selections = Selections::new(seed);
        Self {
            by_key,
            entries,
            queue,
            floor,
            selections,
            loads,
            last_changes,
            ghosts: Ghosts::default(),
            last_serial,
            next_swept,
            entry_bytes,
            budget,
        }
    }

    /// The memory that results and their footprints take.
    pub fn bytes(&self) -> usize {
        self.entry_bytes + self.selections.bytes
    }

    /// Changes the most that they may take.
    pub fn set_budget(&mut self, budget: usize) {
        self.budget = budget;
        self.settle();
    }

    /// The result with this key, if it is true at these times. The caller must look at its `request`.
    #[inline]
    pub fn get(&self, key: &[u8], times: &Times, now: Time) -> Option<&Kept<A>> {
        let entry = &self.entries[*self.by_key.get(key)?];
        entry.uses.fetch_add(1, Relaxed);
        entry.kept.as_ref().filter(|kept| !kept.has_expired(now) && times.are_within(&entry.bounds))
    }

    /// Whether a result with this key is kept, or has lately been.
    pub fn knows(&self, key: &[u8]) -> bool {
        self.by_key.contains_key(key)
    }

    /// Why there is no result with this key that is true now.
    pub fn absence(&self, key: &[u8], now: Time) -> Absence {
        match self.by_key.get(key).map(|at| &self.entries[*at]) {
            None if self.ghosts.fate(0, key).is_some() => Absence::Evicted,
            Some(Entry { kept: Some(kept), .. }) if kept.has_expired(now) => Absence::Evicted,
            Some(Entry { kept: Some(_), .. }) => Absence::Outlived,
            Some(Entry { dropped_by: Some(table), .. }) => Absence::DroppedBy(table.clone()),
            _ => Absence::NeverKept,
        }
    }

    /// When a change to a table was last taken in.
    pub fn last_change(&self, table: &TableName) -> Option<Time> {
        self.last_changes.get(table).copied()
    }

    /// Works towards a ticket for the result with this key.
    pub fn trace(
        &mut self,
        key: &[u8],
        footprint: &Footprint<'_>,
        effort: Effort,
        now: Time,
    ) -> Traced {
        let at = self.by_key.get(key).copied().unwrap_or_else(|| self.add(key, now));
        let Entry { serial, kept, bounds, .. } = &self.entries[at];
        let has_expired = kept.as_ref().is_some_and(|kept| kept.has_expired(now));
        if *serial != 0 && !has_expired && footprint.times.are_within(bounds) {
            return Traced::Armed(Ticket { entry: at, serial: *serial });
        }
        let is_quiet = |table: &TableName| {
            effort != Effort::Full
                && self.last_changes.get(table).is_none_or(|last| *last + QUIET_AFTER <= now)
        };
        let mut tracer = Tracer {
            selections: &mut self.selections,
            footprint,
            may_load: effort != Effort::Nothing,
            is_quiet: &is_quiet,
            rows_max: loads::rows_max(self.budget),
            now,
            owned: Vec::new(),
            wanted: Vec::new(),
        };
        let complete = tracer.trace();
        let Tracer { owned, wanted, .. } = tracer;
        self.replace_owned(at, owned, complete.is_none());
        let begin = |ids| self.loads.begin(&mut self.selections, ids, self.budget);
        let traced = match complete {
            None => Traced::Wants(wanted.into_iter().filter_map(begin).collect()),
            Some(complete) => Traced::Armed(self.arm(at, complete)),
        };
        self.rank(at);
        self.settle();
        traced
    }

    /// Takes in the rows of a load, or with `None` its failure. Every load must be finished.
    pub fn finish_load(&mut self, id: LoadId, rows: Option<&[Row]>, now: Time) {
        self.loads.finish(&mut self.selections, id, rows, now);
        self.settle();
    }

    /// Keeps an answer, unless its ticket is void. `times` are those of its query, from its start to
    /// its end.
    pub fn keep(&mut self, ticket: Ticket, times: &Times, kept: Kept<A>) {
        let is_live = self.is_live(&ticket) || planted!(SkipFootprintRace);
        let entry = self.entries.get_mut(ticket.entry).filter(|it| is_live && it.kept.is_none());
        if let Some(entry) = entry.filter(|entry| times.are_within(&entry.bounds)) {
            self.entry_bytes += allocated(kept.bytes);
            (entry.cost, entry.kept) = (kept.cost, Some(kept));
            self.rank(ticket.entry);
            self.settle();
        }
    }

    /// Takes in one commit's changes to a table.
    pub fn apply(&mut self, table: &TableName, changes: &[Change], now: Time) {
        self.last_changes.insert(table.clone(), now);
        self.take_in(table, changes);
    }

    /// Drops all that depends on a table, whose changes may have been missed.
    pub fn forget(&mut self, table: &TableName) {
        self.take_in(table, &[Change::Reset]);
    }

    /// Removes some of the entries that have long been idle.
    pub fn sweep(&mut self, now: Time) {
        for _ in 0..SWEEP_ENTRIES.min(self.entries.capacity()) {
            self.next_swept = (self.next_swept + 1) % self.entries.capacity();
            let Some(entry) = self.entries.get_mut(self.next_swept) else { continue };
            if *entry.uses.get_mut() != entry.swept.0 {
                entry.swept = (*entry.uses.get_mut(), now);
            } else if entry.swept.1 + IDLE_MAX <= now {
                self.remove(self.next_swept);
            }
        }
    }

    fn take_in(&mut self, table: &TableName, changes: &[Change]) {
        self.loads.note(table, changes);
        self.selections.apply(table, changes, &|_| true);
        for ticket in &self.selections.touched {
            if self.is_live(ticket) {
                self.entries[ticket.entry].dropped_by = Some(table.clone());
            }
        }
        self.settle();
    }

    fn is_live(&self, ticket: &Ticket) -> bool {
        self.entries.get(ticket.entry).is_some_and(|entry| entry.serial == ticket.serial)
    }

    fn add(&mut self, key: &[u8], now: Time) -> usize {
        let (key, (serial, kept, bounds, owned, ranked_uses, rank)) =
            (Arc::<[u8]>::from(key), Default::default());
        // Until its query has been timed, it must not be the first to go.
        let (uses, swept, cost) = (AtomicU32::new(1), (0, now), Duration::from_millis(1));
        let entry = Entry {
            key: key.clone(),
            serial,
            kept,
            dropped_by: None,
            bounds,
            owned,
            uses,
            ranked_uses,
            swept,
            cost,
            rank,
        };
        self.entry_bytes += entry.bytes();
        let at = self.entries.insert(entry);
        self.by_key.insert(key, at);
        at
    }

    /// Gives an entry selections that already count it as an owner. A trace that is not over keeps the
    /// earlier ones too, since it may yet come to them.
    fn replace_owned(&mut self, at: usize, mut owned: Vec<SelectionId>, keeps_earlier: bool) {
        self.disarm(at);
        let entry = &mut self.entries[at];
        self.entry_bytes -= entry.bytes();
        let mut spare = std::mem::take(&mut entry.owned);
        if keeps_earlier {
            owned.append(&mut spare);
        }
        owned.sort_unstable();
        owned.dedup_by(|later, earlier| (later == earlier).then(|| spare.push(*later)).is_some());
        spare.into_iter().for_each(|id| self.selections.disown(id));
        owned.shrink_to_fit();
        entry.owned = owned;
        self.entry_bytes += entry.bytes();
    }

    fn arm(&mut self, at: usize, Complete { selections, bounds }: Complete) -> Ticket {
        self.last_serial += 1;
        let (ticket, entry) =
            (Ticket { entry: at, serial: self.last_serial }, &mut self.entries[at]);
        (entry.serial, entry.bounds) = (ticket.serial, bounds.into());
        let is_live =
            |it: &Ticket| self.entries.get(it.entry).is_some_and(|entry| entry.serial == it.serial);
        selections.into_iter().for_each(|id| self.selections.add_dependent(id, ticket, &is_live));
        ticket
    }

    fn disarm(&mut self, at: usize) {
        let entry = &mut self.entries[at];
        entry.serial = 0;
        self.entry_bytes -= entry.kept.take().map_or(0, |kept| allocated(kept.bytes));
    }

    /// Ranks an entry by the time that it saves for each byte, as in Greedy-Dual-Size-Frequency.
    fn rank(&mut self, at: usize) {
        let entry = &mut self.entries[at];
        let shared: usize = entry.owned.iter().map(|id| self.selections[*id].shared_bytes()).sum();
        self.queue.remove(&(entry.rank, at));
        entry.ranked_uses = *entry.uses.get_mut();
        // The logarithm keeps a result that was once very popular from staying for good.
        let saved = (1.0 + f64::from(entry.ranked_uses)).log2() * entry.cost.as_secs_f64();
        entry.rank = (self.floor + saved / (entry.bytes() + shared) as f64).to_bits();
        self.queue.insert((entry.rank, at));
    }

    /// Drops the results that have been touched, and evicts entries until the rest fit.
    fn settle(&mut self) {
        while let Some(ticket) = self.selections.touched.pop() {
            if self.is_live(&ticket) {
                self.disarm(ticket.entry);
            }
        }
        while self.bytes() > self.budget
            && let Some(&(rank, at)) = self.queue.first()
        {
            let entry = &mut self.entries[at];
            // A hit takes no write lock, so an entry's rank is brought up to date only here.
            if *entry.uses.get_mut() == entry.ranked_uses {
                self.floor = f64::from_bits(rank);
                self.remove(at);
            } else {
                self.rank(at);
            }
        }
    }

    fn remove(&mut self, at: usize) {
        let entry = self.entries.remove(at);
        self.entry_bytes -= entry.bytes();
        self.ghosts.leave(0, &entry.key, Fate::Evicted, self.entries.len());
        self.by_key.remove(&entry.key);
        self.queue.remove(&(entry.rank, at));
        entry.owned.into_iter().for_each(|id| self.selections.disown(id));
    }
}
