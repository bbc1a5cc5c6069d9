//! The origin's states, one for each commit.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use crate::{Cells, Commit, Operation, RowId, Seen};

/// The database after this many commits.
pub(super) type Moment = usize;

pub(super) struct Moments<'a> {
    pub commits: &'a [Commit],
    /// What each row became, and at which moments.
    versions: BTreeMap<RowId, Vec<(Moment, Option<Cells>)>>,
}

impl<'a> Moments<'a> {
    pub fn new(commits: &'a [Commit]) -> Self {
        let mut versions = BTreeMap::<_, Vec<_>>::new();
        for (moment, commit) in (1..).zip(commits) {
            for (row, cells) in &commit.edits {
                versions.entry(*row).or_default().push((moment, *cells));
            }
        }
        Self { commits, versions }
    }

    /// The commit that made a moment. The first moment, which is empty, has none.
    pub fn commit(&self, moment: Moment) -> Option<&'a Commit> {
        self.commits.get(moment.checked_sub(1)?)
    }

    /// What a row held at a moment, and since when.
    pub fn version(&self, row: RowId, at: Moment) -> (Moment, Option<Cells>) {
        let versions = self.versions.get(&row).map_or(&[][..], Vec::as_slice);
        let count = versions.partition_point(|(moment, _)| *moment <= at);
        versions[..count].last().copied().unwrap_or_default()
    }

    /// The last moment that may have begun by a time.
    pub fn latest_by(&self, time: Duration) -> Moment {
        self.commits.partition_point(|commit| commit.earliest <= time)
    }

    /// The moments that may have begun during an operation or, if it is in doubt, after it.
    pub fn begun_during(&self, operation: &Operation) -> Range<Moment> {
        let end = if operation.is_in_doubt() { Duration::MAX } else { operation.end };
        let before = self.commits.partition_point(|commit| commit.latest < operation.start);
        before + 1..self.latest_by(end) + 1
    }

    /// The rows that were not at a moment as they were seen.
    pub fn differences(&self, seen: &[Seen], at: Moment) -> BTreeSet<RowId> {
        let (held, mut rows) = (|row: &RowId| self.version(*row, at).1, BTreeSet::new());
        for seen in seen {
            match seen {
                Seen::Row(row, cells) => rows.extend((held(row) != *cells).then_some(row)),
                Seen::Taken(row) => rows.extend(held(row).is_none().then_some(row)),
                Seen::Shelf { table, shelf, rows: members } => {
                    let on_shelf = |row| held(row).filter(|cells| cells.shelf == *shelf);
                    let all = self.versions.keys().filter(|row| row.table == *table);
                    let all = all.chain(members.keys());
                    rows.extend(all.filter(|row| on_shelf(row) != members.get(row).copied()));
                }
            }
        }
        rows
    }
}
