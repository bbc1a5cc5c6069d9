//! What a batch locks.
//!
//! Locking rows costs every batch two rounds of Raft, one to lock and one to unlock. So while the
//! table's log reports that nobody else has wanted the table lately, a batch locks all of it, and
//! passes that lock on to the batches that follow. Those need no Raft round at all.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_raft::{Grant, Mode, Wanted};
use rowhouse_types::Result;
use tokio::time::Instant;

use crate::write::locks::{LockSet, Locks};
use crate::write::plan::Planned;

/// A lock on the whole table is passed on for this long, which a transaction may then have to wait.
const TENURE: Duration = Duration::from_millis(200);

pub(super) enum BatchLocking {
    /// The rows that it writes.
    Rows,
    /// The whole table.
    Table,
    /// Nothing, since it has the lock on the whole table from the last batch. It may keep it until
    /// this time.
    Kept(LockSet, Instant),
}

impl BatchLocking {
    /// Whether a batch of this length could hold up any commit but its own.
    pub fn affects_others(&self, length: usize) -> bool {
        length > 1 || !matches!(self, Self::Rows)
    }

    /// Takes the locks. Also says until when a lock on the whole table may be passed on.
    pub async fn lock(
        self,
        locks: &Arc<Locks>,
        writes: &[&Planned],
        deadline: Instant,
    ) -> Result<(LockSet, Option<Instant>)> {
        let (mut wanted, is_whole) = match self {
            Self::Kept(set, end) => return Ok((set, Some(end))),
            Self::Rows => (locks.wanted_for(writes.iter().copied(), &[]), false),
            Self::Table => {
                let whole = Wanted { table: Some(Mode::Exclusive), ..Wanted::default() };
                ([(writes[0].write.schema.name.clone(), whole)].into(), true)
            }
        };
        wanted.values_mut().for_each(|wanted| wanted.is_batch = true);
        let set = locks.acquire(wanted, deadline).await?;
        Ok((set, is_whole.then(|| Instant::now() + TENURE)))
    }

    /// How the next batch is to lock, given what [`BatchLocking::lock`] returned for one that has
    /// committed.
    pub fn after(set: LockSet, kept_until: Option<Instant>) -> Self {
        match kept_until {
            _ if set.grant != Grant::Unrivalled => Self::Rows,
            Some(end) if Instant::now() < end => Self::Kept(set, end),
            _ => Self::Table,
        }
    }
}
