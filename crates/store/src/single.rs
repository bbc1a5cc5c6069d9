//! The sets by primary key, each of which is one row or none.
//!
//! There can be many millions, so each is a record in [`Slabs`], and its slot in the hash table has only
//! its place and its stamp. A record is made of:
//!
//! | Bytes | What |
//! |---|---|
//! | 2 | The row's length, and three flags. A row of no length stands for absence. |
//! | 2 | The key's length. |
//! | 8 | The offset since which the set has been as it is. |
//! | 8 or none | Its expiry, if it has one. |
//! | any | The key, unless the row begins with it, as most do. |
//! | any | The row. For a large one, which is shared and never copied, its number. |

use std::sync::atomic::AtomicU32;

use rowhouse_types::clock::Time;
use rowhouse_types::{Row, RowRef};

use crate::sets::{Set, Sets, Term};
use crate::slabs::{Place, Slabs};

/// A hit copies a packed row, and above this size that would be most of its cost.
const PACKED_BYTES_MAX: usize = 2000;

const IS_LARGE: u16 = 1 << 15;
const EXPIRES: u16 = 1 << 14;
const HAS_OWN_KEY: u16 = 1 << 13;
const LENGTH: u16 = HAS_OWN_KEY - 1;

const HEADER_BYTES: usize = 12;
const CACHE_LINE_BYTES: usize = 64;

#[derive(Debug)]
pub(crate) struct Single {
    place: Place,
    stamp: AtomicU32,
}

#[derive(Debug, Default)]
pub(crate) struct Records {
    slabs: Slabs,
    large: slab::Slab<Row>,
}

/// A record that has been read.
struct Record<'a> {
    term: Term,
    key: &'a [u8],
    row: &'a [u8],
    is_large: bool,
    length: usize,
}

impl Records {
    #[inline(always)]
    fn read(&self, place: Place) -> Record<'_> {
        let (header, mut rest) =
            self.slabs.get(place).split_first_chunk::<HEADER_BYTES>().expect("it has a header");
        let [a, b, c, d, since @ ..] = *header;
        let (flags, key_length) = (u16::from_le_bytes([a, b]), u16::from_le_bytes([c, d]).into());
        let mut term = Term { since: u64::from_le_bytes(since), expires: None };
        let mut length = HEADER_BYTES;
        if flags & EXPIRES != 0 {
            let (expires, after) = rest.split_first_chunk().expect("it has an expiry");
            (term.expires, rest, length) = (Some(Time::from_bytes(*expires)), after, length + 8);
        }
        let start = if flags & HAS_OWN_KEY == 0 { 0 } else { key_length };
        let end = start + usize::from(flags & LENGTH);
        let (key, row, is_large) = (&rest[..key_length], &rest[start..end], flags & IS_LARGE != 0);
        Record { term, key, row, is_large, length: length + end }
    }

    /// `None` if the key is over 64 KiB, or there is no room.
    fn add(&mut self, key: &[u8], row: Option<&Row>, term: Term) -> Option<Place> {
        let (key_length, bytes) = (u16::try_from(key.len()).ok()?, row.map_or(&[][..], Row::bytes));
        let large = row.filter(|_| bytes.len() > PACKED_BYTES_MAX);
        let number = self.large.vacant_key().to_le_bytes();
        let body = if large.is_some() { &number[..] } else { bytes };
        let own_key = (large.is_some() || !body.starts_with(key)).then_some(key);
        let expires = term.expires.map(Time::to_bytes);
        let flags = large.map_or(0, |_| IS_LARGE)
            | expires.map_or(0, |_| EXPIRES)
            | own_key.map_or(0, |_| HAS_OWN_KEY);
        let place = self.slabs.add(&[
            &(flags | body.len() as u16).to_le_bytes(),
            &key_length.to_le_bytes(),
            &term.since.to_le_bytes(),
            expires.as_ref().map_or(&[], |bytes| bytes),
            own_key.unwrap_or_default(),
            body,
        ])?;
        large.into_iter().for_each(|row| _ = self.large.insert(row.clone()));
        Some(place)
    }
}

impl Record<'_> {
    /// Its row's number, if that is large.
    #[inline]
    fn number(&self) -> Option<usize> {
        self.row.try_into().ok().filter(|_| self.is_large).map(usize::from_le_bytes)
    }
}

impl Single {
    #[inline]
    pub fn row<'a>(&self, records: &'a Records) -> Option<RowRef<'a>> {
        let record = records.read(self.place);
        match record.number() {
            Some(number) => Some(RowRef::Shared(&records.large[number])),
            None => (!record.row.is_empty()).then_some(RowRef::Packed(record.row)),
        }
    }
}

impl Set for Single {
    type Heap = Records;

    /// A hit goes on to read the rest of the record, so the wait for that starts now.
    #[inline(always)]
    fn key<'a>(&'a self, records: &'a Records) -> &'a [u8] {
        let bytes = records.slabs.get(self.place);
        std::hint::black_box([
            bytes.get(CACHE_LINE_BYTES).copied(),
            bytes.get(2 * CACHE_LINE_BYTES - 9).copied(),
        ]);
        records.read(self.place).key
    }

    #[inline]
    fn term(&self, records: &Records) -> Term {
        records.read(self.place).term
    }

    #[inline]
    fn stamp(&self) -> &AtomicU32 {
        &self.stamp
    }

    fn bytes(&self, records: &Records) -> usize {
        let record = records.read(self.place);
        Slabs::size_for(record.length)
            + record
                .number()
                .map_or(0, |number| records.large[number].size() + 2 * size_of::<Row>())
    }
}

/// These take the place of `insert`, `update` and `remove`, which know nothing of records.
impl Sets<Single> {
    /// Holds a set, and says whether it could.
    pub fn keep(&mut self, key: &[u8], row: Option<&Row>, term: Term, stamp: u32) -> bool {
        self.forget(key);
        let place = self.heap.add(key, row, term);
        place.map(|place| self.insert(Single { place, stamp: stamp.into() })).is_some()
    }

    /// Gives a set another row, if it is held. It keeps its slot, so that no pass misses it.
    pub fn replace(&mut self, key: &[u8], row: Option<&Row>, since: u64) {
        let mut freed = None;
        let is_held = self.update(key, |set, records| {
            let term = Term { since, ..set.term(records) };
            freed = records.add(key, row, term).map(|new| std::mem::replace(&mut set.place, new));
        });
        match freed {
            Some(place) => self.free(place),
            None if is_held => self.forget(key),
            None => {}
        }
    }

    pub fn forget(&mut self, key: &[u8]) {
        if let Some(set) = self.remove(key) {
            self.free(set.place);
        }
    }

    fn free(&mut self, place: Place) {
        let record = self.heap.read(place);
        let (length, number) = (record.length, record.number());
        number.into_iter().for_each(|number| drop(self.heap.large.remove(number)));
        if let Some(moved) = self.heap.slabs.remove(place, length) {
            let hash = self.hash(self.heap.read(place).key);
            self.slot_mut(hash, |set| set.place == moved).place = place;
        }
    }
}
