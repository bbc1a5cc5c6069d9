//! Remembers why things were dropped from memory, so that a later miss can be put down to its cause.
//!
//! A *ghost* is two bytes of the hash of a dropped thing's key, in a slot that the rest of the hash picks. A
//! later ghost may take the slot, and one key in 32,768 is mistaken for another. Ghosts feed statistics
//! only, so neither can change an answer.

use xxhash_rust::xxh3::xxh3_64_with_seed;

const SLOTS_MIN: usize = 1 << 10;
const SLOTS_MAX: usize = 1 << 20;

/// Why something is no longer held.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// It gave way for want of room, or it was idle or had expired.
    Evicted,
    /// A change to its table left it in doubt.
    Changed,
}

/// The ghosts of one collection. They take no memory until there is one.
#[derive(Debug, Default)]
pub struct Ghosts(Vec<u16>);

impl Ghosts {
    /// Leaves the ghost of a key, which is one of a `kind`. The collection holds `held` things. If that has
    /// outgrown the slots, the earlier ghosts are forgotten.
    pub fn leave(&mut self, kind: u64, key: &[u8], fate: Fate, held: usize) {
        if self.0.len() < held.clamp(SLOTS_MIN, SLOTS_MAX) {
            self.0 = vec![0; (2 * held).next_power_of_two().clamp(SLOTS_MIN, SLOTS_MAX)];
        }
        let (slot, ghost) = self.place(kind, key);
        self.0[slot] = ghost | u16::from(fate == Fate::Changed);
    }

    /// Why the thing with this key was last dropped, if that is remembered.
    pub fn fate(&self, kind: u64, key: &[u8]) -> Option<Fate> {
        let (slot, ghost) = self.place(kind, key);
        match self.0.get(slot)? ^ ghost {
            0 => Some(Fate::Evicted),
            1 => Some(Fate::Changed),
            _ => None,
        }
    }

    /// A ghost's lowest bit is left for the fate, and an empty slot is like no ghost.
    fn place(&self, kind: u64, key: &[u8]) -> (usize, u16) {
        let hash = xxh3_64_with_seed(key, kind);
        ((hash >> 16) as usize % self.0.len().max(1), (hash as u16 & !1).max(2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ghost_tells_the_last_fate_of_its_own_key_alone() {
        let mut ghosts = Ghosts::default();
        assert_eq!(ghosts.fate(0, b"a"), None);
        ghosts.leave(0, b"a", Fate::Evicted, 1);
        ghosts.leave(0, b"b", Fate::Evicted, 1);
        ghosts.leave(0, b"b", Fate::Changed, 1);
        let fates = [(0, b"a"), (0, b"b"), (1, b"a"), (0, b"c")].map(|it| ghosts.fate(it.0, it.1));
        assert_eq!(fates, [Some(Fate::Evicted), Some(Fate::Changed), None, None]);
    }
}
