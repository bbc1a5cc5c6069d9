//! Writes the feed's changes into the table logs, and then moves the catalog's checkpoint.
//!
//! A log that cannot take its changes in time goes without them. Its next append shows the gap,
//! and a node that needed them resets the table.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rowhouse_proto::{Change, Cursor, Position, Result, TableChanges, TableName};
use rowhouse_raft::catalog::FeedCommand;
use rowhouse_raft::{Append, Commit};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::Feed;

/// Appends are this far apart at least, so that a busy table's commits share an entry.
const APPEND_PERIOD: Duration = Duration::from_millis(25);
const APPEND_WAIT: Duration = Duration::from_secs(4);
const CHECKPOINT_PERIOD: Duration = Duration::from_secs(1);

/// Past this size, the changes that are waiting for one log become a reset.
const WAITING_BYTES_MAX: usize = 4 << 20;

pub(super) struct Scribe {
    state: Mutex<State>,
    wake: Notify,
}

struct State {
    tables: BTreeMap<TableName, Tail>,
    /// Where the last mark was.
    cursor: Cursor,
    /// The catalog's cursor.
    checkpoint: Cursor,
}

/// The end of one table's changes.
struct Tail {
    version: u64,
    /// The offset of the last change before those that are waiting.
    previous: u64,
    waiting: Vec<(u64, Vec<Change>)>,
    waiting_bytes: usize,
}

impl Tail {
    fn last(&self) -> u64 {
        self.waiting.last().map_or(self.previous, |(offset, _)| *offset)
    }
}

impl Scribe {
    pub fn new(cursor: Cursor) -> Self {
        let state = State { tables: BTreeMap::new(), checkpoint: cursor.clone(), cursor };
        Self { state: Mutex::new(state), wake: Notify::new() }
    }

    /// The offset of a table's last change. For a version that is new here, that is `recorded`.
    pub fn follow(&self, name: &TableName, version: u64, recorded: u64) -> u64 {
        let tables = &mut self.state.lock().tables;
        if tables.get(name).is_none_or(|tail| tail.version != version) {
            let tail = Tail { version, previous: recorded, waiting: Vec::new(), waiting_bytes: 0 };
            tables.insert(name.clone(), tail);
        }
        tables[name].last()
    }

    /// Takes the changes of a mark that ends at `cursor`.
    pub fn note(&self, changes: &[TableChanges], cursor: Cursor) {
        let mut state = self.state.lock();
        state.cursor = cursor;
        for commit in changes {
            let Some(tail) = state.tables.get_mut(&commit.table) else { continue };
            tail.waiting_bytes += commit.size();
            tail.waiting.push((commit.offset, commit.changes.clone()));
            if tail.waiting_bytes > WAITING_BYTES_MAX {
                (tail.waiting, tail.waiting_bytes) =
                    (vec![(commit.offset, vec![Change::Reset])], 0);
            }
            self.wake.notify_one();
        }
    }

    /// The offset up to which the origin may forget.
    pub fn checkpoint(&self) -> u64 {
        self.state.lock().checkpoint.offset
    }

    /// `start` is where the stream was opened.
    pub async fn run(&self, feed: &Feed, start: Position) -> Result<Infallible> {
        let (mut lasts, mut checkpointed) = (BTreeMap::new(), Instant::now());
        loop {
            drop(timeout(CHECKPOINT_PERIOD, self.wake.notified()).await);
            let (cursor, appends) = self.take(start);
            for (name, append) in &appends {
                lasts
                    .extend(append.commits.last().map(|last| (name.clone(), last.position.offset)));
            }
            join_all(appends.into_iter().map(|(name, append)| write(feed, name, append))).await;
            if cursor != self.state.lock().checkpoint && checkpointed.elapsed() >= CHECKPOINT_PERIOD
            {
                let lasts = std::mem::take(&mut lasts).into_iter().collect();
                feed.record(FeedCommand::Checkpoint(cursor.clone(), lasts)).await?;
                (self.state.lock().checkpoint, checkpointed) = (cursor, Instant::now());
            }
            sleep(APPEND_PERIOD).await;
        }
    }

    fn take(&self, epoch: Position) -> (Cursor, Vec<(TableName, Append)>) {
        let mut state = self.state.lock();
        let busy = state.tables.iter_mut().filter(|(_, tail)| !tail.waiting.is_empty());
        let appends = busy.map(|(name, tail)| {
            let previous = epoch.at(tail.previous);
            (tail.previous, tail.waiting_bytes) = (tail.last(), 0);
            let commit = |(offset, changes)| Commit { position: epoch.at(offset), changes };
            (
                name.clone(),
                Append { previous, commits: tail.waiting.drain(..).map(commit).collect() },
            )
        });
        let appends = appends.collect();
        (state.cursor.clone(), appends)
    }
}

async fn write(feed: &Feed, name: TableName, append: Append) {
    let groups = &feed.context.groups;
    let Some(route) = groups.catalog().state().tables.get(&name).map(|table| table.route()) else {
        return;
    };
    if let Err(error) = groups.append(&route, append, Instant::now() + APPEND_WAIT).await {
        tracing::warn!(table = %name, %error, "its log goes without some changes");
    }
}
