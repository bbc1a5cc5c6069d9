//! A set by primary key: one row or none, in one allocation with its key.

use std::sync::atomic::AtomicU32;

use rowhouse_proto::{Key, Row};

use crate::sets::Set;

const SINCE_BYTES: usize = size_of::<u64>();

/// The label is `since` and then the key. A row with no values stands for absence.
#[derive(Debug)]
pub(crate) struct Single(Row);

impl Single {
    /// `None` if the key is too long to hold.
    pub fn new(key: &Key, row: Option<&Row>, since: u64) -> Option<Self> {
        Self::assemble(key.as_bytes(), row, since)
    }

    pub fn replace(&mut self, row: Option<&Row>, since: u64) {
        *self = Self::assemble(self.key(), row, since).expect("the key fitted before");
    }

    #[inline]
    pub fn row(&self) -> Option<&Row> {
        (!self.0.bytes().is_empty()).then_some(&self.0)
    }

    #[inline]
    pub fn since(&self) -> u64 {
        self.0.parts().0.first_chunk().map_or(0, |since| u64::from_le_bytes(*since))
    }

    fn assemble(key: &[u8], row: Option<&Row>, since: u64) -> Option<Self> {
        Row::labelled([&since.to_le_bytes(), key], row.map_or(&[], Row::bytes)).map(Self)
    }
}

impl Set for Single {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.0.parts().0[SINCE_BYTES..]
    }

    #[inline]
    fn stamp(&self) -> &AtomicU32 {
        self.0.stamp()
    }

    fn bytes(&self) -> usize {
        self.0.size()
    }
}
