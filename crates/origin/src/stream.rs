//! The change stream, as the feed sees that of any origin.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use rowhouse_types::resolution::NameHash;
use rowhouse_types::{Adoption, Cursor, Result, TableChanges, TableName, Xid};
use serde::{Deserialize, Serialize};

/// The committed changes of adopted tables, in order. After an error it must be opened anew.
#[async_trait]
pub trait ChangeStream: Send {
    /// Waits until there may be something to read. It is safe to cancel.
    async fn ready(&mut self) -> Result<()>;

    /// Reads what has arrived, and waits for whatever else `coverage` asks for, unless the batch
    /// fills up first. It is not safe to cancel.
    async fn read(&mut self, tables: &Followed, coverage: Coverage) -> Result<Batch>;

    /// As [`ChangeStream::read`] for [`Coverage::Arrived`]. It may ask the writers, and not the
    /// origin, whether the batch is visible.
    async fn read_arrived(&mut self, tables: &Followed, _: &dyn Writers) -> Result<Batch> {
        self.read(tables, Coverage::Arrived).await
    }

    /// Lets the origin discard the stream up to `offset`.
    async fn forget(&mut self, offset: u64) -> Result<()>;

    /// Whether this stream gets no commit that is made after another has been opened.
    fn is_exclusive(&self) -> bool;
}

/// Those who write through Rowhouse.
#[async_trait]
pub trait Writers: Sync {
    /// Whether each of these commits has returned to its writer, and so is seen by every new
    /// snapshot. It may wait a moment to hear.
    async fn have_seen(&self, xids: &[Xid]) -> bool;
}

/// The tables whose changes are wanted.
pub type Followed = BTreeMap<TableName, Adoption>;

/// A change stream that has just been opened.
pub struct Opened {
    /// The stream.
    pub stream: Box<dyn ChangeStream>,
    /// Where it starts. If this is not where it was asked to resume, a new epoch must begin.
    pub cursor: Cursor,
}

/// How much of what happened before it was asked for a batch must have. Each includes those before
/// it, and costs the origin more.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Coverage {
    /// The transactions that have arrived, with any definitions that they changed.
    #[default]
    Arrived,
    /// Every commit's changes to the followed tables, in their rows and in their definitions, and
    /// to the roles and their settings.
    Rows,
    /// Every other change of definitions too, such as to a function or a view.
    All,
}

/// Whole transactions from the change stream.
#[derive(Debug, Clone, Default)]
pub struct Batch {
    /// What each transaction did to each table, in commit order.
    pub changes: Vec<TableChanges>,
    /// The ids of its transactions, if the origin has such ids.
    pub xids: Vec<Xid>,
    /// Where the batch ends.
    pub cursor: Cursor,
    /// Whether it has all that was asked for. It never does for [`Coverage::Arrived`].
    pub fresh: bool,
    /// The tables that are no longer as they were adopted. Their changes cannot be trusted.
    pub outdated: Vec<TableName>,
    /// How the definitions have changed, if that does not outdate them whole.
    pub redefinition: Option<Redefinition>,
}

/// A change to the definitions since the last batch that concerns only some names.
#[derive(Debug, Clone)]
pub struct Redefinition {
    /// The names that may now mean something else.
    pub names: BTreeSet<NameHash>,
    /// The fingerprint of the definitions after it.
    pub fingerprint: u64,
}
