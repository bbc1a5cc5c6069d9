//! One Raft group's log and vote, on the disk that all of a node's replicas share.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use rowhouse_types::{codec, planted};

use crate::records::{Entry, LogId, Types, Vote};
use crate::{Disk, Edit, Place, RaftGroupId, Shelf, synced};

/// One append to a follower ends with the entry that takes it past this size.
const APPEND_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct LogStore {
    pub disk: Arc<dyn Disk>,
    pub group: RaftGroupId,
}

impl LogStore {
    fn place(&self, shelf: Shelf) -> Place {
        Place::of(shelf, self.group)
    }

    fn entry(&self, index: u64) -> Place {
        self.place(Shelf::Entries).at(index)
    }

    fn entries(
        &self,
        range: impl RangeBounds<u64>,
        limit_bytes: usize,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let first = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(&index) => index + 1,
            Bound::Unbounded => 0,
        };
        let last = match range.end_bound() {
            Bound::Included(&index) => Some(index),
            Bound::Excluded(&index) => index.checked_sub(1),
            Bound::Unbounded => Some(u64::MAX),
        };
        let Some(last) = last.filter(|&last| first <= last) else { return Ok(Vec::new()) };
        let records = self.disk.scan(self.entry(first)..=self.entry(last), limit_bytes)?;
        let decode =
            |(_, bytes): (_, bytes::Bytes)| codec::DISK.decode::<Entry>(&bytes).map(Into::into);
        records.into_iter().map(decode).collect::<Result<_, _>>().map_err(io::Error::other)
    }

    /// Deletes everything that this replica has stored.
    pub fn erase(&self) -> io::Result<()> {
        let shelves =
            [Shelf::Vote, Shelf::Committed, Shelf::Purged, Shelf::Snapshot, Shelf::Entries];
        let whole = |shelf| Edit::Delete(self.place(shelf)..=self.place(shelf).at(u64::MAX));
        self.disk.write(shelves.map(whole).into())
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        self.entries(range, usize::MAX)
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        self.entries(start..end, APPEND_BYTES)
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.disk.read::<Vote>(self.place(Shelf::Vote))?.map(Into::into))
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let purged = self.disk.read::<LogId>(self.place(Shelf::Purged))?.map(Into::into);
        let last = match self.disk.last(self.entry(0)..=self.entry(u64::MAX))? {
            Some(place) => self.entries(place.index.., 0)?.pop().map(|entry| entry.log_id),
            None => purged,
        };
        Ok(LogState { last_purged_log_id: purged, last_log_id: last })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        self.disk.write(vec![Edit::put(self.place(Shelf::Vote), &Vote::from(*vote))])?;
        match planted!(SkipFsync) {
            true => Ok(()),
            false => synced(&*self.disk).await,
        }
    }

    /// This record is not synced. It only lets a restarted node know its peers before there is a
    /// leader.
    async fn save_committed(&mut self, committed: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.disk.write(vec![Edit::put(self.place(Shelf::Committed), &committed.map(LogId::from))])
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogIdOf<Types>>> {
        let stored: Option<Option<LogId>> = self.disk.read(self.place(Shelf::Committed))?;
        Ok(stored.flatten().map(Into::into))
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
    {
        let put =
            |entry: EntryOf<Types>| Edit::put(self.entry(entry.log_id.index), &Entry::from(entry));
        self.disk.write(entries.into_iter().map(put).collect())?;
        match planted!(SkipFsync) {
            true => callback.io_completed(Ok(())),
            false => self.disk.sync(Box::new(move |result| callback.io_completed(result))),
        }
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        let first = last.map_or(0, |id| id.index + 1);
        self.disk.write(vec![Edit::Delete(self.entry(first)..=self.entry(u64::MAX))])
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        self.disk.write(vec![
            Edit::put(self.place(Shelf::Purged), &LogId::from(last)),
            Edit::Delete(self.entry(0)..=self.entry(last.index)),
        ])
    }
}

#[cfg(test)]
mod tests {
    use openraft::StorageError;
    use openraft::testing::log::{StoreBuilder, Suite};
    use tempfile::TempDir;
    use tokio::sync::watch;

    use super::*;
    use crate::machine::StateMachine;
    use crate::{SledDisk, TableLog};

    struct OnSled;

    impl StoreBuilder<Types, LogStore, StateMachine, TempDir> for OnSled {
        async fn build(&self) -> Result<(TempDir, LogStore, StateMachine), StorageError<Types>> {
            let folder = tempfile::tempdir().unwrap();
            let disk = Arc::new(SledDisk::open(folder.path()).unwrap());
            let store = LogStore { disk, group: RaftGroupId(1) };
            let replica =
                StateMachine::open(store.clone(), watch::Sender::new(TableLog::default()));
            Ok((folder, store, replica.unwrap()))
        }
    }

    #[tokio::test]
    async fn the_store_passes_openrafts_suite() {
        assert!(Suite::test_all(OnSled).await.is_ok());
    }
}
