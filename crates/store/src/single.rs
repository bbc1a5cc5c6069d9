//! A set by primary key: one row or none, in one allocation with its key.

use std::sync::atomic::AtomicU32;

use rowhouse_types::clock::Time;
use rowhouse_types::{Key, Row};

use crate::sets::{Set, Term};

/// The top bit of `since` in a label says that an expiry follows. Most tables have no ttl, and so
/// do not pay for one.
const EXPIRES: u64 = 1 << 63;

/// The row's label holds the set's term and then its key. A row with no values stands for absence.
#[derive(Debug)]
pub(crate) struct Single(Row);

impl Single {
    /// `None` if the key is too long to hold.
    pub fn new(key: &Key, row: Option<&Row>, term: Term) -> Option<Self> {
        Self::assemble(key.as_bytes(), row, term)
    }

    pub fn replace(&mut self, row: Option<&Row>, since: u64) {
        let (term, key) = self.label();
        *self = Self::assemble(key, row, Term { since, ..term }).expect("the key fitted before");
    }

    #[inline]
    pub fn row(&self) -> Option<&Row> {
        (!self.0.bytes().is_empty()).then_some(&self.0)
    }

    #[inline]
    fn label(&self) -> (Term, &[u8]) {
        let mut label = self.0.parts().0;
        let mut word =
            || *label.split_off(..8).and_then(<[u8]>::first_chunk).expect("a label has its term");
        let since = u64::from_le_bytes(word());
        let expires = (since & EXPIRES != 0).then(|| Time::from_bytes(word()));
        (Term { since: since & !EXPIRES, expires }, label)
    }

    fn assemble(key: &[u8], row: Option<&Row>, term: Term) -> Option<Self> {
        let since = (term.since | term.expires.map_or(0, |_| EXPIRES)).to_le_bytes();
        let words = [since, term.expires.unwrap_or_default().to_bytes()];
        let words = words[..1 + usize::from(term.expires.is_some())].as_flattened();
        Row::labelled([words, key], row.map_or(&[], Row::bytes)).map(Self)
    }
}

impl Set for Single {
    #[inline]
    fn key(&self) -> &[u8] {
        self.label().1
    }

    #[inline]
    fn term(&self) -> Term {
        self.label().0
    }

    #[inline]
    fn stamp(&self) -> &AtomicU32 {
        self.0.stamp()
    }

    fn bytes(&self) -> usize {
        self.0.size()
    }
}
