//! Finds the moment that each read shows, and checks that it is late enough.

use std::time::Duration;

use rowhouse_client::ErrorKind;

use super::moments::{Moment, Moments};
use super::{Promise, Violation};
use crate::{Kind, Operation, Outcome, Route};

/// A report of a torn read looks this far back for the state that is nearest to it.
const SEARCH_MOMENTS: usize = 1000;

pub(super) fn check(
    operations: &[Operation],
    moments: &Moments<'_>,
    mut acknowledged: Vec<(&Operation, Moment)>,
    max_staleness: &dyn Fn(Duration) -> Duration,
) -> Result<(), Violation> {
    // Only a write that is later in the origin than all those acknowledged before it says more.
    acknowledged.sort_by_key(|(write, _)| write.end);
    acknowledged.dedup_by(|(_, later), (_, kept)| later <= kept);
    for read in operations.iter().filter(|operation| is_answer(operation)) {
        let latest = moments.latest_by(read.end);
        let fits = |moment: &Moment| moments.differences(&read.seen, *moment).is_empty();
        // Of the moments that fit, the last is the kindest to Rowhouse.
        let Some(moment) = (0..=latest).rev().find(fits) else {
            return Err(torn(read, latest, moments));
        };
        let Some(replacement) = moments.commit(moment + 1) else { continue };
        let earlier = &acknowledged[..acknowledged.partition_point(|(it, _)| it.end < read.start)];
        let missed = earlier.get(earlier.partition_point(|(_, made)| *made <= moment));
        let age = read.start.saturating_sub(replacement.latest);
        let (promise, problem) = match read.kind {
            _ if missed.is_some() => (Promise::Fresh, "a read is older than an acknowledged write"),
            _ if age.is_zero() => continue,
            _ if matches!(read.outcome, Outcome::Served { route: Route::Relayed, .. }) => {
                (Promise::Bounded, "a relayed read missed an earlier commit")
            }
            Kind::Read | Kind::Join | Kind::SqlRead if age <= max_staleness(read.start) => continue,
            Kind::Read | Kind::Join | Kind::SqlRead => {
                (Promise::Bounded, "a read is older than max_staleness")
            }
            Kind::StrictRead | Kind::StrictSqlRead => {
                (Promise::Bounded, "a strict read missed an earlier commit")
            }
            Kind::Write | Kind::SqlWrite | Kind::Transaction => {
                (Promise::Serializable, "a transaction missed a commit made before it began")
            }
        };
        let operations = missed.map(|(write, _)| *write).into_iter().chain([read]);
        return Err(Violation::new(promise, problem, operations, [replacement]));
    }
    Ok(())
}

/// Whether what it saw is an answer that stands without a commit. A transaction that failed
/// proves nothing, but a write that was refused says why.
fn is_answer(operation: &Operation) -> bool {
    match &operation.outcome {
        Outcome::Answered(_) | Outcome::Served { .. } => true,
        Outcome::Done => operation.edits.is_empty(),
        Outcome::Failed(error) => {
            operation.kind == Kind::Write
                && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Rejected)
        }
        Outcome::Pending => false,
    }
}

fn torn(read: &Operation, latest: Moment, moments: &Moments<'_>) -> Violation {
    let candidates = (0..=latest).rev().take(SEARCH_MOMENTS);
    let nearest = candidates.min_by_key(|at| moments.differences(&read.seen, *at).len());
    let nearest = nearest.unwrap_or_default();
    let rows = moments.differences(&read.seen, nearest).into_iter();
    let causes = rows.filter_map(|row| moments.commit(moments.version(row, nearest).0));
    let promise = match read.kind {
        Kind::Read | Kind::StrictRead | Kind::Join | Kind::SqlRead | Kind::StrictSqlRead => {
            Promise::Whole
        }
        Kind::Write | Kind::SqlWrite | Kind::Transaction => Promise::Serializable,
    };
    Violation::new(promise, "the origin never held all of this at once", [read], causes)
}
