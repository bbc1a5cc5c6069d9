//! The disk seam: an ordered map of records, and a way to make it durable.

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use rowhouse_types::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::RaftGroupId;

/// A kind of record. The numbers are part of the stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Shelf {
    Identity = 0,
    Vote = 1,
    Committed = 2,
    Purged = 3,
    Snapshot = 4,
    Entries = 5,
    Rows = 6,
}

/// A record's key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// What the record is.
    pub shelf: Shelf,
    /// The Raft group that the record belongs to.
    pub group: RaftGroupId,
    /// An entry's index in its log, and otherwise zero.
    pub index: u64,
}

impl Place {
    /// The place of a record of which each Raft group has only one, such as its vote.
    pub fn of(shelf: Shelf, group: RaftGroupId) -> Self {
        Self { shelf, group, index: 0 }
    }

    /// Another index on the same shelf.
    pub fn at(self, index: u64) -> Self {
        Self { index, ..self }
    }
}

/// One step of a write.
#[derive(Debug, Clone)]
pub enum Edit {
    /// Adds or replaces a record.
    Put(Place, Bytes),
    /// Removes the records in a range, which lies on one shelf.
    Delete(RangeInclusive<Place>),
}

impl Edit {
    /// Adds or replaces a versioned record.
    pub fn put(place: Place, record: &impl Serialize) -> Self {
        Self::Put(place, codec::DISK.encode(record))
    }
}

/// A callback that is given the result of a sync.
pub type Synced = Box<dyn FnOnce(io::Result<()>) + Send>;

/// A node's durable state. After a crash it holds some prefix of the writes, which includes every
/// one that a finished sync followed.
pub trait Disk: Send + Sync + 'static {
    /// The records in a range on one shelf, in order, stopping after the one that passes
    /// `limit_bytes`.
    fn scan(
        &self,
        range: RangeInclusive<Place>,
        limit_bytes: usize,
    ) -> io::Result<Vec<(Place, Bytes)>>;

    /// The place of the last record in a range on one shelf.
    fn last(&self, range: RangeInclusive<Place>) -> io::Result<Option<Place>>;

    /// Applies all of the edits or none. Reads see them at once.
    fn write(&self, edits: Vec<Edit>) -> io::Result<()>;

    /// Calls `done` once every earlier write is durable. Calls finish in order.
    fn sync(&self, done: Synced);

    /// Runs a job that moves too much data to be run on a thread that serves calls.
    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        job();
    }
}

/// Does some heavy work on a disk, through [`Disk::offload`].
pub async fn off_thread<T: Send + 'static>(
    disk: &Arc<dyn Disk>,
    work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let ((done, result), worker) = (tokio::sync::oneshot::channel(), disk.clone());
    disk.offload(Box::new(move || drop(done.send(work(&*worker)))));
    result.await.map_err(|_| io::Error::other("the work on the disk did not finish"))?
}

impl dyn Disk {
    /// Reads one versioned record.
    pub fn read<T: DeserializeOwned>(&self, place: Place) -> io::Result<Option<T>> {
        let found = self.scan(place..=place, 0)?.pop();
        found.map(|(_, bytes)| codec::DISK.decode(&bytes).map_err(io::Error::other)).transpose()
    }
}

/// Waits until every earlier write is durable.
pub async fn synced(disk: &dyn Disk) -> io::Result<()> {
    let (done, result) = tokio::sync::oneshot::channel();
    disk.sync(Box::new(move |synced| drop(done.send(synced))));
    result.await.map_err(|_| io::Error::other("the disk was closed"))?
}
