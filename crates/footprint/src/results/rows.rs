//! What is held of a selection's rows, and how a change to one row is taken in.
//!
//! The stream does not say what a row was before a change. So each row's key is held with a hash of
//! the columns that matter, and a change matters if
//!
//! - the key is held, and the row is gone or hashes differently, or
//! - the key is not held, and the new row could belong.

use std::cell::OnceCell;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use rowhouse_types::selection::{Condition, Page, Test};
use rowhouse_types::{Change, Columns, Key, Row, Schema, ValueRef};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::matching::{self, Met};

/// A value this long may be stored out of line, and is then sent only when it changes.
const LARGE_BYTES: usize = 128;

/// All selections that differ only in the value of their source.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Family {
    pub schema: Arc<Schema>,
    /// The columns that are hashed. With `None`, any change to the table matters, and no row is held.
    pub columns: Option<Columns>,
    /// The columns whose values are held.
    pub kept: Columns,
    pub source: Option<Test>,
    pub condition: Condition,
    pub page: Option<Page>,
}

#[derive(Default)]
pub(crate) struct Rows {
    /// In the order of their keys.
    pub held: Vec<Held>,
    /// For a page that is full, the kept values of its last row. No later row belongs.
    pub boundary: Option<Key>,
    /// A page is cut back once it has this many rows.
    trim_at: usize,
    /// What the rows take beyond their fixed size.
    extra_bytes: usize,
}

pub(crate) struct Held {
    pub key: Key,
    pub kept: Key,
    digest: u64,
    /// The hashes of its large values, by column.
    large: Box<[(u16, u64)]>,
}

/// A change to one row, made ready to be tested against many selections.
pub(crate) struct Changed<'a> {
    pub key: Key,
    /// It is empty if the row is gone, and a value is `None` if the stream has left it out.
    pub values: Vec<Option<ValueRef<'a>>>,
    /// Whether a value that is left out is known to be as it was.
    is_rest_unchanged: bool,
    hashes: Vec<OnceCell<u64>>,
    seed: u64,
}

/// What a change has done to a selection.
#[derive(Debug, PartialEq)]
pub(crate) enum Effect {
    Nothing,
    Updated,
    Added,
    Removed,
    /// Which rows it now has is not certain.
    Lost,
}

impl Hash for Family {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (&self.schema.name, &self.columns, &self.kept, self.source, &self.condition, &self.page)
            .hash(hasher);
    }
}

impl Family {
    /// The value of one of the kept columns.
    pub fn cell<'a>(&self, kept: &'a Key, column: u16) -> Option<ValueRef<'a>> {
        kept.values().nth(self.kept.iter().position(|own| *own == column)?)
    }

    fn order(&self, a: &Key, b: &Key) -> Option<Ordering> {
        matching::order(&self.page.as_ref()?.order, &|it| self.cell(a, it), &|it| self.cell(b, it))
    }
}

impl<'a> Changed<'a> {
    /// `None` for a reset.
    pub fn new(schema: &Schema, change: &'a Change, seed: u64) -> Option<Self> {
        let (values, unknown): (Vec<_>, &[u16]) = match change {
            Change::Put(row) => (row.values().collect(), &[]),
            Change::Partial { row, unknown } => (row.values().collect(), unknown),
            Change::Remove(old) => (old.values().filter(|_| schema.is_keyless()).collect(), &[]),
            Change::Reset => return None,
        };
        let known = |(index, value)| Some(value).filter(|_| !unknown.contains(&index));
        // With only its key, a change is an invalidation, or is of a row too large to be sent.
        let is_rest_unchanged = unknown.len() + schema.key.len() < schema.columns.len();
        Some(Self::of(
            change.key(schema)?,
            (0..).zip(values).map(known).collect(),
            is_rest_unchanged,
            seed,
        ))
    }

    fn of(key: Key, values: Vec<Option<ValueRef<'a>>>, is_rest_unchanged: bool, seed: u64) -> Self {
        Self { key, hashes: vec![OnceCell::new(); values.len()], values, is_rest_unchanged, seed }
    }

    pub fn cell(&self, column: u16) -> Option<ValueRef<'a>> {
        self.values.get(usize::from(column)).copied().flatten()
    }

    /// The hash of a value, and whether the value is large.
    fn hash(&self, column: u16, old: Option<&Held>) -> Option<(u64, bool)> {
        let Some(value) = self.cell(column) else {
            let old = old.filter(|_| self.is_rest_unchanged)?;
            return old.large.iter().find(|(own, _)| *own == column).map(|(_, hash)| (*hash, true));
        };
        let number;
        let (kind, bytes): (u64, &[u8]) = match value {
            ValueRef::Null => (0, &[]),
            ValueRef::Bool(value) => (1 + u64::from(value), &[]),
            ValueRef::Int(value) => (3, {
                number = value.to_le_bytes();
                &number
            }),
            ValueRef::Float(value) => (4, {
                number = value.to_le_bytes();
                &number
            }),
            ValueRef::Decimal(text) | ValueRef::Text(text) => (5, text.as_bytes()),
            ValueRef::Bytes(bytes) => (6, bytes),
            _ => return None,
        };
        let hash = self.hashes[usize::from(column)]
            .get_or_init(|| xxh3_64_with_seed(bytes, self.seed ^ kind << 56));
        Some((*hash, bytes.len() >= LARGE_BYTES))
    }

    /// What is to be held of it, if all of that is known.
    fn held(&self, family: &Family, old: Option<&Held>) -> Option<Held> {
        let (mut digest, mut large) = (self.seed, Vec::new());
        for &column in family.columns.as_ref()? {
            let (hash, is_large) = self.hash(column, old)?;
            digest = xxh3_64_with_seed(
                &(u128::from(digest) << 64 | u128::from(hash)).to_le_bytes(),
                self.seed,
            );
            large.extend(is_large.then_some((column, hash)));
        }
        let cell = |&column: &u16| self.cell(column).or_else(|| family.cell(&old?.kept, column));
        let kept = family.kept.iter().map(cell).collect::<Option<_>>()?;
        Some(Held { key: self.key.clone(), kept, digest, large: large.into() })
    }
}

impl Held {
    fn extra_bytes(&self) -> usize {
        let spilled =
            |key: &Key| Some(key.as_bytes().len()).filter(|it| *it > 16).unwrap_or_default();
        spilled(&self.key) + spilled(&self.kept) + size_of_val(&*self.large)
    }
}

impl Rows {
    /// `None` if they are of a page, and cannot be put in order.
    pub fn new(family: &Family, loaded: &[&Row], seed: u64) -> Option<Self> {
        let hold = |row: &&Row| {
            Changed::of(family.schema.key_of(row), row.values().map(Some).collect(), false, seed)
                .held(family, None)
        };
        let mut held = loaded.iter().map(hold).collect::<Option<Vec<_>>>()?;
        held.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        held.shrink_to_fit();
        let mut rows =
            Self { extra_bytes: held.iter().map(Held::extra_bytes).sum(), held, ..Self::default() };
        rows.trim(family).map(|_| rows)
    }

    pub fn bytes(&self) -> usize {
        self.held.capacity() * size_of::<Held>() + self.extra_bytes
    }

    /// Takes in a change. `value` is that of the selection's source.
    pub fn patch(&mut self, family: &Family, value: &Key, changed: &Changed<'_>) -> Effect {
        let cells = |column| changed.cell(column);
        let met = || {
            let has_value = |test: Test| Some(Some(cells(test.column)?) == value.values().next());
            let is_in_page = |(page, last): (&Page, &Key)| {
                Some(matching::order(&page.order, &cells, &|it| family.cell(last, it))?.is_le())
            };
            let source = family.source.map_or(Met::Yes, |test| has_value(test).into());
            let page = family
                .page
                .as_ref()
                .zip(self.boundary.as_ref())
                .map_or(Met::Yes, |it| is_in_page(it).into());
            match source.min(page) {
                _ if changed.values.is_empty() => Met::No,
                Met::No => Met::No,
                so_far => so_far.min(matching::meets(&family.condition, &cells)),
            }
        };
        if family.schema.is_keyless() {
            return if met() == Met::No { Effect::Nothing } else { Effect::Lost };
        }
        let place = self.held.binary_search_by(|held| held.key.cmp(&changed.key));
        let old = place.ok().map(|at| &self.held[at]);
        let same = old
            .and_then(|old| changed.held(family, Some(old)).filter(|new| new.digest == old.digest));
        if same.is_some() && !changed.values.is_empty() {
            return Effect::Nothing;
        }
        match (met(), place) {
            (Met::No, Err(_)) => Effect::Nothing,
            (Met::No, Ok(at)) => {
                self.extra_bytes -= self.held.remove(at).extra_bytes();
                Effect::Removed
            }
            (Met::Yes, _) if let Some(new) = changed.held(family, old) => {
                self.extra_bytes += new.extra_bytes();
                match place {
                    Ok(at) => {
                        self.extra_bytes -= std::mem::replace(&mut self.held[at], new).extra_bytes()
                    }
                    Err(at) => self.held.insert(at, new),
                }
                if place.is_ok() { Effect::Updated } else { Effect::Added }
            }
            _ => Effect::Lost,
        }
    }

    /// Cuts a page that has grown back to its size, and returns the keys of the rows that have gone.
    /// It is `None` if they cannot be put in order.
    pub fn trim(&mut self, family: &Family) -> Option<Vec<Key>> {
        let Some(page) =
            family.page.as_ref().filter(|it| self.held.len() >= it.rows.max(self.trim_at))
        else {
            return Some(Vec::new());
        };
        let mut sorted: Vec<_> = self.held.iter().map(|held| &held.kept).collect();
        sorted.iter().try_for_each(|kept| family.order(kept, kept).map(drop))?;
        let order = |a: &Key, b: &Key| family.order(a, b).unwrap_or(Ordering::Equal);
        let last = (*sorted.select_nth_unstable_by(page.rows - 1, |a, b| order(a, b)).1).clone();
        let gone: Vec<_> =
            self.held.extract_if(.., |held| order(&held.kept, &last).is_gt()).collect();
        self.extra_bytes -= gone.iter().map(Held::extra_bytes).sum::<usize>();
        (self.boundary, self.trim_at) = (Some(last), self.held.len() * 9 / 8 + 1);
        Some(gone.into_iter().map(|held| held.key).collect())
    }
}
