//! Decides how little a stream may ask of its origin, and still vouch for a batch.
//!
//! Two things are costly: waiting for the stream to reach the end of the origin's log, and the
//! *full check*, which hashes the definitions. So every batch begins with a *quick check*, whose
//! cost does not grow with the database, and that says whether either is needed.
//!
//! - A transaction that ends changes the origin's snapshot. So while the snapshot is the same as
//!   before some earlier work, nothing has been committed since, and that work still holds.
//! - The *sign* differs once a followed table's definition has changed, or another has taken its
//!   name in some schema.
//! - The stream can tell whether each of its own transactions changed any definition.
//!
//! What is left is a change that is not in the stream and is not to a followed table, such as an
//! outside `CREATE FUNCTION`. Only [`Coverage::All`] looks for those, and every lease rests on
//! that.
//!
//! Even the quick check can be left out, where the origin puts a *signal* in the stream for every
//! change of definitions. A batch with a signal has the full check. Any other needs none, if its
//! writers say that its commits have returned.

use std::hash::{Hash, Hasher};

use rowhouse_types::planted;
use xxhash_rust::xxh3::Xxh3;

use crate::{Coverage, Followed};

/// What a quick check has found.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct QuickCheck {
    /// Which transactions have ended, spelled `xmin:xmax:xid,xid`.
    pub snapshot: String,
    /// Differs from any earlier one if a followed table's definition has changed in between.
    pub sign: String,
}

/// What one stream has already made sure of.
#[derive(Debug, Default)]
pub struct Checks {
    /// A snapshot all of whose commits have been read.
    read: Option<String>,
    /// The quick check just before the last full one, and the tables that it found in order.
    verified: Option<(QuickCheck, u64)>,
    /// Whether the origin sends signals, as of the last full check.
    pub has_signals: bool,
}

impl Checks {
    /// A number that differs for different adoptions.
    pub fn digest(tables: &Followed) -> u64 {
        let mut hasher = Xxh3::new();
        tables.values().for_each(|it| (it.fingerprint, it.since, &it.parts).hash(&mut hasher));
        hasher.finish()
    }

    /// Whether every commit made before a quick check has been read.
    pub fn has_read(&self, quick: &QuickCheck) -> bool {
        self.read.as_ref().is_some_and(|it| *it == quick.snapshot || planted!(SkipSnapshotCheck))
    }

    /// Notes that the stream has reached where the log ended just after a quick check.
    pub fn note_read(&mut self, quick: &QuickCheck) {
        self.read = Some(quick.snapshot.clone());
    }

    /// Whether a batch that is known to be visible, and to have no signal, needs no check at all.
    pub fn needs_none(&self, digest: u64) -> bool {
        (self.has_signals || planted!(SkipSignals))
            && self.verified.as_ref().is_some_and(|(_, verified)| *verified == digest)
    }

    /// Whether a batch needs the full check, given a quick one that has seen all its transactions.
    pub fn needs_full(&self, quick: &QuickCheck, digest: u64, coverage: Coverage) -> bool {
        self.verified.as_ref().is_none_or(|(then, verified)| {
            *verified != digest
                || then.sign != quick.sign && !planted!(SkipSignCheck)
                || then.snapshot != quick.snapshot && coverage == Coverage::All
        })
    }

    /// Notes that a full check, made after this quick one, has found every table as it was adopted.
    pub fn note_verified(&mut self, quick: QuickCheck, digest: u64) {
        self.verified = Some((quick, digest));
    }
}
