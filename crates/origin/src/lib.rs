//! The origin seam: how Rowhouse reads a database, writes it and follows its changes.
//!
//! This crate is internal. PostgreSQL and SQLite implement [`Origin`] here, and the simulator
//! has a third; all pass the `conformance` suite. The rest of Rowhouse relies on three things:
//!
//! - A [`Batch`] ends between transactions, and every load that starts later sees all of it.
//! - A fresh batch covers every commit that any earlier load could have seen.
//! - A change that the stream cannot report makes its table [`Batch::outdated`], in the first
//!   batch that could otherwise hide it.

mod address;
mod checks;
mod collector;
mod conflicts;
#[cfg(feature = "conformance")]
pub mod conformance;
mod meter;
mod pool;
mod postgres;
mod sqlite;
mod statement;
mod stream;
mod visibility;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rowhouse_pgconn::{Handshake, Session};
use rowhouse_proto::pb::Finding;
use rowhouse_types::objects::{ObjectIds, Objects};
use rowhouse_types::resolution::{Names, Resolution};
use rowhouse_types::scope::Scope;
use rowhouse_types::selection::SelectionLoad;
use rowhouse_types::{
    Adoption, ClusterId, Column, ColumnName, Columns, CommitId, ConnectionId, Cursor, Declared,
    Dialect, Error, Key, Result, Row, Schema, TableName, Value, Xid, error, limits,
};

use tokio::sync::mpsc;

pub use self::conflicts::retry_conflicts;
pub use address::Address;
pub use checks::{Checks, QuickCheck};
pub use meter::OwnLoad;
#[cfg(feature = "fuzzing")]
pub use postgres::fuzzing::decode_pgoutput;
pub use rowhouse_types::Action;
pub use statement::placeholders;
pub use stream::{Batch, ChangeStream, Coverage, Followed, Opened, Redefinition, Writers};
pub use visibility::is_visible;

/// How long a commit's receipt is kept. A client resolves a commit well within this.
const RECEIPT_LIFE: Duration = Duration::from_secs(600);

/// No more foreign keys than this are listed.
const FOREIGN_KEYS_MAX: usize = 2000;
/// A larger set is never cached, and must be scanned.
const SET_BYTES_MAX: usize = 8 << 20;
const SCAN_PAGE_BYTES: usize = 512 << 10;

/// A database that Rowhouse caches.
#[async_trait]
pub trait Origin: Send + Sync + 'static {
    /// Opens a new connection. The error is `Unavailable` only if waiting could mend it.
    async fn reach(&self) -> Result<()> {
        Ok(())
    }

    /// Checks that the database can serve as an origin, and says who caches it.
    async fn inspect(&self) -> Result<Standing>;

    /// Every problem that can be seen from the database, each with its remedy. Tables outside the scope
    /// have none.
    async fn examine(&self, _: &Scope) -> Result<Vec<Finding>> {
        Ok(self.inspect().await.err().into_iter().map(Into::into).collect())
    }

    /// How much of its log the database keeps for the change stream, if it keeps a log for it.
    async fn retained_bytes(&self) -> Result<Option<u64>> {
        Ok(None)
    }

    /// What it has been asked since it was opened, apart from writes.
    fn own_load(&self) -> OwnLoad {
        OwnLoad::default()
    }

    /// Installs what Rowhouse needs and records the claim, unless another cluster has one and
    /// `take_over` is false. Returns the claim that was there before, which stays if [`Claim::over`]
    /// says so.
    async fn claim(&self, claim: Claim, take_over: bool) -> Result<Option<Claim>>;

    /// Brings what an earlier release has installed up to date. That release can then no longer use it.
    async fn upgrade(&self) -> Result<()> {
        Ok(())
    }

    /// Whether anything of Rowhouse's is in the database.
    async fn is_installed(&self) -> Result<bool>;

    /// Whether the database can tell that someone is reading its change stream.
    async fn is_followed(&self) -> Result<bool> {
        Ok(false)
    }

    /// Removes all that Rowhouse put in the database.
    async fn uninstall(&self) -> Result<()>;

    /// A table's shape at this moment.
    async fn describe(&self, table: &TableName) -> Result<Schema>;

    /// The columns of a declared loader's rows at this moment.
    async fn describe_declared(&self, declared: &Declared) -> Result<Vec<Column>>;

    /// Up to `limit` of the distinct values of `columns`, in the origin's order, from just after
    /// `after`. None has a NULL.
    async fn keys(
        &self,
        schema: &Arc<Schema>,
        columns: &[u16],
        after: Option<&Row>,
        limit: usize,
    ) -> Result<Vec<Row>>;

    /// For each key, the rows whose `columns` equal it, all from one snapshot.
    async fn load(&self, lookup: &Lookup) -> Result<Vec<Vec<Row>>>;

    /// Sends the rows of the one set in `lookup` in pages, from one snapshot, however many they
    /// are. It stops early if nobody is receiving.
    async fn scan(&self, lookup: &Lookup, pages: mpsc::Sender<Vec<Row>>) -> Result<()>;

    /// The SQL dialect whose rules its queries follow.
    fn dialect(&self) -> Dialect;

    /// Runs a `SELECT` that Rowhouse has parsed whole, and so can only read the tables that it names.
    /// A table with no schema is in the default one.
    async fn query(&self, sql: &str, parameters: &Row) -> Result<Vec<Row>>;

    /// The foreign keys of one column among the users' tables.
    async fn foreign_keys(&self) -> Result<Vec<ForeignKey>>;

    /// How many rows a table has.
    async fn count(&self, schema: &Arc<Schema>) -> Result<u64>;

    /// Whether writes to a table do in a [`Begin::Batch`] just what each would do by itself.
    async fn takes_batches(&self, _table: &TableName) -> Result<bool> {
        Ok(false)
    }

    /// For each of these tables, the others that hold its rows too.
    async fn aliases(&self, tables: &[TableName]) -> Result<Vec<Vec<Alias>>> {
        Ok(vec![Vec::new(); tables.len()])
    }

    /// A connection for one transaction.
    async fn writer(&self) -> Result<Box<dyn Writer>>;

    /// Returns once a writer's connection can no longer commit anything that it has begun.
    async fn end_connection(&self, connection: &ConnectionId) -> Result<()>;

    /// Does as [`Origin::end_connection`] for every writer that any node has now.
    async fn end_every_writer(&self) -> Result<()>;

    /// Decides a commit for good: returns the rows that it removed if it was applied, and
    /// otherwise makes sure that it never will be. The error is `OutcomeUnknown` if it never will be,
    /// but may have been.
    async fn resolve(&self, commit: CommitId) -> Result<Option<u64>>;

    /// Deletes the receipts of commits that are too old to be resolved.
    async fn expire_receipts(&self) -> Result<()>;

    /// Puts a change in the stream that drops copies of one row, or of the whole table.
    async fn invalidate(&self, schema: &Schema, key: Option<&Key>) -> Result<()>;

    /// Starts streaming a table's changes, or says why it cannot be cached.
    async fn adopt(&self, table: &TableName) -> Result<Adoption>;

    /// Fails if adopting a table would stream rows that the scope excludes under another name.
    async fn check_relatives(&self, _: &TableName, _: &Scope) -> Result<()> {
        Ok(())
    }

    /// Stops streaming the tables that the scope leaves out.
    async fn withdraw(&self, _: &Scope) -> Result<()> {
        Ok(())
    }

    /// Adopts a table that has a loader. Only its invalidations are streamed.
    async fn adopt_unstreamed(&self, schema: Schema) -> Result<Adoption>;

    /// Opens the change stream, ending any other reader's. It goes on from `resume` if it can.
    async fn stream(&self, cluster: ClusterId, resume: Option<&Cursor>) -> Result<Opened>;

    /// What the SQL port needs, if this origin speaks PostgreSQL's wire protocol.
    fn wire(self: Arc<Self>) -> Option<Arc<dyn Wire>> {
        None
    }
}

/// An origin that the SQL port can pass statements on to.
#[async_trait]
pub trait Wire: Send + Sync + 'static {
    /// The name of the database that is cached.
    fn database(&self) -> &str;

    /// Sends a client's whole startup message on a new connection, and waits for the answer. The node's
    /// own certificate is offered only if `may_identify`.
    async fn dial(&self, startup: &[u8], may_identify: bool) -> Result<Handshake>;

    /// Opens a session of the node's own role, with that role's own settings.
    async fn log_in(&self) -> Result<Session> {
        Err(error!(Invalid, "this origin has no sessions but those of the SQL port's clients"))
    }

    /// Passes on a client's whole cancel request.
    async fn cancel(&self, request: &[u8]) -> Result<()>;

    /// Whether it can adopt the definitions, and so resolve names.
    fn has_definitions(&self) -> bool {
        true
    }

    /// What some names mean to a role with a search path.
    async fn resolve_names(
        &self,
        role: &str,
        search_path: &[String],
        names: &Names,
    ) -> Result<Resolution>;

    /// What the system catalogs say of the objects in a query's tree.
    async fn look_up(&self, ids: &ObjectIds) -> Result<Objects>;

    /// The rows of some selections, all from one snapshot and in no order.
    async fn load_selections(&self, load: &SelectionLoad) -> Result<Vec<Row>>;

    /// The origin's time, in microseconds since 2000.
    async fn clock(&self) -> Result<i64>;

    /// What the SQL port may take for granted in any session, until the definitions change.
    async fn session_rules(&self) -> Result<SessionRules>;

    /// Whether queries, inserts, updates and deletes that have only these words in them can change
    /// nothing that any holder may keep. It errs toward false.
    async fn is_beyond_caches(&self, words: &[String]) -> Result<bool>;
}

/// One connection, and one transaction on it. Dropping it rolls back what is not committed.
#[async_trait]
pub trait Writer: Send {
    /// The name by which [`Origin::end_connection`] knows this.
    fn connection(&self) -> ConnectionId;

    /// Starts the transaction.
    async fn begin(&mut self, kind: Begin) -> Result<()>;

    /// Starts a transaction with these writes, and returns how many rows each matched.
    async fn begin_with(&mut self, kind: Begin, writes: &[&Write]) -> Result<Vec<u64>> {
        self.begin(kind).await?;
        let mut counts = Vec::new();
        for write in writes {
            match self.write(write, false).await? {
                Written::Rows(count) => counts.push(count),
                Written::TooEarly(refusal) => return Err(refusal),
            }
        }
        Ok(counts)
    }

    /// As [`Origin::load`], within the transaction. In one that writes, nobody else can change the
    /// rows of a stored table that it finds until the transaction ends.
    async fn read(&mut self, lookup: &Lookup) -> Result<Vec<Vec<Row>>>;

    /// Applies one write. With `may_wait`, one that breaks a foreign key is undone and the
    /// transaction goes on. After an error it must be rolled back.
    async fn write(&mut self, write: &Write, may_wait: bool) -> Result<Written>;

    /// As [`Origin::invalidate`], within the transaction.
    async fn invalidate(&mut self, schema: &Schema, key: Option<&Key>) -> Result<()>;

    /// As [`Origin::aliases`], within the transaction. No table that it has read or written can gain
    /// an alias until it ends.
    async fn aliases(&mut self, tables: &[TableName]) -> Result<Vec<Vec<Alias>>> {
        Ok(vec![Vec::new(); tables.len()])
    }

    /// Commits, with receipts for [`Origin::resolve`]. The error is `OutcomeUnknown` if the
    /// commit may have happened, or if one of the ids has been decided before.
    ///
    /// It returns the transaction's id if that is sure to be in [`Batch::xids`] without delay. In
    /// any case, a batch that covers [`Coverage::Rows`] has all that the transaction did.
    async fn commit(&mut self, receipts: &[Receipt]) -> Result<Option<Xid>>;

    /// Makes one write and commits it in a single step, as a [`Begin::Batch`] by itself would be,
    /// and returns how many rows it matched. An update that matches none leaves no receipt. It is
    /// `None` if this origin has no such step, and otherwise fails as [`Writer::commit`] does.
    async fn commit_alone(&mut self, _: &Write, _: CommitId) -> Option<Result<(u64, Option<Xid>)>> {
        None
    }

    /// Undoes the transaction, if one is open.
    async fn rollback(&mut self) -> Result<()>;
}

/// What holds for all of an origin's sessions.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SessionRules {
    /// Whether every role may call the functions with which the SQL port tags a transaction, and no
    /// deferred trigger asks for the text of the statement, which a tag would hide from it.
    pub allows_tags: bool,
    /// Whether sessions that log in alike start with the same settings. A login trigger could give
    /// each its own.
    pub starts_alike: bool,
    /// Whether no function is seen to deallocate prepared statements.
    pub keeps_statements: bool,
    /// Whether some role may not run `DO`.
    pub lacks_plpgsql: bool,
}

/// What [`Origin::inspect`] found.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Standing {
    /// The same for two nodes only if they reach the same running database, not a copy of it.
    pub identity: String,
    /// The cluster that caches the database.
    pub claim: Option<Claim>,
}

/// A foreign key, with roughly how many rows each of its tables has.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct ForeignKey {
    pub child: ColumnName,
    pub child_rows: u64,
    pub parent: ColumnName,
    pub parent_rows: u64,
}

/// A table through which another's rows can be reached, as a partition's are through its parent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Alias {
    /// The table.
    pub table: TableName,
    /// Whether a row has the same key there.
    pub has_same_key: bool,
}

/// A cluster's record in its origin.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Claim {
    /// The cluster.
    pub cluster: ClusterId,
    /// How long its leases may last, and so how long a cluster that takes over must wait.
    pub max_staleness: Duration,
    /// Rises with each change of that, from zero.
    pub revision: u64,
}

impl Claim {
    /// The claim that stands when this one is made. A cluster's never goes back to an earlier revision.
    #[must_use]
    pub fn over(self, before: Option<Self>) -> Self {
        before
            .filter(|it| it.cluster == self.cluster && it.revision > self.revision)
            .unwrap_or(self)
    }
}

/// Some sets of one table.
#[derive(Debug, Clone)]
pub struct Lookup {
    /// The table.
    pub schema: Arc<Schema>,
    /// The columns that name the sets. With none, the one set is the whole table.
    pub columns: Columns,
    /// For each set, its values in those columns.
    pub keys: Vec<Key>,
}

impl Lookup {
    /// Adds a row to the bytes of a load, and fails once it is too large to be one.
    fn count(&self, bytes: usize, row: &Row) -> Result<usize> {
        match limits::count_reply(bytes, row)? {
            bytes if bytes <= SET_BYTES_MAX || self.columns == self.schema.key => Ok(bytes),
            _ => Err(error!(
                TooLarge,
                "a set of {} is over {} MiB; filter by more columns",
                self.schema.name,
                SET_BYTES_MAX >> 20
            )),
        }
    }
}

/// Gathers a scan's rows into pages.
#[derive(Default)]
struct Pager(Vec<Row>, usize);

impl Pager {
    /// Returns the page if this fills it.
    fn push(&mut self, row: Row) -> Option<Vec<Row>> {
        self.1 += row.size();
        self.0.push(row);
        (self.1 >= SCAN_PAGE_BYTES).then(|| std::mem::take(self).0)
    }
}

/// A kind of transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Begin {
    /// The transaction only reads, and all from one snapshot.
    Snapshot,
    /// The transaction may write. Each statement sees what had been committed when it began.
    Write,
    /// The transaction is a write batch. It is like `Write`, but each write is a commit of its own
    /// that can be tried again by itself. So each must meet every constraint without the later
    /// ones, and should not wait long for a lock.
    Batch,
}

/// The origin's record that a commit was applied.
#[derive(Debug, Clone, Copy)]
pub struct Receipt {
    /// The commit.
    pub commit: CommitId,
    /// How many rows it removed.
    pub removed: u64,
}

/// What became of a [`Write`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Written {
    /// It matched this many rows.
    Rows(u64),
    /// A foreign key refused it. It may succeed once other writes have been made.
    TooEarly(Error),
}

/// One statement of a transaction, already checked against its table's schema.
#[derive(Debug, Clone)]
pub struct Write {
    /// The table.
    pub schema: Arc<Schema>,
    /// What to do.
    pub action: Action,
    /// The columns that are given. A put and an update give the whole key.
    pub columns: Columns,
    /// A value for each of them.
    pub values: Vec<Value>,
}

/// Fails unless `recorded` is the claim of `cluster`.
pub fn check_claim(recorded: Option<ClusterId>, cluster: ClusterId) -> Result<()> {
    match recorded {
        Some(recorded) if recorded == cluster => Ok(()),
        Some(other) => Err(claimed_by(other)),
        None => Err(error!(Unavailable, "the origin no longer records which cluster caches it")),
    }
}

/// The error for an origin that another cluster caches.
pub fn claimed_by(other: ClusterId) -> Error {
    error!(
        Denied,
        "another Rowhouse cluster ({other}) caches this origin; join that cluster with --join, or, \
         if it is gone for good, start a new one with --take-over"
    )
}

/// Reads the claim as both real origins store it. `newest` is the last format that is known.
fn stored_claim(
    format: i32,
    newest: i32,
    cluster: i64,
    max_staleness_ms: i64,
    revision: i64,
) -> Result<Claim> {
    if !(1..=newest).contains(&format) {
        return Err(error!(
            Invalid,
            "the origin holds Rowhouse's tables in format {format}, but this release reads up to \
             format {newest}; run a newer release"
        ));
    }
    let max_staleness = Duration::from_millis(max_staleness_ms as u64);
    Ok(Claim { cluster: ClusterId(cluster as u64), max_staleness, revision: revision as u64 })
}
