//! Pairs the origin's commits with the operations that made them, and checks each pair.

use std::collections::{BTreeMap, BTreeSet};

use super::moments::{Moment, Moments};
use super::{Promise, Violation};
use crate::rows::stamps;
use crate::{Commit, Operation, Outcome, RowId, Seen};

/// Returns the acknowledged writes, each with the moment that it made.
pub(super) fn check<'a>(
    operations: &'a [Operation],
    moments: &Moments<'_>,
) -> Result<Vec<(&'a Operation, Moment)>, Violation> {
    let ours = (1..).zip(moments.commits).filter(|(_, commit)| !commit.is_outside);
    let mut unclaimed: BTreeSet<Moment> = ours.map(|(moment, _)| moment).collect();
    let mut by_stamp = BTreeMap::<i64, Vec<Moment>>::new();
    for (moment, commit) in (1..).zip(moments.commits) {
        stamps(&commit.edits).for_each(|stamp| by_stamp.entry(stamp).or_default().push(moment));
    }
    // A lone removal has no stamp, so it claims the first commit that could be its own. Taking the
    // acknowledged ones first, by their ends, finds a pairing whenever there is one.
    let mut writes: Vec<_> = operations.iter().filter(|it| !it.edits.is_empty()).collect();
    writes.sort_by_key(|write| (write.is_in_doubt(), write.end));
    let mut acknowledged = Vec::new();
    for write in writes {
        let is_done = write.outcome == Outcome::Done;
        let mut made: BTreeSet<Moment> = stamps(&write.edits)
            .filter_map(|stamp| by_stamp.get(&stamp))
            .flatten()
            .copied()
            .collect();
        if stamps(&write.edits).next().is_none() && (is_done || write.is_in_doubt()) {
            let is_same = |moment: &&Moment| moments.commits[**moment - 1].edits == write.edits;
            made.extend(unclaimed.range(moments.begun_during(write)).find(is_same));
        }
        let commits = made.iter().filter_map(|moment| moments.commit(*moment));
        let lost =
            |problem| Violation::new(Promise::NothingLost, problem, [write], commits.clone());
        match made.first() {
            None if is_done => return Err(lost("an acknowledged write was not committed")),
            None => {}
            Some(_) if made.len() > 1 => return Err(lost("a write was committed more than once")),
            Some(_) if !is_done && !write.is_in_doubt() => {
                return Err(lost("a write that was refused was committed"));
            }
            Some(moment) if !moments.begun_during(write).contains(moment) => {
                return Err(lost("a write was acknowledged before it was committed"));
            }
            Some(&moment) => {
                check_commit(write, moment, moments)?;
                unclaimed.remove(&moment);
                acknowledged.extend(is_done.then_some((write, moment)));
            }
        }
    }
    match unclaimed.first().and_then(|moment| moments.commit(*moment)) {
        Some(commit) => {
            Err(Violation::new(Promise::NothingLost, "no client made this commit", [], [commit]))
        }
        None => Ok(acknowledged),
    }
}

/// Checks that a commit did what was asked and no more, and that what it read still stood.
fn check_commit(write: &Operation, moment: Moment, moments: &Moments<'_>) -> Result<(), Violation> {
    let commit = &moments.commits[moment - 1];
    let cause = |row: &RowId| moments.commit(moments.version(*row, moment - 1).0);
    // The origin cannot lock a row that is not there, so an outside writer can add one between the
    // check of the reads and the commit. The promise leaves that out.
    let has_slipped_in = |row: &RowId| {
        let is_recent = |commit: &Commit| commit.is_outside && commit.latest >= write.sealed;
        !was_seen(&write.seen, row) && cause(row).is_some_and(is_recent)
    };
    let differences = moments.differences(&write.seen, moment - 1);
    if let Some(row) = differences.iter().find(|row| !has_slipped_in(row)) {
        let (problem, commits) =
            ("a row changed between a read and its commit", cause(row).into_iter().chain([commit]));
        return Err(Violation::new(Promise::Serializable, problem, [write], commits));
    }
    match commit.edits == write.edits {
        true => Ok(()),
        false => Err(Violation::new(
            Promise::Serializable,
            "a commit is not all of its transaction",
            [write],
            [commit],
        )),
    }
}

fn was_seen(seen: &[Seen], wanted: &RowId) -> bool {
    seen.iter().any(|seen| match seen {
        Seen::Row(row, Some(_)) | Seen::Taken(row) => row == wanted,
        Seen::Row(_, None) => false,
        Seen::Shelf { rows, .. } => rows.contains_key(wanted),
    })
}
