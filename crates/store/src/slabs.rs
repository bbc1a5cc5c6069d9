//! Packs small records into pages, with no allocation and no header for each.
//!
//! Records of one size share pages, and are kept dense: when one is removed, the last of its size moves
//! into the gap. So however rows come and go, only the last page of each size has room to spare.

use std::collections::BTreeMap;

/// Sizes are rounded up to a multiple of this.
const GRAIN_BYTES: usize = 8;

/// A page takes no further record beyond this size. A larger record has a page to itself. At twice
/// this size, the allocator would waste one page in eight.
const PAGE_BYTES: usize = 32 << 10;

const OFFSET_BITS: u32 = (PAGE_BYTES / GRAIN_BYTES).ilog2();

/// This lets one table's pages hold 32 GiB.
const PAGES_MAX: usize = 1 << (u32::BITS - OFFSET_BITS);

/// Where a record is: its page, and its offset in grains.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place(u32);

#[derive(Debug, Default)]
pub(crate) struct Slabs {
    pages: slab::Slab<Vec<u8>>,
    /// The pages of each size of record. All but the last are full.
    by_size: BTreeMap<usize, Vec<usize>>,
}

impl Place {
    fn new(page: usize, offset: usize) -> Self {
        Self((page << OFFSET_BITS | (offset / GRAIN_BYTES)) as u32)
    }

    #[inline]
    fn parts(self) -> (usize, usize) {
        ((self.0 >> OFFSET_BITS) as usize, self.0 as usize * GRAIN_BYTES % PAGE_BYTES)
    }
}

impl Slabs {
    /// The room that a record of this length takes. Large ones are rounded further, by a sixteenth at most, so
    /// that there are few sizes.
    pub fn size_for(length: usize) -> usize {
        length.next_multiple_of(GRAIN_BYTES.max(length.next_power_of_two() / 32))
    }

    /// A record, and whatever follows it in its page.
    #[inline]
    pub fn get(&self, place: Place) -> &[u8] {
        let (page, offset) = place.parts();
        &self.pages[page][offset..]
    }

    /// Adds a record that is made of these parts. `None` if there can be no more pages.
    pub fn add(&mut self, parts: &[&[u8]]) -> Option<Place> {
        let size = Self::size_for(parts.iter().map(|part| part.len()).sum());
        let last = self.by_size.get(&size).and_then(|pages| pages.last()).copied();
        let number = match last.filter(|last| self.pages[*last].len() + size <= PAGE_BYTES) {
            Some(last) => last,
            None if self.pages.len() == PAGES_MAX => return None,
            None => {
                // Only the first page of a size starts small, for the sake of small tables.
                let page = Vec::with_capacity(last.map_or(size, |_| PAGE_BYTES.max(size)));
                *self.by_size.entry(size).or_default().push_mut(self.pages.insert(page))
            }
        };
        let page = &mut self.pages[number];
        let offset = page.len();
        if offset + size > page.capacity() {
            page.reserve_exact((2 * offset).min(PAGE_BYTES) - offset);
        }
        parts.iter().for_each(|part| page.extend_from_slice(part));
        page.resize(offset + size, 0);
        Some(Place::new(number, offset))
    }

    /// Removes a record of this length. If another has moved into its place, returns where that was.
    pub fn remove(&mut self, place: Place, length: usize) -> Option<Place> {
        let size = Self::size_for(length);
        let pages = self.by_size.get_mut(&size).expect("a record has this size");
        let last = *pages.last().expect("a size is listed only while it has a page");
        let ((page, offset), end) = (place.parts(), self.pages[last].len() - size);
        match (page != last).then(|| self.pages.get2_mut(page, last)).flatten() {
            Some((gap, tail)) => gap[offset..][..size].copy_from_slice(&tail[end..]),
            None => self.pages[page].copy_within(end.., offset),
        }
        let tail = &mut self.pages[last];
        tail.truncate(end);
        if end == 0 {
            self.pages.remove(last);
            pages.pop();
        } else if pages.len() == 1 && end < tail.capacity() / 4 {
            tail.shrink_to(2 * end);
        }
        if pages.is_empty() {
            self.by_size.remove(&size);
        }
        Some(Place::new(last, end)).filter(|moved| *moved != place)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn records_survive_their_neighbours_removal_and_leave_no_gaps() {
        let (mut rng, mut slabs) = (StdRng::seed_from_u64(1), Slabs::default());
        let mut held = Vec::<(Place, Vec<u8>)>::new();
        for step in 0..6000u32 {
            if step < 4000 && (held.is_empty() || rng.random_ratio(3, 4)) {
                let words = *[1, 2, 30, 300, 300, 300, 20_000].choose(&mut rng).unwrap();
                let record = step.to_le_bytes().repeat(words);
                held.push((slabs.add(&[&record[..3], &record[3..]]).unwrap(), record));
            } else if !held.is_empty() {
                let (place, record) = held.swap_remove(rng.random_range(0..held.len()));
                assert!(slabs.get(place).starts_with(&record));
                if let Some(moved) = slabs.remove(place, record.len()) {
                    held.iter_mut().find(|(at, _)| *at == moved).unwrap().0 = place;
                }
            }
            let used: usize = slabs.pages.iter().map(|(_, page)| page.len()).sum();
            assert_eq!(
                used,
                held.iter().map(|(_, record)| Slabs::size_for(record.len())).sum::<usize>()
            );
        }
        assert!(held.iter().all(|(place, record)| slabs.get(*place).starts_with(record)));
    }
}
