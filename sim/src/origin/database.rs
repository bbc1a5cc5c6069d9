//! The simulated origin's rows, locks and transactions, at read-committed isolation.
//!
//! A commit has two steps, as in PostgreSQL. It is *flushed*, which puts it in the stream, and
//! later it is *seen*, which changes the rows and frees its locks.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::task::Poll;
use std::time::Duration;

use rand::{random_range, random_ratio};
use rowhouse_history::{Cells, Commit, Edits, RowId, VIEW_ROW};
use rowhouse_origin::Claim;
use rowhouse_types::{Change, CommitId, Result, TableName, error};

use super::log::Log;
use super::tables::Tables;

/// A transaction's id. Runs start just short of where the low 32 bits wrap around.
pub type Xid = u64;
const FIRST_XID: Xid = (1 << 32) - 50;

/// What is wrong with the origin for the time being.
#[derive(Debug, Clone, Default)]
pub struct Trouble {
    /// It answers nothing.
    pub is_stalled: bool,
    /// It refuses everything.
    pub is_down: bool,
    /// Commits are streamed well before they are seen.
    pub is_seen_late: bool,
    /// The change stream is late by up to this long.
    pub stream_lag: Duration,
    /// Connections break during commits.
    pub loses_replies: bool,
    /// The nodes whose messages are held up, each way.
    pub cut_off: BTreeSet<usize>,
}

#[derive(Default)]
pub struct Database {
    pub trouble: Trouble,
    pub claim: Option<Claim>,
    pub tables: Tables,
    pub log: Log,
    pub published: BTreeSet<TableName>,
    /// Every commit that has changed rows and been seen.
    pub commits: Vec<Commit>,
    pub receipts: BTreeMap<CommitId, Option<u64>>,
    /// The writers' connections, and the transaction on each.
    pub sessions: BTreeMap<u64, Transaction>,
    /// How many of the workload's SQL reads it has run, by their sessions' `application_name`.
    pub runs: BTreeMap<String, u64>,
    unseen: VecDeque<Flushed>,
    locks: BTreeMap<(RowId, Xid), Access>,
    xids: u64,
}

#[derive(Default)]
pub struct Transaction {
    /// Given at its first lock.
    pub xid: Option<Xid>,
    pub edits: Edits,
    /// In a write batch, the edits of each commit.
    pub parts: Option<Vec<Edits>>,
    /// What one that only reads sees.
    pub snapshot: Option<Tables>,
}

struct Flushed {
    xid: Xid,
    seen_at: Duration,
    parts: Vec<Edits>,
    /// An outside writer has none.
    receipts: Vec<CommitId>,
    connection: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    Read,
    Write,
}

impl Database {
    pub fn new_xid(&mut self) -> Xid {
        self.xids += 1;
        FIRST_XID + self.xids - 1
    }

    /// The transactions that have locks or have yet to be seen.
    pub fn running(&self) -> BTreeSet<Xid> {
        let locking = self.locks.keys().map(|(_, xid)| *xid);
        locking.chain(self.unseen.iter().map(|flushed| flushed.xid)).collect()
    }

    /// A snapshot, spelled as PostgreSQL does.
    pub fn snapshot(&self) -> String {
        let (mut running, xmax) = (self.running(), FIRST_XID + self.xids);
        // One whose reads have found no row to lock has an id all the same.
        running.extend(self.sessions.values().filter_map(|transaction| transaction.xid));
        let list: Vec<_> = running.iter().map(Xid::to_string).collect();
        format!("{}:{xmax}:{}", running.first().unwrap_or(&xmax), list.join(","))
    }

    pub fn session(&mut self, connection: u64) -> Result<&mut Transaction> {
        let ended = || error!(Unavailable, "the connection to the origin was ended");
        self.sessions.get_mut(&connection).ok_or_else(ended)
    }

    /// Locks all of the rows, or waits.
    pub fn lock(&mut self, xid: Xid, rows: &[RowId], access: Access) -> Poll<()> {
        let clashes = |((row, holder), held): (&(RowId, Xid), &Access)| {
            *holder != xid && rows.contains(row) && access.max(*held) == Access::Write
        };
        if self.locks.iter().any(clashes) {
            return Poll::Pending;
        }
        for row in rows {
            let held = self.locks.entry((*row, xid)).or_insert(access);
            *held = access.max(*held);
        }
        Poll::Ready(())
    }

    /// Ends a transaction that has not been flushed.
    pub fn abort(&mut self, transaction: Option<Transaction>) {
        if let Some(xid) = transaction.and_then(|transaction| transaction.xid) {
            self.unlock(xid);
        }
    }

    /// Ends a connection, and waits for any commit that it has flushed.
    pub fn close(&mut self, connection: u64) -> Poll<()> {
        let transaction = self.sessions.remove(&connection);
        self.abort(transaction);
        self.wait_for(|flushed| flushed.connection == Some(connection))
    }

    /// Waits while a commit with this id is flushed and not seen.
    pub fn settle(&self, commit: CommitId) -> Poll<()> {
        self.wait_for(|flushed| flushed.receipts.contains(&commit))
    }

    /// Commits a transaction that has locked its rows, given the edits of each commit in it.
    /// Rowhouse's give their connection and ids.
    pub fn flush(&mut self, xid: Xid, parts: Vec<Edits>, by: Option<(u64, Vec<CommitId>)>) {
        let mut edits: Edits = parts.iter().flatten().map(|(row, cells)| (*row, *cells)).collect();
        edits.retain(|row, cells| cells.is_some() || self.tables.get(*row).is_some());
        let changes = edits.iter().map(|(row, cells)| self.tables.change(*row, *cells));
        self.log.append(xid, changes.collect());
        let is_late = self.trouble.is_seen_late && random_ratio(1, 2);
        let lateness = Duration::from_millis(if is_late { random_range(20..400) } else { 0 });
        let (connection, receipts) = by.unzip();
        let receipts = receipts.unwrap_or_default();
        let seen_at = crate::clock::elapsed() + lateness;
        self.unseen.push_back(Flushed { xid, seen_at, parts, receipts, connection });
        self.see_until(crate::clock::elapsed());
    }

    /// Writes a transaction with no rows into the stream, and returns its offset.
    pub fn emit(&mut self, changes: Vec<(TableName, Change)>) -> u64 {
        let xid = self.new_xid();
        self.log.append(xid, changes)
    }

    /// Lets snapshots see the commits that are due, in the order of the stream.
    pub fn see_until(&mut self, time: Duration) {
        while let Some(flushed) = self.unseen.pop_front_if(|flushed| flushed.seen_at <= time) {
            self.unlock(flushed.xid);
            for edits in flushed.parts {
                self.apply(edits, flushed.receipts.len());
            }
        }
    }

    /// Gives every row of a table a new stamp, as `ALTER TABLE ... USING` does: it waits for the
    /// table's locks, and streams nothing.
    pub fn rewrite(&mut self, table: usize) -> Poll<()> {
        if !self.unseen.is_empty() || self.locks.keys().any(|(row, _)| row.table == table) {
            return Poll::Pending;
        }
        let xid = self.new_xid();
        if self.has_signals() {
            self.log.append_signal(xid);
        }
        let offset = self.tables.alter(table) as i64 * 1_000_000;
        let restamp = |cells: Cells| Cells { stamp: cells.stamp % 1_000_000 + offset, ..cells };
        let rows = self.tables.rows(table, &Edits::new()).into_iter();
        self.apply(rows.map(|(row, cells)| (row, Some(restamp(cells)))).collect(), 0);
        Poll::Ready(())
    }

    /// Has the view show another row, as `CREATE OR REPLACE VIEW` does. That streams no change.
    pub fn redefine_view(&mut self) -> Poll<()> {
        if !self.unseen.is_empty() {
            return Poll::Pending;
        }
        let xid = self.new_xid();
        if self.has_signals() {
            self.log.append_signal(xid);
        }
        // No write has a negative stamp.
        let stamp = -(self.tables.redefine_view() as i64);
        self.apply([(VIEW_ROW, Some(Cells { shelf: 0, stamp }))].into(), 0);
        Poll::Ready(())
    }

    /// Half of all clusters have the rights to install the triggers.
    pub fn has_signals(&self) -> bool {
        self.claim.is_some_and(|claim| claim.cluster.0.is_multiple_of(2))
    }

    /// What is flushed survives. Connections and the stream's offsets do not.
    pub fn crash(&mut self) {
        self.see_until(Duration::MAX);
        (self.sessions, self.locks) = Default::default();
        self.log.restart();
    }

    /// `receipts` is how many its transaction has left: none for an outside writer, several for a write batch.
    fn apply(&mut self, mut edits: Edits, receipts: usize) {
        edits.retain(|row, cells| cells.is_some() || self.tables.get(*row).is_some());
        if !edits.is_empty() {
            self.tables.apply(&edits);
            let now = crate::clock::reading();
            let (is_outside, is_batched) = (receipts == 0, receipts > 1);
            self.commits.push(Commit { earliest: now, latest: now, is_outside, is_batched, edits });
        }
    }

    fn unlock(&mut self, xid: Xid) {
        self.locks.retain(|(_, holder), _| *holder != xid);
    }

    fn wait_for(&self, is_awaited: impl Fn(&Flushed) -> bool) -> Poll<()> {
        if self.unseen.iter().any(is_awaited) { Poll::Pending } else { Poll::Ready(()) }
    }
}
