//! How much work a run did while its faults were on. One that did too little proves nothing, and fails.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::{AddAssign, Range};
use std::time::Duration;

use rowhouse_client::Source;
use serde::{Deserialize, Serialize};

use crate::rows::stamps;
use crate::{Commit, Kind, Mix, Operation, Outcome, Route};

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
    sql_set_hits: u64,
    sql_result_hits: u64,
    sql_relayed: u64,
    writes: u64,
    /// Those of the writes that shared a transaction in the origin.
    batched_writes: u64,
    sql_writes: u64,
    transactions: u64,
    in_doubt: u64,
    failed: u64,
}

/// What a run must have done at least once, besides the reads, writes and hits that every run needs.
#[derive(Debug, Clone, Copy)]
pub struct Needs {
    /// A join.
    pub joins: bool,
    /// A SQL read that was answered from sets, and one that was relayed.
    pub sql_reads: bool,
    /// A SQL read that was answered from a kept result.
    pub kept_results: bool,
    /// A write through a SQL port.
    pub sql_writes: bool,
    /// A write that shared its transaction with another.
    pub batched_writes: bool,
}

impl Needs {
    /// All that a workload asks for.
    pub fn of(mix: &Mix) -> Self {
        Self {
            joins: mix.joins > 0,
            sql_reads: mix.sql_reads > 0,
            kept_results: mix.sql_reads > 0,
            sql_writes: mix.sql_writes > 0,
            batched_writes: mix.bursts > 0,
        }
    }
}

impl Tally {
    /// Counts the operations that ended in one of `spans`, which are the times when a fault was on.
    /// One that never ended counts by its start.
    pub fn of(operations: &[Operation], commits: &[Commit], spans: &[Range<Duration>]) -> Self {
        let batched = commits.iter().filter(|commit| commit.is_batched);
        let batched: BTreeSet<_> = batched.flat_map(|commit| stamps(&commit.edits)).collect();
        let is_counted = |it: &&Operation| {
            let time = if it.outcome == Outcome::Pending { it.start } else { it.end };
            spans.iter().any(|span| span.contains(&time))
        };
        let mut tally = Self::default();
        for operation in operations.iter().filter(is_counted) {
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
                (Outcome::Served { route: Route::Sets, .. }, _) => tally.sql_set_hits += 1,
                (Outcome::Served { route: Route::KeptResult, .. }, _) => tally.sql_result_hits += 1,
                (Outcome::Served { route: Route::Relayed, .. }, _) => tally.sql_relayed += 1,
                (Outcome::Done, Kind::Write) => {
                    tally.writes += 1;
                    let is_batched = stamps(&operation.edits).any(|it| batched.contains(&it));
                    tally.batched_writes += u64::from(is_batched);
                }
                (Outcome::Done, Kind::SqlWrite) => tally.sql_writes += 1,
                (Outcome::Done, _) => tally.transactions += 1,
                _ if operation.is_in_doubt() && !operation.edits.is_empty() => tally.in_doubt += 1,
                _ => tally.failed += 1,
            }
        }
        tally
    }

    /// Says what there was too little of, if anything.
    pub fn shortfall(&self, needs: Needs) -> Option<String> {
        let writes = self.writes + self.transactions;
        let lacks = [
            (self.reads < READS_MIN, &*format!("fewer than {READS_MIN} reads")),
            (writes < WRITES_MIN, &*format!("fewer than {WRITES_MIN} writes and transactions")),
            (self.node_hits + self.near_hits == 0, "no cache hit"),
            (needs.joins && self.joins == 0, "no join"),
            (needs.sql_reads && self.sql_set_hits == 0, "no SQL read from sets"),
            (needs.kept_results && self.sql_result_hits == 0, "no SQL read from a kept result"),
            (needs.sql_reads && self.sql_relayed == 0, "no relayed SQL read"),
            (needs.sql_writes && self.sql_writes == 0, "no SQL write"),
            (needs.batched_writes && self.batched_writes == 0, "no batched write"),
        ]
        .map(|(is_lacking, lack)| is_lacking.then(|| lack.to_owned()));
        let lacks = lacks.into_iter().flatten().collect::<Vec<_>>().join(", ");
        (!lacks.is_empty())
            .then(|| format!("too little work: while faults were on, the run had {lacks}"))
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.reads += other.reads;
        self.node_hits += other.node_hits;
        self.near_hits += other.near_hits;
        self.joins += other.joins;
        self.join_hits += other.join_hits;
        self.sql_set_hits += other.sql_set_hits;
        self.sql_result_hits += other.sql_result_hits;
        self.sql_relayed += other.sql_relayed;
        self.writes += other.writes;
        self.batched_writes += other.batched_writes;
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
            sql_set_hits,
            sql_result_hits,
            sql_relayed,
            writes,
            batched_writes,
            sql_writes,
            transactions,
            in_doubt,
            failed,
        } = self;
        let sql_reads = sql_set_hits + sql_result_hits + sql_relayed;
        write!(
            f,
            "{reads} reads ({near_hits} near hits, {node_hits} node hits), {joins} joins ({join_hits} hits), \
             {sql_reads} SQL reads ({sql_set_hits} from sets, {sql_result_hits} from kept results, \
             {sql_relayed} relayed), {writes} writes ({batched_writes} batched), \
             {sql_writes} SQL writes, {transactions} transactions, {in_doubt} in doubt, {failed} failed"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Cells, Edits, RowId};

    fn every_need() -> Needs {
        Needs::of(&Mix { joins: 1, ..Mix::default() })
    }

    #[test]
    fn a_run_needs_each_kind_of_work() {
        let least = Tally { reads: 50, node_hits: 1, writes: 3, ..Tally::default() };
        let plain = Mix { sql_reads: 0, sql_writes: 0, bursts: 0, ..Mix::default() };
        assert_eq!(least.shortfall(Needs::of(&plain)), None);
        let enough = Tally {
            joins: 1,
            sql_set_hits: 1,
            sql_result_hits: 1,
            sql_relayed: 1,
            sql_writes: 1,
            batched_writes: 1,
            ..least
        };
        assert_eq!(enough.shortfall(every_need()), None);
        for (tally, lack) in [
            (Tally { reads: 49, ..enough }, "fewer than 50 reads"),
            (Tally { writes: 2, ..enough }, "fewer than 3 writes and transactions"),
            (Tally { node_hits: 0, ..enough }, "no cache hit"),
            (Tally { joins: 0, ..enough }, "no join"),
            (Tally { sql_set_hits: 0, ..enough }, "no SQL read from sets"),
            (Tally { sql_result_hits: 0, ..enough }, "no SQL read from a kept result"),
            (Tally { sql_relayed: 0, ..enough }, "no relayed SQL read"),
            (Tally { sql_writes: 0, ..enough }, "no SQL write"),
            (Tally { batched_writes: 0, ..enough }, "no batched write"),
        ] {
            let shortfall = tally.shortfall(every_need()).unwrap();
            assert!(shortfall.ends_with(&format!("the run had {lack}")), "{shortfall}");
        }
    }

    #[test]
    fn only_what_ended_while_a_fault_was_on_is_counted() {
        let second = Duration::from_secs;
        let edits =
            |stamp| Edits::from([(RowId { table: 0, id: 0 }, Some(Cells { shelf: 0, stamp }))]);
        let write = |end: u64| Operation {
            client: 0,
            start: second(end - 1),
            sealed: second(end - 1),
            end: second(end),
            kind: Kind::Write,
            seen: Vec::new(),
            edits: edits(end as i64),
            outcome: Outcome::Done,
        };
        let commit = |end: u64| Commit {
            earliest: second(end),
            latest: second(end),
            is_outside: false,
            is_batched: end.is_multiple_of(2),
            edits: edits(end as i64),
        };
        let (writes, commits): (Vec<_>, Vec<_>) = (1..10).map(|it| (write(it), commit(it))).unzip();
        let tally = Tally::of(&writes, &commits, &[second(2)..second(4), second(7)..second(8)]);
        assert_eq!(tally, Tally { writes: 3, batched_writes: 1, ..Tally::default() });
        assert_eq!(Tally::of(&writes, &commits, &[]), Tally::default());
    }
}
