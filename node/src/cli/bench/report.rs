//! What the benchmark found. The field names are those of its JSON.

use std::fmt;
use std::time::Duration;

use rowhouse_cli::table;
use serde::Serialize;

use super::joins::Run;
use super::measure::Rate;
use super::{CALLERS, Effort, PASSES, ROWS, WRITERS};

#[derive(Serialize)]
pub struct Report {
    origin: &'static str,
    rows: i64,
    reads: Vec<Rate>,
    writes: Vec<Rate>,
    pass_keys: usize,
    rounds: u32,
    /// The first is from cold.
    pass_ms: [f64; PASSES],
    /// Both with one caller.
    near_vs_origin: f64,
    /// Nodes with the most callers, against the origin with whichever number suits it best.
    node_vs_origin: f64,
    /// The mean time of the later passes, as a fraction of the first's.
    warm_pass_vs_cold: f64,
    /// Commits with row locks against the origin's own, with one writer and with 32.
    one_writer_vs_origin: f64,
    many_writers_vs_origin: f64,
    /// Both with 32 writers.
    row_vs_table_locks: f64,
    /// Empty unless there is a scratch PostgreSQL database.
    joins: Vec<Run>,
    /// The origin's reads with a cache group, as a fraction of those with results alone.
    group_vs_result_reads: Option<f64>,
}

impl Report {
    pub(super) fn new(
        origin: &'static str,
        reads: Vec<Rate>,
        writes: Vec<Rate>,
        effort: &Effort,
        passes: [Duration; PASSES],
        joins: Vec<Run>,
    ) -> Self {
        let best_of = |rates: &[Rate], from, callers: &[usize]| {
            let rates =
                rates.iter().filter(|rate| rate.from == from && callers.contains(&rate.callers));
            rates.map(|rate| rate.per_second).fold(0.0, f64::max)
        };
        let best = |from, callers| best_of(&reads, from, callers);
        let gain = |over, writers| {
            best_of(&writes, "row locks", &[writers]) / best_of(&writes, over, &[writers])
        };
        let pass_ms = passes.map(|pass| pass.as_secs_f64() * 1000.0);
        Self {
            near_vs_origin: best("near", &[1]) / best("origin", &[1]),
            node_vs_origin: best("node", &CALLERS[CALLERS.len() - 1..]) / best("origin", &CALLERS),
            warm_pass_vs_cold: pass_ms[1..].iter().sum::<f64>() / (PASSES - 1) as f64 / pass_ms[0],
            one_writer_vs_origin: gain("origin", WRITERS[0]),
            many_writers_vs_origin: gain("origin", WRITERS[1]),
            row_vs_table_locks: gain("table locks", WRITERS[1]),
            group_vs_result_reads: joins
                .first()
                .zip(joins.last())
                .map(|(alone, group)| group.origin_reads / alone.origin_reads),
            joins,
            origin,
            rows: ROWS,
            reads,
            writes,
            pass_keys: effort.pass_keys,
            rounds: effort.pass_rounds,
            pass_ms,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { origin, rows, pass_keys, rounds, .. } = self;
        writeln!(f, "Random reads of {rows} rows, with three nodes in front of {origin}:")?;
        writeln!(
            f,
            "{}",
            table(["from", "callers", "reads/s", "p50 µs", "p99 µs"], self.reads.iter().map(cells))
        )?;
        writeln!(f, "\nCommits that each update one random row:")?;
        writeln!(
            f,
            "{}",
            table(
                ["through", "writers", "commits/s", "p50 µs", "p99 µs"],
                self.writes.iter().map(cells)
            )
        )?;
        writeln!(
            f,
            "\nSuccessive passes over {pass_keys} keys from cold, the mean of {rounds} rounds:"
        )?;
        let passes =
            (1..).zip(self.pass_ms).map(|(pass, ms)| vec![format!("{pass}"), format!("{ms:.3}")]);
        writeln!(f, "{}\n", table(["pass", "ms"], passes))?;
        if let Some(share) = self.group_vs_result_reads {
            let cells = |Run { with, statements, origin_reads, per_second }: &Run| {
                vec![
                    with.to_string(),
                    statements.to_string(),
                    origin_reads.to_string(),
                    format!("{per_second:.0}"),
                ]
            };
            writeln!(f, "Skewed joins through the SQL port, with 5% writes, from cold:")?;
            writeln!(
                f,
                "{}\n",
                table(
                    ["with", "statements", "origin reads", "statements/s"],
                    self.joins.iter().map(cells)
                )
            )?;
            writeln!(f, "A cache group:          {share:.3} of the origin reads of results alone")?;
        }
        writeln!(f, "Near cache, one caller: {:.1} times the origin's rate", self.near_vs_origin)?;
        writeln!(
            f,
            "Nodes, 64 callers:      {:.1} times the origin's best rate",
            self.node_vs_origin
        )?;
        let Self { one_writer_vs_origin: one, many_writers_vs_origin: many, .. } = self;
        writeln!(
            f,
            "Commits:                {one:.2} of the origin's rate with one writer, {many:.2} with 32"
        )?;
        writeln!(
            f,
            "Row locks, 32 writers:  {:.1} times the rate of table locks, which allow no batches",
            self.row_vs_table_locks
        )?;
        write!(
            f,
            "A warm pass:            {:.2}% less time than a cold one",
            100.0 * (1.0 - self.warm_pass_vs_cold)
        )
    }
}

fn cells(rate: &Rate) -> Vec<String> {
    let Rate { from, callers, per_second, p50_us, p99_us } = rate;
    vec![
        from.to_string(),
        callers.to_string(),
        format!("{per_second:.0}"),
        format!("{p50_us:.2}"),
        format!("{p99_us:.2}"),
    ]
}
