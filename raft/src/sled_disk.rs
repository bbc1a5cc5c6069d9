//! The real disk: sled, with checksums, and with syncs that reach the device.
//!
//! Raft needs what has been synced to survive a crash. Sled alone does not promise that, for three
//! reasons.
//!
//! - Its `flush` only hands pages to the kernel, so a thread here syncs sled's file afterwards.
//! - It never syncs the separate files in which it keeps large values, so records are cut into
//!   chunks that are too small to go there.
//! - It recovers from a damaged file by silently going back to an earlier state.
//!
//! The last could give a Raft group two leaders:
//!
//! 1. This node votes for A in term 5, and syncs the vote.
//! 2. The file is damaged. At the next start, sled goes back to before the vote.
//! 3. This node votes for B in term 5, and both A and B count a majority.
//!
//! So each sync raises a count inside sled and then, once that is durable, writes the count to a
//! *witness* file. The witness can be behind sled but never ahead, unless sled has lost synced
//! writes. In that case the disk refuses to open.

use std::fs::File;
use std::io;
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::mpsc;
use std::thread::JoinHandle;

use bytes::{Buf, BufMut, Bytes};

use crate::{Disk, Edit, Place, RaftGroupId, Synced};

/// Sled moves a large page to a blob file that it never syncs. Records are cut into chunks small
/// enough that no page gets that large.
const CHUNK_BYTES: usize = 2048;

/// A record starts with its length and its checksum.
const HEADER_BYTES: usize = 8;

/// The size of sled's page cache. Its real use of memory is several times this.
const CACHE_BYTES: u64 = 1 << 20;

/// The name of both the key and the witness file in which syncs are counted.
const SYNC_COUNT: &str = "synced";

/// Each Raft group has a few syncs outstanding at most, so only a stuck device reaches this.
const QUEUED_SYNCS_MAX: usize = 1 << 16;

/// A node's sled database.
pub struct SledDisk {
    db: sled::Db,
    flusher: Option<(mpsc::SyncSender<Synced>, JoinHandle<()>)>,
}

impl SledDisk {
    /// Opens or creates the database in `folder`. It fails with [`io::ErrorKind::ResourceBusy`]
    /// if another process has it open, and with [`io::ErrorKind::InvalidData`] if it is damaged.
    pub fn open(folder: &Path) -> io::Result<Self> {
        let open = || sled::Config::new().path(folder).cache_capacity(CACHE_BYTES).open();
        let db = std::panic::catch_unwind(open).map_err(|_| damaged())?.map_err(failure)?;
        let count = |bytes: &[u8]| bytes.try_into().map_or(0, u64::from_be_bytes);
        let syncs = db.get(SYNC_COUNT).map_err(failure)?.map_or(0, |bytes| count(&bytes));
        let witness = folder.join(SYNC_COUNT);
        if std::fs::read(&witness).is_ok_and(|bytes| count(&bytes) > syncs) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "it has lost writes that were synced",
            ));
        }
        let witness = File::options().create(true).truncate(false).write(true).open(witness)?;
        let file = File::open(folder.join("db"))?;
        for created in [folder.join("conf"), folder.to_owned(), folder.join("..")] {
            File::open(created)?.sync_all()?;
        }
        let (requests, queue) = mpsc::sync_channel(QUEUED_SYNCS_MAX);
        let flush = {
            let db = db.clone();
            move || flush_in_groups(&db, [&file, &witness], syncs, &queue)
        };
        let thread = std::thread::Builder::new().name("flusher".into()).spawn(flush)?;
        Ok(Self { db, flusher: Some((requests, thread)) })
    }

    /// Reads every record, and fails if one is damaged.
    pub fn verified(self) -> io::Result<Self> {
        use crate::Shelf::{Committed, Entries, Identity, Purged, Snapshot, Vote};
        for shelf in [Identity, Vote, Committed, Purged, Snapshot, Entries] {
            let (mut from, last) =
                (Place::of(shelf, RaftGroupId(0)), Place::of(shelf, RaftGroupId(u64::MAX)));
            while let Some((place, _)) =
                self.scan(from..=last, 1 << 20).map_err(|_| damaged())?.pop()
            {
                from = place.at(place.index + 1);
            }
        }
        Ok(self)
    }

    fn chunks(&self, range: &RangeInclusive<Place>) -> sled::Iter {
        self.db.range(key(*range.start(), 0)..=key(*range.end(), u32::MAX))
    }
}

/// Runs the flusher thread. One sync of the device serves every request that is waiting.
fn flush_in_groups(
    db: &sled::Db,
    [file, witness]: [&File; 2],
    mut syncs: u64,
    queue: &mpsc::Receiver<Synced>,
) {
    // After a failed sync the kernel may have dropped the pages, so a later success means nothing.
    let mut failure = None;
    while let Ok(first) = queue.recv() {
        let waiting: Vec<_> = std::iter::once(first).chain(queue.try_iter()).collect();
        if failure.is_none() {
            syncs += 1;
            let count = syncs.to_be_bytes();
            let flushed =
                db.insert(SYNC_COUNT, &count).and_then(|_| db.flush()).map_err(io::Error::from);
            failure = flushed
                .and_then(|_| file.sync_data())
                .and_then(|()| witness.write_all_at(&count, 0))
                .err();
        }
        for done in waiting {
            done(failure.as_ref().map_or(Ok(()), |e| Err(io::Error::new(e.kind(), e.to_string()))));
        }
    }
}

impl Disk for SledDisk {
    fn scan(
        &self,
        range: RangeInclusive<Place>,
        limit_bytes: usize,
    ) -> io::Result<Vec<(Place, Bytes)>> {
        let (mut records, mut total_bytes) = (Vec::new(), 0);
        let mut chunks = self.chunks(&range);
        while total_bytes <= limit_bytes
            && let Some(first) = chunks.next()
        {
            let (first_key, first) = first?;
            let (place, chunk) = parse_key(&first_key, *range.start())?;
            // Overwriting a record with a shorter one leaves the old one's last chunks behind.
            if chunk > 0 && records.last().is_some_and(|(last, _)| *last == place) {
                continue;
            }
            let (mut header, start) = first.split_at_checked(HEADER_BYTES).ok_or_else(damaged)?;
            let (length, checksum) = (header.get_u32() as usize, header.get_u32());
            let mut record = start.to_vec();
            while record.len() < length {
                record.extend_from_slice(&chunks.next().ok_or_else(damaged)??.1);
            }
            if record.len() != length || checksum_of(place, &record) != checksum {
                return Err(damaged());
            }
            total_bytes += length;
            records.push((place, record.into()));
        }
        Ok(records)
    }

    fn last(&self, range: RangeInclusive<Place>) -> io::Result<Option<Place>> {
        let last = self.chunks(&range).keys().next_back().transpose()?;
        last.map(|key| Ok(parse_key(&key, *range.start())?.0)).transpose()
    }

    fn write(&self, edits: Vec<Edit>) -> io::Result<()> {
        let mut batch = sled::Batch::default();
        for edit in edits {
            match edit {
                Edit::Put(place, record) => {
                    let mut stored = Vec::with_capacity(HEADER_BYTES + record.len());
                    stored.put_u32(u32::try_from(record.len()).map_err(io::Error::other)?);
                    stored.put_u32(checksum_of(place, &record));
                    stored.extend_from_slice(&record);
                    for (number, chunk) in (0..).zip(stored.chunks(CHUNK_BYTES)) {
                        batch.insert(key(place, number), chunk);
                    }
                }
                Edit::Delete(range) => self
                    .chunks(&range)
                    .keys()
                    .try_for_each(|key| key.map(|key| batch.remove(key)))?,
            }
        }
        Ok(self.db.apply_batch(batch)?)
    }

    fn sync(&self, done: Synced) {
        let (requests, _) = self.flusher.as_ref().expect("taken only on drop");
        if let Err(mpsc::SendError(done)) = requests.send(done) {
            done(Err(io::Error::other("the disk's flusher has stopped")));
        }
    }

    #[allow(clippy::disallowed_methods, reason = "the simulator has a disk of its own")]
    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(job);
    }
}

impl Drop for SledDisk {
    /// Waits for the flusher, so that the folder can be opened again at once.
    fn drop(&mut self) {
        if let Some((requests, thread)) = self.flusher.take() {
            drop(requests);
            if thread.join().is_err() {
                tracing::error!("the disk's flusher panicked");
            }
        }
    }
}

fn key(place: Place, chunk: u32) -> Vec<u8> {
    let mut key = vec![place.shelf as u8];
    key.put_u64(place.group.0);
    key.put_u64(place.index);
    key.put_u32(chunk);
    key
}

/// The place and the chunk number in a key that is on the same shelf as `near`.
fn parse_key(key: &[u8], near: Place) -> io::Result<(Place, u32)> {
    let mut rest = key.get(1..21).ok_or_else(damaged)?;
    let place = Place { group: RaftGroupId(rest.get_u64()), index: rest.get_u64(), ..near };
    Ok((place, rest.get_u32()))
}

fn checksum_of(place: Place, record: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&key(place, 0));
    hasher.update(record);
    hasher.finalize()
}

fn failure(error: sled::Error) -> io::Error {
    use io::ErrorKind::{InvalidData, ResourceBusy, UnexpectedEof};
    match error {
        error if error.to_string().contains("could not acquire lock") => ResourceBusy.into(),
        sled::Error::Io(error) if error.kind() != UnexpectedEof => error,
        other => io::Error::new(InvalidData, other.to_string()),
    }
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a stored record fails its checksum")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Shelf, synced};

    const FIRST: Place = Place { shelf: Shelf::Entries, group: RaftGroupId(3), index: 0 };

    fn all(disk: &SledDisk) -> io::Result<Vec<(Place, Bytes)>> {
        disk.scan(FIRST..=FIRST.at(u64::MAX), usize::MAX)
    }

    #[tokio::test]
    async fn large_records_survive_a_reopening_and_make_no_blob_files() {
        let folder = tempfile::tempdir().unwrap();
        let records: Vec<_> = (0..8u8)
            .map(|n| (FIRST.at(n.into()), Bytes::from(vec![n; 300_000 * usize::from(n)])))
            .collect();
        let disk = SledDisk::open(folder.path()).unwrap();
        for (place, record) in &records {
            disk.write(vec![Edit::Put(*place, record.clone())]).unwrap();
        }
        synced(&disk).await.unwrap();
        let busy = SledDisk::open(folder.path()).err().map(|error| error.kind());
        assert_eq!(busy, Some(io::ErrorKind::ResourceBusy));
        drop(disk);
        assert_eq!(folder.path().join("blobs").read_dir().unwrap().count(), 0);
        assert_eq!(all(&SledDisk::open(folder.path()).unwrap()).unwrap(), records);
    }

    #[test]
    fn a_shorter_record_replaces_a_longer_one() {
        let folder = tempfile::tempdir().unwrap();
        let disk = SledDisk::open(folder.path()).unwrap();
        let (long, short) = (Bytes::from(vec![1; 9000]), Bytes::from_static(b"short"));
        disk.write(vec![Edit::Put(FIRST, long.clone()), Edit::Put(FIRST.at(1), long.clone())])
            .unwrap();
        disk.write(vec![Edit::Put(FIRST, short.clone())]).unwrap();
        assert_eq!(all(&disk).unwrap(), [(FIRST, short), (FIRST.at(1), long)]);
    }

    #[tokio::test]
    async fn a_truncated_file_is_noticed() {
        let folder = tempfile::tempdir().unwrap();
        let disk = SledDisk::open(folder.path()).unwrap();
        for index in 0..20 {
            disk.write(vec![Edit::Put(FIRST.at(index), vec![1; 9000].into())]).unwrap();
            synced(&disk).await.unwrap();
        }
        drop(disk);
        File::options()
            .write(true)
            .open(folder.path().join("db"))
            .unwrap()
            .set_len(50_000)
            .unwrap();
        let opened = SledDisk::open(folder.path()).and_then(SledDisk::verified);
        assert_eq!(opened.err().map(|error| error.kind()), Some(io::ErrorKind::InvalidData));
    }

    #[test]
    fn a_changed_or_missing_chunk_is_noticed() {
        let folder = tempfile::tempdir().unwrap();
        let disk = SledDisk::open(folder.path()).unwrap();
        disk.write(vec![Edit::Put(FIRST, vec![1; 9000].into())]).unwrap();
        disk.db.insert(key(FIRST, 1), vec![2; CHUNK_BYTES]).unwrap();
        assert_eq!(all(&disk).unwrap_err().kind(), io::ErrorKind::InvalidData);
        disk.db.remove(key(FIRST, 1)).unwrap();
        assert_eq!(all(&disk).unwrap_err().kind(), io::ErrorKind::InvalidData);
    }
}
