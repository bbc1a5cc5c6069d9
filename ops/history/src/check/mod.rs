//! Judges a history against the origin's commits.
//!
//! The origin's order is the witness. If every transaction that wrote saw the state just before
//! its own commit, which fell between its start and its end, and every other one saw a state that
//! stood during it, then that order is serial and agrees with real time.

mod moments;
mod reads;
#[cfg(test)]
mod tests;
mod writes;

use std::fmt;
use std::time::Duration;

use rowhouse_client::ErrorKind;

use self::moments::Moments;
use crate::{Commit, Operation, Outcome};

/// One of the promises in `docs/consistency.md`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Promise {
    Fresh = 1,
    Bounded,
    Whole,
    Serializable,
    NothingLost,
}

/// A broken promise, with the few operations and commits that show it.
#[derive(Debug, Clone)]
pub struct Violation {
    /// `None` for an error that no fault should cause.
    pub promise: Option<Promise>,
    problem: &'static str,
    /// The operations that conflict.
    pub operations: Vec<Operation>,
    commits: Vec<Commit>,
}

/// Checks all five promises. `commits` are in the origin's order.
pub fn check(
    operations: &[Operation],
    commits: &[Commit],
    max_staleness: Duration,
) -> Result<(), Violation> {
    check_changing(operations, commits, &|_| max_staleness)
}

/// As [`check`], where the bound on a read's age depends on when the read starts.
pub fn check_changing(
    operations: &[Operation],
    commits: &[Commit],
    max_staleness: &dyn Fn(Duration) -> Duration,
) -> Result<(), Violation> {
    if let Some(operation) = operations.iter().find(|operation| is_unexpected(operation)) {
        return Err(Violation::new(
            None,
            "a call failed in a way that no fault explains",
            [operation],
            [],
        ));
    }
    let moments = Moments::new(commits);
    let acknowledged = writes::check(operations, &moments)?;
    reads::check(operations, &moments, acknowledged, max_staleness)
}

fn is_unexpected(operation: &Operation) -> bool {
    use ErrorKind::{Conflict, NotFound, OutcomeUnknown, Rejected, Unavailable};
    let expected = [Conflict, NotFound, OutcomeUnknown, Rejected, Unavailable];
    matches!(&operation.outcome, Outcome::Failed(error) if !expected.contains(&error.kind()))
}

impl Violation {
    fn new<'a>(
        promise: impl Into<Option<Promise>>,
        problem: &'static str,
        operations: impl IntoIterator<Item = &'a Operation>,
        commits: impl IntoIterator<Item = &'a Commit>,
    ) -> Self {
        let (operations, commits) =
            (operations.into_iter().cloned().collect(), commits.into_iter().cloned().collect());
        Self { promise: promise.into(), problem, operations, commits }
    }
}

impl fmt::Display for Promise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = ["fresh", "bounded", "whole", "serializable", "nothing lost"];
        write!(f, "promise {} ({})", *self as usize, names[*self as usize - 1])
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(promise) = self.promise {
            write!(f, "{promise}: ")?;
        }
        let operations = self.operations.iter().map(|it| (it.start, it.to_string()));
        let commits = self.commits.iter().map(|it| (it.latest, it.to_string()));
        let mut lines: Vec<_> = operations.chain(commits).collect();
        lines.sort();
        lines.dedup();
        f.write_str(self.problem)?;
        lines.iter().try_for_each(|(_, line)| write!(f, "\n  {line}"))
    }
}
