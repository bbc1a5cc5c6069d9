//! The files in which a node saves its rows for a warm restart.
//!
//! The saver only appends records, and deletes from either end. Sled would keep tens of megabytes in memory
//! to be ready for more than that. So each group's records follow one another in *segments*: files that are
//! named for the group and for their first index. A record is a header and then its bytes.
//!
//! This is less than a [`Disk`] promises, in ways that the saver allows for: no write is atomic or synced, a
//! record that is put replaces all after it, and deleting the oldest records may leave some of them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::{Buf, BufMut, Bytes};
use parking_lot::Mutex;
use rowhouse_raft::{Disk, Edit, Place, Synced};

/// The version of this format, with which each segment's name ends.
const EXTENSION: &str = "journal-1";

/// A segment takes no further record once it is this large.
const SEGMENT_BYTES: u64 = 1 << 20;

/// A record's index, its length, and the checksum of its index and its bytes.
const HEADER_BYTES: usize = 16;

pub(crate) struct RowFiles {
    folder: PathBuf,
    /// The segments of each group, by their first indexes.
    groups: Mutex<BTreeMap<u64, Group>>,
}

#[derive(Default)]
struct Group {
    segments: BTreeMap<u64, PathBuf>,
    /// The index of the last record, if that has been put since the files were opened.
    last: Option<u64>,
    /// A segment, the index of the record in it that was read last, and where the next begins. A replay
    /// goes on from there.
    bookmark: (u64, u64, u64),
}

struct Header {
    index: u64,
    length: u64,
    checksum: u32,
}

impl RowFiles {
    /// Finds the segments in a folder. It leaves any other file alone.
    pub fn open(folder: &Path) -> io::Result<Self> {
        let mut groups = BTreeMap::<u64, Group>::new();
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            let stem = path.file_stem().filter(|_| path.extension() == Some(EXTENSION.as_ref()));
            let numbers = stem.and_then(|stem| stem.to_str()?.split_once('-'));
            if let Some((Ok(group), Ok(first))) = numbers.map(|(a, b)| (a.parse(), b.parse())) {
                groups.entry(group).or_default().segments.insert(first, path);
            }
        }
        Ok(Self { folder: folder.to_owned(), groups: Mutex::new(groups) })
    }

    fn put(&self, group: &mut Group, place: Place, record: &[u8]) -> io::Result<()> {
        if group.last.take().is_none_or(|last| last >= place.index) {
            group.cut_from(place.index)?;
        }
        let has_room = |path: &&PathBuf| path.metadata().is_ok_and(|it| it.len() < SEGMENT_BYTES);
        let path = group.segments.values().next_back().filter(has_room).cloned();
        let path = path.unwrap_or_else(|| {
            let path = self.folder.join(format!("{}-{}.{EXTENSION}", place.group.0, place.index));
            group.segments.entry(place.index).or_insert(path).clone()
        });
        let mut header = Vec::with_capacity(HEADER_BYTES);
        header.put_u64(place.index);
        header.put_u32(u32::try_from(record.len()).map_err(io::Error::other)?);
        header.put_u32(checksum(place.index, record));
        let mut file = File::options().create(true).append(true).open(path)?;
        file.write_all(&header).and_then(|()| file.write_all(record))?;
        group.last = Some(place.index);
        Ok(())
    }
}

impl Group {
    /// The first record whose index is at least `from`.
    fn read(&mut self, from: u64) -> io::Result<Option<(u64, Bytes)>> {
        let start = self.segments.range(..=from).next_back().map_or(0, |(first, _)| *first);
        for (&first, path) in self.segments.range(start..) {
            let (file, (segment, before, offset)) = (File::open(path)?, self.bookmark);
            let mut offset = if segment == first && before < from { offset } else { 0 };
            while let Some(Header { index, length, checksum: sum }) = header_at(&file, offset)? {
                offset += HEADER_BYTES as u64 + length;
                if index >= from {
                    let mut record = vec![0; length as usize];
                    file.read_exact_at(&mut record, offset - length)?;
                    self.bookmark = (first, index, offset);
                    let is_whole = checksum(index, &record) == sum;
                    return is_whole.then(|| Some((index, record.into()))).ok_or_else(damaged);
                }
            }
        }
        Ok(None)
    }

    /// Deletes the records from an index on, and any damage that comes before them in their segment.
    fn cut_from(&mut self, index: u64) -> io::Result<()> {
        (self.last, self.bookmark) = Default::default();
        while let Some(last) = self.segments.last_entry().filter(|last| *last.key() >= index) {
            remove(last.get())?;
            last.remove();
        }
        let Some(path) = self.segments.values().next_back() else { return Ok(()) };
        let (file, mut offset) = (File::options().read(true).write(true).open(path)?, 0);
        while let Ok(Some(header)) = header_at(&file, offset)
            && header.index < index
        {
            offset += HEADER_BYTES as u64 + header.length;
        }
        file.set_len(offset)
    }

    /// Deletes the segments that have no record after an index.
    fn cut_through(&mut self, index: u64) -> io::Result<()> {
        while self.segments.keys().nth(1).is_some_and(|second| second - 1 <= index)
            && let Some((_, path)) = self.segments.pop_first()
        {
            remove(&path)?;
        }
        Ok(())
    }
}

impl Disk for RowFiles {
    fn scan(&self, range: RangeInclusive<Place>, limit: usize) -> io::Result<Vec<(Place, Bytes)>> {
        let (mut groups, (start, end)) = (self.groups.lock(), range.into_inner());
        let group = groups.entry(start.group.0).or_default();
        let (mut records, mut from, mut bytes) = (Vec::new(), start.index, 0);
        while bytes <= limit
            && let Some((index, record)) = group.read(from)?.filter(|it| it.0 <= end.index)
        {
            (from, bytes) = (index + 1, bytes + HEADER_BYTES + record.len());
            records.push((start.at(index), record));
        }
        Ok(records)
    }

    fn last(&self, range: RangeInclusive<Place>) -> io::Result<Option<Place>> {
        Ok(self.scan(range, usize::MAX)?.pop().map(|(place, _)| place))
    }

    fn write(&self, edits: Vec<Edit>) -> io::Result<()> {
        let mut groups = self.groups.lock();
        edits.into_iter().try_for_each(|edit| match edit {
            Edit::Put(place, record) => {
                self.put(groups.entry(place.group.0).or_default(), place, &record)
            }
            Edit::Delete(range) => {
                let (start, end) = range.into_inner();
                let group = groups.entry(start.group.0).or_default();
                let later = end.index.checked_add(1).map(|after| group.read(after)).transpose()?;
                match later.flatten() {
                    Some(_) => group.cut_through(end.index),
                    None => group.cut_from(start.index),
                }
            }
        })
    }

    fn sync(&self, done: Synced) {
        done(Err(io::ErrorKind::Unsupported.into()));
    }

    #[allow(clippy::disallowed_methods, reason = "the simulator has a disk of its own")]
    fn offload(&self, job: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(job);
    }
}

/// `None` at the end of the file.
fn header_at(file: &File, offset: u64) -> io::Result<Option<Header>> {
    let (size, mut bytes) = (file.metadata()?.len(), [0; HEADER_BYTES]);
    if offset >= size {
        return Ok(None);
    }
    file.read_exact_at(&mut bytes, offset).map_err(|_| damaged())?;
    let mut bytes = &bytes[..];
    let (index, length, checksum) = (bytes.get_u64(), bytes.get_u32().into(), bytes.get_u32());
    let fits = offset + HEADER_BYTES as u64 + length <= size;
    fits.then_some(Some(Header { index, length, checksum })).ok_or_else(damaged)
}

/// A segment is listed before its file is made, which a full disk can prevent.
fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|cause| if path.exists() { Err(cause) } else { Ok(()) })
}

fn checksum(index: u64, record: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&index.to_be_bytes());
    hasher.update(record);
    hasher.finalize()
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a stored record fails its checksum")
}

#[cfg(test)]
mod tests {
    use rowhouse_raft::{RaftGroupId, Shelf};

    use super::*;

    fn at(index: u64) -> Place {
        Place::of(Shelf::Rows, RaftGroupId(0)).at(index)
    }

    fn record(index: u64) -> Bytes {
        vec![index as u8; 300_000].into()
    }

    fn put(files: &RowFiles, indexes: RangeInclusive<u64>) {
        files.write(indexes.map(|index| Edit::Put(at(index), record(index))).collect()).unwrap();
    }

    /// The indexes that a replay finds from one on, and whether it ends in damage.
    fn replay(folder: &Path, mut from: u64) -> (Vec<u64>, bool) {
        let (files, mut found) = (RowFiles::open(folder).unwrap(), Vec::new());
        loop {
            let Ok(mut next) = files.scan(at(from)..=at(u64::MAX), 0) else { return (found, true) };
            let Some((place, bytes)) = next.pop() else { return (found, false) };
            assert_eq!(bytes, record(place.index));
            from = *found.push_mut(place.index) + 1;
        }
    }

    #[test]
    fn records_are_deleted_from_either_end() {
        let folder = tempfile::tempdir().unwrap();
        let files = RowFiles::open(folder.path()).unwrap();
        put(&files, 0..=13);
        files
            .write(vec![Edit::Delete(at(0)..=at(5)), Edit::Delete(at(10)..=at(u64::MAX))])
            .unwrap();
        assert_eq!(replay(folder.path(), 0), (vec![4, 5, 6, 7, 8, 9], false));
        put(&files, 20..=21);
        put(&files, 21..=21);
        assert_eq!(replay(folder.path(), 9), (vec![9, 20, 21], false));
        files.write(vec![Edit::Delete(at(0)..=at(21))]).unwrap();
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
    }

    #[test]
    fn damage_ends_a_replay_and_is_then_written_over() {
        let cut = |file: &File| file.set_len(400_000).unwrap();
        let scribble = |file: &File| file.write_all_at(b"damage", 400_000).unwrap();
        for damage in [&cut as &dyn Fn(&File), &scribble] {
            let folder = tempfile::tempdir().unwrap();
            put(&RowFiles::open(folder.path()).unwrap(), 0..=9);
            let segment = folder.path().join(format!("0-4.{EXTENSION}"));
            damage(&File::options().write(true).open(segment).unwrap());
            assert_eq!(replay(folder.path(), 0), (vec![0, 1, 2, 3, 4], true));
            put(&RowFiles::open(folder.path()).unwrap(), 5..=6);
            assert_eq!(replay(folder.path(), 3), (vec![3, 4, 5, 6], false));
        }
    }
}
