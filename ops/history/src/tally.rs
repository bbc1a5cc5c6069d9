//! How much work a run did. One that did too little proves nothing, and fails.

use std::fmt;
use std::ops::AddAssign;

use rowhouse_client::Source;
use serde::{Deserialize, Serialize};

use crate::{Kind, Operation, Outcome};

const READS_MIN: u64 = 50;
const WRITES_MIN: u64 = 3;

/// Counts of operations, by how they ended.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    reads: u64,
    node_hits: u64,
    near_hits: u64,
    joins: u64,
    join_hits: u64,
    writes: u64,
    sql_writes: u64,
    transactions: u64,
    in_doubt: u64,
    failed: u64,
}

impl Tally {
    /// Counts these operations.
    pub fn of(operations: &[Operation]) -> Self {
        let mut tally = Self::default();
        for operation in operations {
            match (&operation.outcome, operation.kind) {
                (Outcome::Answered(source), Kind::Join) => {
                    tally.joins += 1;
                    tally.join_hits += u64::from(*source != Source::Origin);
                }
                (Outcome::Answered(source), _) => {
                    tally.reads += 1;
                    tally.node_hits += u64::from(*source == Source::Node);
                    tally.near_hits += u64::from(*source == Source::Near);
                }
                (Outcome::Done, Kind::Write) => tally.writes += 1,
                (Outcome::Done, Kind::SqlWrite) => tally.sql_writes += 1,
                (Outcome::Done, _) => tally.transactions += 1,
                _ if operation.is_in_doubt() && !operation.edits.is_empty() => tally.in_doubt += 1,
                _ => tally.failed += 1,
            }
        }
        tally
    }

    /// Says what there was too little of, if anything.
    pub fn shortfall(&self) -> Option<String> {
        let lack = match () {
            () if self.reads < READS_MIN => format!("fewer than {READS_MIN} reads"),
            () if self.writes + self.transactions < WRITES_MIN => {
                format!("fewer than {WRITES_MIN} writes and transactions")
            }
            () if self.node_hits + self.near_hits == 0 => "no cache hit".to_owned(),
            () => return None,
        };
        Some(format!("the run had {lack}, so it shows nothing: {self}"))
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.reads += other.reads;
        self.node_hits += other.node_hits;
        self.near_hits += other.near_hits;
        self.joins += other.joins;
        self.join_hits += other.join_hits;
        self.writes += other.writes;
        self.sql_writes += other.sql_writes;
        self.transactions += other.transactions;
        self.in_doubt += other.in_doubt;
        self.failed += other.failed;
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            reads,
            node_hits,
            near_hits,
            joins,
            join_hits,
            writes,
            sql_writes,
            transactions,
            in_doubt,
            failed,
        } = self;
        write!(
            f,
            "{reads} reads ({near_hits} near hits, {node_hits} node hits), {joins} joins ({join_hits} hits), \
             {writes} writes, \
             {sql_writes} SQL writes, {transactions} transactions, {in_doubt} in doubt, {failed} failed"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_needs_reads_writes_and_hits() {
        let enough = Tally { reads: 50, node_hits: 1, writes: 3, ..Tally::default() };
        assert_eq!(enough.shortfall(), None);
        for (tally, lack) in [
            (Tally { reads: 49, ..enough }, "fewer than 50 reads"),
            (Tally { writes: 2, ..enough }, "fewer than 3 writes"),
            (Tally { node_hits: 0, ..enough }, "no cache hit"),
        ] {
            assert!(tally.shortfall().unwrap().contains(lack));
        }
    }
}
