//! Writes the holder's journal to disk, and starts a new base when the old records outweigh it.

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_raft::{Disk, Edit, off_thread};
use rowhouse_types::{Position, cramped};
use tokio::time::{sleep, timeout};

use super::{FIRST, Record, Start, checkpoint, place};
use crate::cache::Cache;
use crate::cache::holder::Walk;
use crate::cluster::Cluster;

const PERIOD: Duration = Duration::from_millis(100);
/// The period while there is nothing to save.
const IDLE_PERIOD: Duration = Duration::from_millis(250);
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// A position is saved this often even if nothing that is held has changed.
const IDLE_PERIODS: u32 = 40;

/// While a base is being written, a record takes slices of it until it is this large. The journal
/// has room for that and the largest set.
const BASE_RECORD_BYTES: usize = 2 << 20;

/// A new base is started when the records come to twice the memory in use, and this much more.
const SLACK_BYTES: usize = 4 << 20;

pub(crate) struct Saver {
    cluster: Arc<Cluster>,
    cache: Arc<Cache>,
    disk: Arc<dyn Disk>,
    next_index: u64,
    next_start: Start,
    /// The size of the records from the last base on.
    bytes: usize,
    base: Base,
    idle_periods: u32,
}

enum Base {
    Settled,
    /// It began at this index.
    Writing(u64, Walk),
    /// The records before this index can go once the checkpoint has reached this position.
    Written(u64, Position),
}

impl Saver {
    /// `restored` is the next index and the size of the records, if they were replayed.
    pub fn new(
        cluster: Arc<Cluster>,
        cache: Arc<Cache>,
        disk: Arc<dyn Disk>,
        restored: Option<(u64, usize)>,
    ) -> Self {
        let (next_index, bytes) = restored.unwrap_or_default();
        let mut saver = Self {
            cluster,
            cache,
            disk,
            next_index,
            next_start: Start::Continues,
            bytes,
            base: Base::Settled,
            idle_periods: 0,
        };
        match restored {
            Some(_) => saver.cache.holder.resume_journal(),
            None => saver.begin_base(Start::AfterGap),
        }
        saver
    }

    /// Runs until the holder is about to retire, and then saves what is left.
    pub async fn run(mut self) {
        let (mut saving, mut is_failing) = (self.cache.is_saving.subscribe(), false);
        loop {
            let is_last = !*saving.borrow_and_update();
            let saved = self.save().await;
            if is_last {
                return;
            }
            if let Err(error) = &saved {
                if !is_failing {
                    tracing::warn!(%error, "cannot save cached rows, so a restart would be cold");
                }
                // If the disk is full, Raft needs the room more.
                drop(self.delete(0..=u64::MAX).await);
                if timeout(RETRY_PAUSE, saving.changed()).await.is_ok() {
                    return;
                }
                self.begin_base(Start::AfterGap);
            }
            is_failing = saved.is_err();
            if !matches!(self.base, Base::Writing(..)) {
                let period = if self.idle_periods == 0 { PERIOD } else { IDLE_PERIOD };
                let due = self.cluster.lifecycle.next_round(period);
                drop(tokio::time::timeout_at(due, saving.changed()).await);
            }
        }
    }

    async fn save(&mut self) -> io::Result<()> {
        if let Base::Writing(index, walk) = &mut self.base {
            let mut has_more = true;
            while has_more
                && self.cache.holder.journal_bytes().is_some_and(|bytes| bytes < BASE_RECORD_BYTES)
            {
                has_more = self.cache.holder.continue_base(walk);
                tokio::task::yield_now().await;
            }
            if !has_more {
                self.base = Base::Written(*index, self.cache.holder.position());
            }
        }
        let Some((steps, position)) = self.cache.holder.take_journal() else {
            // The records before an unsettled base still give a warm start.
            if let Base::Writing(index, _) | Base::Written(index, _) = self.base {
                self.delete(index..=u64::MAX).await?;
            }
            sleep(PERIOD).await;
            self.begin_base(Start::AfterGap);
            return Ok(());
        };
        self.idle_periods += 1;
        if !steps.is_empty() || self.idle_periods >= IDLE_PERIODS {
            let start = std::mem::replace(&mut self.next_start, Start::Continues);
            let (record, at) = (
                Record { cluster: self.cluster.identity.cluster, start, position, steps },
                place(self.next_index),
            );
            self.bytes += off_thread(&self.disk, move |disk| {
                let bytes = rowhouse_types::codec::DISK.encode(&record);
                disk.write(vec![Edit::Put(at, bytes.clone())]).map(|()| bytes.len())
            })
            .await?;
            (self.next_index, self.idle_periods) = (self.next_index + 1, 0);
            if let Base::Written(_, last) = &mut self.base
                && start != Start::Continues
            {
                *last = position;
            }
        }

        match self.base {
            Base::Written(index, position) if checkpoint(&self.cluster) >= position => {
                if let Some(last) = index.checked_sub(1) {
                    let first = Edit::put(FIRST, &index);
                    off_thread(&self.disk, move |disk| disk.write(vec![first])).await?;
                    self.delete(0..=last).await?;
                }
                self.base = Base::Settled;
            }
            Base::Settled
                if self.bytes
                    > cramped!(2 * self.cache.holder.usage().sets + SLACK_BYTES, 2048) =>
            {
                self.begin_base(Start::Base)
            }
            _ => {}
        }
        Ok(())
    }

    async fn delete(&self, indexes: RangeInclusive<u64>) -> io::Result<()> {
        let places = place(*indexes.start())..=place(*indexes.end());
        off_thread(&self.disk, move |disk| disk.write(vec![Edit::Delete(places)])).await
    }

    fn begin_base(&mut self, start: Start) {
        let (walk, is_whole) = self.cache.holder.begin_base();
        self.base = Base::Writing(self.next_index, walk);
        (self.next_start, self.bytes) = (if is_whole { start } else { Start::AfterGap }, 0);
    }
}
