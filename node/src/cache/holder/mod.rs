//! The node as a *holder*: the sets and results that it keeps in memory, and the near caches that it
//! grants leases to.
//!
//! One invariant carries the design: what a holder keeps is a subset of the origin as of the last
//! mark that it applied. It answers from memory only while it has a lease.
//!
//! A mark is applied, and passed on to near caches, under the write lock. A hit is read and queued
//! for its client under the read lock. Without that, this could happen:
//!
//! 1. A hit reads the old row.
//! 2. A mark changes the row, and the update is queued for the client, which does not have the row
//!    yet.
//! 3. The hit is queued behind it, and the near cache keeps the old row for good.

mod checking;
mod client_stream;
mod contents;
mod grouping;
mod holdings;
mod interest;
mod journal;
mod memory;
mod near;
mod pending;
mod redefinitions;
mod results;
mod validity;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rowhouse_footprint::Results;
use rowhouse_origin::Lookup;
use rowhouse_proto::pb;
use rowhouse_sql::Restriction;
use rowhouse_store::Store;
use rowhouse_store::groups::Groups;
use rowhouse_types::clock::Time;
use rowhouse_types::resolution::DEFINITIONS;
use rowhouse_types::{
    Change, Dialect, Position, Result, Row, Schema, TableName, error, invariant, planted,
};
use tokio::sync::{Notify, watch};

use self::holdings::Holdings;
use self::journal::Journal;
use self::memory::Savings;
use self::near::NearCaches;
use self::pending::PendingLoads;
use self::redefinitions::Redefinitions;
use crate::rpc::marks::{CachedTable, Mark};

pub(crate) use self::client_stream::ClientStream;
pub(crate) use self::contents::Walk;
pub(crate) use self::journal::Step;
pub(crate) use self::memory::Usage;
pub(crate) use self::pending::{NearFill, Purpose};
pub(crate) use self::redefinitions::Reliance;
pub(crate) use self::results::{Answer, KeptResult};
pub(crate) use self::validity::Versions;

pub(crate) struct Holder {
    state: RwLock<State>,
    /// Locked after `state`, and before any client.
    near: Mutex<NearCaches>,
    pub holdings: Holdings,
    /// Ticks when a mark has been applied or a load given up.
    pub changed: watch::Sender<()>,
    /// Wakes the link to the feed when a near cache has stopped holding a mark back.
    pub near_applied: Notify,
    /// Wakes the fill daemon.
    pub groups_changed: Notify,
}

struct State {
    store: Store,
    groups: Groups<Restriction>,
    results: Results<Answer>,
    dialect: Dialect,
    /// For the store, the groups and the results together.
    budget_bytes: usize,
    savings: Savings,
    /// The number of the latest feed that has been heard.
    feed: u64,
    tables: BTreeMap<TableName, CachedTable>,
    redefinitions: Redefinitions,
    loads: PendingLoads,
    /// Has a lock of its own, so that the saver needs only the read lock.
    journal: Mutex<Journal>,
    /// Set once the holder has *retired*, which is to stop holding anything for good. It is the
    /// serial of the update that told its near caches to drop their sets.
    retired_at: Option<u64>,
}

/// Which of this node's requests a mark answers, and when the lease that comes with it ends.
pub(crate) struct FreshFor {
    /// The number of the last request that it answers, or zero.
    pub request: u64,
    pub lease_end: Option<Time>,
}

/// A load whose result may be kept. Dropping it gives the load up.
pub(crate) struct LoadGuard<'a> {
    holder: &'a Holder,
    id: Option<u64>,
}

impl Holder {
    pub fn new(budget_bytes: usize, dialect: Dialect) -> Self {
        let (feed, tables, savings, loads, journal, retired_at, near, changed, near_applied) =
            Default::default();
        let state = RwLock::new(State {
            store: Store::new(budget_bytes),
            groups: Groups::default(),
            results: Results::new(budget_bytes, RandomState::new().hash_one(())),
            dialect,
            budget_bytes,
            savings,
            feed,
            tables,
            redefinitions: Redefinitions::default(),
            loads,
            journal,
            retired_at,
        });
        let (holdings, groups_changed) = Default::default();
        Self { state, near, holdings, changed, near_applied, groups_changed }
    }

    pub fn position(&self) -> Position {
        self.state.read().store.position()
    }

    pub fn is_leased(&self) -> bool {
        let state = self.state.read();
        state.store.is_leased(Time::now()) && state.retired_at.is_none()
    }

    /// Whether it keeps sets of this version of a table.
    pub fn has(&self, table: &CachedTable) -> bool {
        self.state.read().tables.get(&table.schema.name).is_some_and(|t| t.version == table.version)
    }

    /// The version of a table that it keeps sets of.
    pub fn version(&self, name: &TableName) -> Option<u64> {
        self.state.read().usable_table(name).map(|table| table.version)
    }

    pub fn set_count(&self) -> usize {
        self.state.read().store.tables().map(rowhouse_store::Table::set_count).sum()
    }

    /// A table's schema, if the table is adopted and the holder has a lease. Only then can its sets
    /// be kept.
    pub fn schema(&self, name: &TableName) -> Option<Arc<Schema>> {
        self.state.read().usable(name).cloned()
    }

    /// Answers a read from memory, if every set is held under exactly the table name and the key
    /// bytes in the request. Other ways of writing the same key go through `read::Misses`, which
    /// normalises them.
    #[inline]
    pub fn answer(&self, client: &ClientStream, id: u64, request: &pb::ReadRequest) -> bool {
        let state = self.state.read();
        let (store, now) = (&state.store, Time::now());
        let is_current =
            request.at_least.is_none_or(|position| store.position() >= position.into());
        is_current
            && store.is_leased(now)
            && store
                .table(&request.table)
                .is_some_and(|table| client.answer(id, request, table, store.position(), now))
    }

    /// Replies with those of the rows that are held, and returns how many they were.
    pub fn read_batch(&self, client: &ClientStream, id: u64, request: &pb::PeekRequest) -> u64 {
        let state = self.state.read();
        let (store, now) = (&state.store, Time::now());
        client.read_batch(
            id,
            request,
            store.table(&request.table).filter(|_| store.is_leased(now)),
            now,
        )
    }

    /// Whether a read that is not answered now will be in a moment, with no load of its own.
    pub fn will_answer(&self, lookup: &Lookup, at_least: Option<pb::Position>) -> bool {
        let state = self.state.read();
        let name = &lookup.schema.name;
        let table =
            state.store.table(name.as_str()).filter(|_| state.usable(name) == Some(&lookup.schema));
        let Some(table) = table else { return false };
        let is_coming = |key| state.loads.includes(lookup, key);
        let is_held = |key: &rowhouse_types::Key| {
            table.set(&lookup.columns, key.as_bytes(), Time::now()).is_some()
        };
        let is_behind = at_least.is_some_and(|position| state.store.position() < position.into());
        lookup.keys.iter().all(|key| is_held(key) || is_coming(key))
            && (is_behind || lookup.keys.iter().any(is_coming))
    }

    /// Starts noting the changes that a load, which has yet to begin, may or may not see.
    pub fn begin_load(&self, lookup: &Arc<Lookup>, purpose: Purpose) -> LoadGuard<'_> {
        let mut state = self.state.write();
        let can_keep =
            state.usable(&lookup.schema.name) == Some(&lookup.schema) && state.serves(&purpose);
        if can_keep {
            self.holdings.add(&lookup.schema.name);
        }
        let expires =
            state.tables.get(&lookup.schema.name).and_then(|table| Some(Time::now() + table.ttl?));
        LoadGuard {
            holder: self,
            id: can_keep.then(|| state.loads.begin(lookup.clone(), purpose, expires)).flatten(),
        }
    }

    /// Moves to a mark, keeps the loads that it covers, and takes its lease. Returns the
    /// serial by which [`Holder::settled`] knows it.
    pub fn apply(&self, mark: &Mark, fresh_for: FreshFor) -> Result<u64> {
        let mut state = self.state.write();
        if mark.feed < state.feed {
            return Err(error!(Unavailable, "a later feed has started"));
        }
        state.feed = mark.feed;
        invariant!(
            fresh_for.lease_end.is_none() || fresh_for.request > 0,
            "a lease has come with a mark that is fresh for no request"
        );
        invariant!(mark.changes.is_some(), "a mark has come without the changes that were missed");
        let tables = mark.tables.as_deref().filter(|_| state.retired_at.is_none());
        let definitions = state.definitions();
        let dropped = tables.map_or_else(Vec::new, |tables| state.redefine(tables));
        let (redefined, of_rows): (Vec<_>, Vec<_>) =
            mark.changes.iter().flatten().partition(|c| c.table.as_str() == DEFINITIONS);
        state.follow_definitions(definitions, &redefined);
        dropped.iter().for_each(|table| self.holdings.remove(table));

        // A new feed starts from its checkpoint, which this holder is usually past.
        let before = state.store.position();
        let new = of_rows.into_iter().filter(|c| mark.position.at(c.offset) > before);
        let changes: Vec<(&TableName, &[Change])> =
            new.map(|c| (&c.table, &c.changes[..])).collect();
        state.advance_groups(before.max(mark.position), &changes);
        state.advance_results(before.max(mark.position), &changes);
        let State { store, groups, loads, journal, .. } = &mut *state;
        for (name, changes) in &changes {
            // The journal may still have sets that have all been evicted since.
            let is_empty = store.table(name.as_str()).is_none_or(|table| table.set_count() == 0)
                && !groups.has(name);
            journal.get_mut().push(|| {
                Step::Changes(
                    (*name).clone(),
                    if is_empty { vec![Change::Reset] } else { changes.to_vec() },
                )
            });
        }
        store.advance(before.max(mark.position), changes.iter().map(|(t, c)| (t.as_str(), *c)));
        loads.note(&changes);

        let serial = self.near.lock().update(store, &dropped, &changes);
        let (kept, others) = loads.keep_covered(fresh_for.request, store);
        if let Some(lease_end) = fresh_for.lease_end {
            store.renew(lease_end);
        }
        kept.into_iter().for_each(|slice| state.journal_keep(slice));
        let mut fills = Vec::new();
        for (purpose, slice) in others {
            match purpose {
                Purpose::Check(verdicts) => drop(verdicts.send(state.compare(slice))),
                fill => fills.push((fill, slice)),
            }
        }
        state.take_in(fills);
        state.share_memory();
        if state.groups.has_unsettled() {
            self.groups_changed.notify_one();
        }
        drop(state);
        self.changed.send_replace(());
        Ok(serial)
    }

    /// Gives up the lease, and has the near caches give up theirs. The sets stay, for when there is
    /// a lease again. Returns a serial, as [`Holder::apply`] does.
    pub fn recall(&self) -> u64 {
        let store = &mut self.state.write().store;
        if !planted!(SkipRecall) {
            store.end_lease(Time::now());
        }
        self.near.lock().recall(store.position())
    }

    /// The serial of the last mark that every near cache has applied or outlived. With it comes the
    /// time at which the next lease that holds it back will expire, if there is one.
    pub fn settled(&self) -> (u64, Option<Time>) {
        self.near.lock().settled()
    }

    /// Starts telling a client of changes to the sets that it keeps.
    pub fn attach(&self, client: Arc<ClientStream>) {
        self.near.lock().attach(client);
    }

    /// Grants a client what is left of this node's own lease, so that it never outlasts that.
    pub fn renew(&self, client: &ClientStream, id: u64, mut renewal: pb::Renewal) {
        let state = self.state.read();
        let lease_end = state.store.lease_end();
        self.near.lock().grants.grant(client.id, lease_end);
        renewal.through = Some(state.store.position().into());
        client.renew(id, renewal, lease_end);
    }

    /// Records that a near cache has applied the updates up to `serial`.
    pub fn note_applied(&self, client: &ClientStream, serial: u64) {
        self.near.lock().grants.applied(&client.id, serial);
        self.near_applied.notify_one();
    }

    /// Records that a near cache has stopped answering for good.
    pub fn release(&self, client: &ClientStream) {
        self.near.lock().grants.release(&client.id);
        self.near_applied.notify_one();
    }
}

impl State {
    /// The schema of a table whose sets it may answer from.
    fn usable(&self, name: &TableName) -> Option<&Arc<Schema>> {
        self.usable_table(name).map(|table| &table.schema).filter(|schema| !schema.is_keyless())
    }

    fn usable_table(&self, name: &TableName) -> Option<&CachedTable> {
        let table = self.tables.get(name)?;
        let usable =
            self.store.is_leased(Time::now()) && self.store.position().offset >= table.since;
        usable.then_some(table)
    }

    /// Makes the tables those of a mark, and returns the ones whose sets were dropped.
    fn redefine(&mut self, tables: &[CachedTable]) -> Vec<TableName> {
        self.journal.get_mut().push(|| Step::Tables(tables.to_vec()));
        let old = std::mem::take(&mut self.tables);
        self.tables =
            tables.iter().map(|table| (table.schema.name.clone(), table.clone())).collect();
        let is_in = |table: &CachedTable, tables: &BTreeMap<TableName, CachedTable>| {
            tables.get(&table.schema.name).is_some_and(|other| other.version == table.version)
        };
        let dropped = old.values().filter(|table| !is_in(table, &self.tables));
        let dropped: Vec<_> = dropped.map(|table| table.schema.name.clone()).collect();
        for name in &dropped {
            self.store.undefine(name.as_str());
            self.results.forget(name);
            self.loads.give_up_table(name);
        }
        let added: Vec<_> = tables.iter().filter(|table| !is_in(table, &old)).collect();
        added.iter().for_each(|table| self.store.define(table.schema.clone()));
        let (designs, mut changed) =
            (self.groups.designs().clone(), added.iter().map(|it| &it.schema.name).chain(&dropped));
        if changed.any(|name| designs.values().any(|design| design.tables.contains_key(name))) {
            self.regroup(designs);
        }
        dropped
    }
}

impl LoadGuard<'_> {
    /// Hands over the result. `request_mark` must ask the feed for a fresh mark, and return that
    /// request's number. The result is kept when that mark has been applied.
    pub fn finish(
        mut self,
        sets: Vec<Option<Vec<Row>>>,
        near_fills: Vec<NearFill>,
        request_mark: impl FnOnce() -> u64,
    ) {
        if let Some(id) = self.id
            && self.holder.state.write().loads.finish(id, sets, near_fills, request_mark)
        {
            self.id = None;
        }
    }
}

impl Drop for LoadGuard<'_> {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.holder.state.write().loads.give_up(id);
            self.holder.changed.send_replace(());
        }
    }
}
