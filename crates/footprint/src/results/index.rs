//! Leads from a changed row to the few selections of its table that it could touch.
//!
//! A row can leave only a selection that holds its key. It can join only one whose *anchor* it has:
//! the value of the selection's source, or of an equality that ignores case. Selections with no anchor
//! are tested at every change, so their number is limited.

use std::collections::{BTreeMap, BTreeSet};

use rowhouse_types::selection::{Comparison, Condition};
use rowhouse_types::{Key, ValueRef, cramped};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::rows::{Changed, Family};
use super::selections::SelectionId;
use crate::matching::may_fold_to_ascii;

/// The most selections of one table that have the same anchor, or none.
const CROWD_MAX: usize = 512;

/// What one entry in a set takes, with its share of a node that is partly full.
pub(super) const ENTRY_BYTES: usize = 28;

/// The sets have hashes, since one that is shared by chance costs only a test.
#[derive(Default)]
pub(super) struct Index {
    by_key: BTreeSet<(u64, SelectionId)>,
    by_anchor: BTreeSet<(u64, SelectionId)>,
    /// How many selections have an anchor in each place.
    places: BTreeMap<Place, usize>,
}

#[derive(Clone, Copy)]
pub(super) struct Anchor {
    place: Place,
    hash: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Nowhere,
    Column(u16),
    Folded(u16),
}

impl Anchor {
    pub fn of(family: &Family, value: &Key) -> Self {
        let parts = match &family.condition {
            Condition::All(parts) => &parts[..],
            other => std::slice::from_ref(other),
        };
        let folded = |part: &Condition| {
            let Condition::Passes(test, values) = part else { return None };
            let [ValueRef::Text(text)] = values.values().collect::<Vec<_>>()[..] else {
                return None;
            };
            (test.case.is_some() && test.comparison == Comparison::Equal && text.is_ascii())
                .then(|| Self::folded(test.column, text))
        };
        let by_source =
            family.source.map(|test| Self::new(Place::Column(test.column), value.as_bytes()));
        by_source
            .or_else(|| parts.iter().find_map(folded))
            .unwrap_or(Self::new(Place::Nowhere, &[]))
    }

    fn folded(column: u16, text: &str) -> Self {
        Self::new(Place::Folded(column), text.to_ascii_lowercase().as_bytes())
    }

    fn new(place: Place, bytes: &[u8]) -> Self {
        let seed = match place {
            Place::Nowhere => 0,
            Place::Column(column) | Place::Folded(column) => 1 + u64::from(column),
        };
        Self { place, hash: xxh3_64_with_seed(bytes, seed) }
    }
}

impl Index {
    pub fn is_crowded(&self, anchor: Anchor) -> bool {
        under(&self.by_anchor, anchor.hash).nth(cramped!(CROWD_MAX, 2) - 1).is_some()
    }

    pub fn add(&mut self, id: SelectionId, anchor: Anchor) {
        self.by_anchor.insert((anchor.hash, id));
        *self.places.entry(anchor.place).or_default() += 1;
    }

    pub fn remove(&mut self, id: SelectionId, anchor: Anchor) {
        self.by_anchor.remove(&(anchor.hash, id));
        *self.places.entry(anchor.place).or_default() -= 1;
        self.places.retain(|_, count| *count > 0);
    }

    pub fn add_row(&mut self, id: SelectionId, key: &Key, seed: u64) {
        self.by_key.insert((xxh3_64_with_seed(key.as_bytes(), seed), id));
    }

    pub fn remove_row(&mut self, id: SelectionId, key: &Key, seed: u64) {
        self.by_key.remove(&(xxh3_64_with_seed(key.as_bytes(), seed), id));
    }

    pub fn first(&self) -> Option<SelectionId> {
        self.by_anchor.first().map(|(_, id)| *id)
    }

    pub fn all(&self) -> Vec<SelectionId> {
        self.by_anchor.iter().map(|(_, id)| *id).collect()
    }

    /// The selections that a change could touch.
    pub fn candidates(&self, changed: &Changed<'_>, seed: u64) -> Vec<SelectionId> {
        let mut found: Vec<_> =
            under(&self.by_key, xxh3_64_with_seed(changed.key.as_bytes(), seed)).collect();
        for &place in self.places.keys() {
            let anchor = match place {
                Place::Nowhere => Some(Anchor::new(place, &[])),
                _ if changed.values.is_empty() => continue,
                Place::Column(column) => changed
                    .cell(column)
                    .map(|value| Anchor::new(place, Key::from_iter([value]).as_bytes())),
                Place::Folded(column) => {
                    let text = changed.cell(column).map(|value| value.as_str().unwrap_or_default());
                    text.filter(|text| !may_fold_to_ascii(text))
                        .map(|text| Anchor::folded(column, text))
                }
            };
            let Some(anchor) = anchor else { return self.all() };
            found.extend(under(&self.by_anchor, anchor.hash));
        }
        found.sort_unstable();
        found.dedup();
        found
    }
}

fn under(set: &BTreeSet<(u64, SelectionId)>, hash: u64) -> impl Iterator<Item = SelectionId> {
    set.range((hash, 0)..=(hash, SelectionId::MAX)).map(|(_, id)| *id)
}
