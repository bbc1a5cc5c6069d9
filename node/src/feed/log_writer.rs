//! Writes the feed's changes into the table logs, and then moves the catalog's checkpoint.
//!
//! The *checkpoint* is the place in the change stream at which the next feed would resume. The
//! origin may forget whatever is before it.
//!
//! Changes that a log cannot take, because it has no quorum, are offered to it again. The
//! checkpoint does not wait for that, or one broken log would make the origin keep its stream
//! without limit. If the feed dies in between, those changes are lost to the log, which is safe:
//! every append names the change before it, so the next feed's first append shows the gap. A
//! watcher is then told that it has missed changes, and a node that needed them drops the table's
//! rows.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rowhouse_raft::catalog::FeedCommand;
use rowhouse_raft::{Append, Commit};
use rowhouse_types::{
    Change, Cursor, Position, Result, Schema, TableChanges, TableName, cramped, point,
};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::run::FeedRun;

/// Appends are this far apart, so that a busy table's commits share an entry, unless much is
/// waiting.
const APPEND_PERIOD: Duration = Duration::from_millis(100);
const APPEND_WAIT: Duration = Duration::from_secs(2);
const CHECKPOINT_PERIOD: Duration = Duration::from_secs(1);

/// Past this size, the changes that are waiting for one log become a reset.
fn waiting_bytes_max() -> usize {
    cramped!(4 << 20, 2048)
}

pub(super) struct LogWriter {
    /// Where the stream was opened.
    start: Position,
    state: Mutex<State>,
    wake: Notify,
    /// Cuts the pause between appends short.
    hurry: Notify,
}

struct State {
    tables: BTreeMap<TableName, Tail>,
    /// Where the last mark was.
    cursor: Cursor,
    /// The catalog's cursor.
    checkpoint: Cursor,
}

/// The latest changes to one table, which its log does not have yet.
struct Tail {
    schema: Arc<Schema>,
    version: u64,
    /// Whether the log needs an append, if only to be told where its history stands.
    needs_append: bool,
    /// The offset of the last change before those that are waiting.
    previous: u64,
    waiting: Vec<Commit>,
    waiting_bytes: usize,
}

impl Tail {
    fn last(&self) -> u64 {
        self.waiting.last().map_or(self.previous, |commit| commit.position.offset)
    }

    fn push(&mut self, commit: Commit) {
        (self.needs_append, self.waiting_bytes) = (true, self.waiting_bytes + commit.bytes());
        if self.waiting_bytes <= waiting_bytes_max() {
            return self.waiting.push(commit);
        }
        (self.waiting, self.waiting_bytes) =
            (vec![Commit { changes: vec![Change::Reset], ..commit }], 0);
    }
}

impl LogWriter {
    pub fn new(start: Position, cursor: Cursor) -> Self {
        let state = State { tables: BTreeMap::new(), checkpoint: cursor.clone(), cursor };
        Self { start, state: Mutex::new(state), wake: Notify::new(), hurry: Notify::new() }
    }

    /// Starts to follow a version of a table, unless it does already, and returns the offset of the
    /// table's last change. For a version that is new here, that is `recorded`, which the catalog
    /// has.
    pub fn follow(&self, schema: &Arc<Schema>, version: u64, recorded: u64) -> u64 {
        let tables = &mut self.state.lock().tables;
        if tables.get(&schema.name).is_none_or(|tail| tail.version != version) {
            let (schema, previous) = (schema.clone(), recorded);
            let tail = Tail {
                schema,
                version,
                needs_append: true,
                previous,
                waiting: Vec::new(),
                waiting_bytes: 0,
            };
            tables.insert(tail.schema.name.clone(), tail);
            self.wake.notify_one();
        }
        tables[&schema.name].last()
    }

    /// Takes the changes of a mark that ends at `cursor`.
    pub fn note(&self, changes: &[TableChanges], cursor: Cursor) {
        let mut state = self.state.lock();
        state.cursor = cursor;
        for commit in changes {
            let Some(tail) = state.tables.get_mut(&commit.table) else { continue };
            tail.push(Commit {
                position: self.start.at(commit.offset),
                changes: commit.changes.clone(),
            });
            self.wake.notify_one();
            if tail.waiting_bytes > waiting_bytes_max() / 4 {
                self.hurry.notify_one();
            }
        }
    }

    /// The offset up to which the origin may forget.
    pub fn checkpoint(&self) -> u64 {
        self.state.lock().checkpoint.offset
    }

    pub async fn run(&self, feed: &FeedRun) -> Result<Infallible> {
        let (mut lasts, mut checkpointed) = (BTreeMap::new(), Instant::now());
        loop {
            drop(timeout(CHECKPOINT_PERIOD, self.wake.notified()).await);
            let (cursor, appends) = self.take();
            for (_, Append { schema, commits, .. }) in &appends {
                lasts
                    .extend(commits.last().map(|last| (schema.name.clone(), last.position.offset)));
            }
            join_all(
                appends.into_iter().map(|(version, append)| self.write(feed, version, append)),
            )
            .await;
            if cursor != self.state.lock().checkpoint && checkpointed.elapsed() >= CHECKPOINT_PERIOD
            {
                point!(FeedAppended);
                let lasts = std::mem::take(&mut lasts).into_iter().collect();
                feed.record(FeedCommand::Checkpoint(cursor.clone(), lasts)).await?;
                (self.state.lock().checkpoint, checkpointed) = (cursor, Instant::now());
            }
            drop(timeout(APPEND_PERIOD, self.hurry.notified()).await);
        }
    }

    /// The last mark's cursor, and what each log lacks up to it, with its table's version.
    fn take(&self) -> (Cursor, Vec<(u64, Append)>) {
        let mut state = self.state.lock();
        let appends = state.tables.values_mut().filter(|tail| tail.needs_append).map(|tail| {
            let (schema, previous) = (tail.schema.clone(), self.start.at(tail.previous));
            (tail.previous, tail.needs_append, tail.waiting_bytes) = (tail.last(), false, 0);
            (tail.version, Append { schema, previous, commits: std::mem::take(&mut tail.waiting) })
        });
        let appends = appends.collect();
        (state.cursor.clone(), appends)
    }

    async fn write(&self, feed: &FeedRun, version: u64, append: Append) {
        let (raft, name) = (&feed.cluster.raft, &append.schema.name);
        let Some(route) = raft.catalog().state().tables.get(name).map(|table| table.route()) else {
            return;
        };
        let Err(error) = raft.append(&route, append.clone(), Instant::now() + APPEND_WAIT).await
        else {
            return;
        };
        tracing::debug!(table = %name, %error, "its log will be offered the changes again");
        if let Some(tail) =
            self.state.lock().tables.get_mut(name).filter(|tail| tail.version == version)
        {
            let later = std::mem::take(&mut tail.waiting);
            (tail.previous, tail.needs_append, tail.waiting_bytes) =
                (append.previous.offset, true, 0);
            append.commits.into_iter().chain(later).for_each(|commit| tail.push(commit));
            self.wake.notify_one();
        }
    }
}
