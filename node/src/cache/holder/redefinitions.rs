//! Which names in SQL have come to mean something else, and when.
//!
//! The feed reports them as changes to the pseudo-table of definitions, in the mark that brings its new
//! fingerprint. Each report starts a new *generation*. Whatever was worked out from some names holds
//! until a later generation redefines one. If the fingerprint moves with no report, the holder has missed
//! one, and takes every name to be redefined.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::HashMap;
use rowhouse_types::resolution::{DEFINITIONS, NameHash};
use rowhouse_types::{Change, TableChanges, planted};

use super::State;

#[derive(Default)]
pub(super) struct Redefinitions {
    generation: u64,
    /// The last generation that redefined each name. There are at most 65,536 hashes.
    by_name: HashMap<NameHash, u64>,
    /// The last that may have redefined any.
    of_all: u64,
}

/// The names that something rests on.
#[derive(Debug, Default)]
pub(crate) struct Reliance {
    /// `None` if they are not known.
    names: Option<Box<[NameHash]>>,
    /// A generation up to which none has been redefined. It is moved on to spare later checks.
    holds_through: AtomicU64,
}

impl Reliance {
    /// `generation` must have been read before the origin was asked what the names mean.
    pub fn new(names: Option<Box<[NameHash]>>, generation: u64) -> Self {
        Self { names, holds_through: generation.into() }
    }
}

impl State {
    /// The version and the fingerprint of the definitions, if they are followed.
    pub(super) fn definitions(&self) -> Option<(u64, u64)> {
        self.tables.get(DEFINITIONS).map(|table| (table.version, table.fingerprint))
    }

    /// Takes in a mark's reports. `before` is what [`State::definitions`] was ahead of that mark.
    pub(super) fn follow_definitions(
        &mut self,
        before: Option<(u64, u64)>,
        reports: &[&TableChanges],
    ) {
        if !planted!(SkipRedefinition) {
            reports.iter().for_each(|report| self.redefinitions.note(&report.changes));
        }
        let (version, fingerprint) = self.definitions().unzip();
        let has_missed = fingerprint != before.unzip().1
            && reports.is_empty()
            && !planted!(SkipMissedRedefinition);
        if version != before.unzip().0 || has_missed {
            self.redefinitions.note(&[Change::Reset]);
        }
    }
}

impl Redefinitions {
    pub fn generation(&self) -> u64 {
        self.generation
    }

    fn note(&mut self, changes: &[Change]) {
        self.generation += 1;
        for change in changes {
            match NameHash::redefined_by(change) {
                Some(name) => _ = self.by_name.insert(name, self.generation),
                None => self.of_all = self.generation,
            }
        }
    }

    /// The last generation that redefined any of some names.
    pub fn last_of(&self, reliance: &Reliance) -> u64 {
        let Some(names) = &reliance.names else { return self.generation };
        names.iter().filter_map(|name| self.by_name.get(name).copied()).fold(self.of_all, Ord::max)
    }

    pub fn upholds(&self, reliance: &Reliance) -> bool {
        let checked = reliance.holds_through.load(Relaxed);
        if checked == self.generation {
            return true;
        }
        let holds = self.last_of(reliance) <= checked;
        if holds {
            reliance.holds_through.store(self.generation, Relaxed);
        }
        holds
    }
}
