//! `rowhouse bench`: a scratch cluster beside its origin, in one run. `docs/performance.md` gives
//! the method.

mod database;
mod joins;
mod measure;
mod report;

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use rowhouse_cli::local::{self, LocalCluster};
use rowhouse_cli::{Bench, Progress, interruptible};
use rowhouse_client::{Config, Locking, Record, Source, Table};
use tokio::time::Instant;

use self::database::Database;
use self::measure::{Caller, Rate, rate};
use self::report::Report;

const ROWS: i64 = 50_000;
const CALLERS: [usize; 3] = [1, 8, 64];
const WRITERS: [usize; 2] = [1, 32];
const PASSES: usize = 5;

/// How many steps the progress line counts, apart from the joins.
const STEPS: u64 = 9;

/// How much to measure.
struct Effort {
    each_rate: Duration,
    pass_keys: usize,
    pass_rounds: u32,
    directors: u32,
}

pub async fn run(arguments: Bench) -> Result<()> {
    let effort = match arguments.quick {
        true => Effort {
            each_rate: Duration::from_millis(700),
            pass_keys: 250,
            pass_rounds: 8,
            directors: 24,
        },
        false => Effort {
            each_rate: Duration::from_secs(3),
            pass_keys: 1000,
            pass_rounds: 20,
            directors: 600,
        },
    };
    let folder = tempfile::Builder::new().prefix("rowhouse-bench-").tempdir()?;
    let database = Database::create(arguments.origin.as_deref(), folder.path()).await?;
    let report = interruptible(measure(&database, folder.path(), &effort)).await;
    let removed = database.remove().await;
    // A scratch database that is left behind must be named, even if something else went wrong.
    let report = report.map_err(|error| match &removed {
        Ok(()) => error,
        Err(also) => anyhow!("{error:#}; and then: {also:#}"),
    })?;
    let text = if arguments.json { serde_json::to_string(&report)? } else { report.to_string() };
    writeln!(std::io::stdout(), "{text}")?;
    removed
}

async fn measure(database: &Database, folder: &Path, effort: &Effort) -> Result<Report> {
    let (line, steps) =
        (Progress::start("starting"), STEPS + u64::from(database.is_own_postgres()));
    let progress = |doing: &str| line.step(doing, steps);
    progress("filling the table");
    database.fill().await?;
    let mut reads = Vec::new();
    // Before the nodes start, so that the origin has the machine and its connections to itself.
    progress("reading from the origin");
    for callers in CALLERS {
        reads.push(database.read_rate(callers, effort.each_rate).await?);
    }

    progress("writing to the origin");
    let mut writes = Vec::new();
    for writers in WRITERS {
        writes.push(database.write_rate(writers, effort.each_rate).await?);
    }

    progress("starting three nodes");
    let cluster = LocalCluster::start(folder, database.url()).await?;
    let address = &cluster.addresses()[0];
    let near = local::client().connect(address).await?.table(database::TABLE)?;
    let node =
        local::client().near_cache_bytes(0).connect(address).await?.table(database::TABLE)?;
    progress("timing passes from cold");
    let passes = passes(&near, effort).await?;
    for (name, table, source) in [("node", node, Source::Node), ("near", near, Source::Near)] {
        progress(&format!("reading from the {name} cache"));
        warm(&table, source).await?;
        for callers in CALLERS {
            reads.push(cached_rate(name, &table, source, callers, effort.each_rate).await?);
        }
    }
    let client = local::client().connect(address).await?;
    for (name, locking) in [("row locks", Locking::Row), ("table locks", Locking::Table)] {
        progress(&format!("writing with {name}"));
        let mut config = Config::default();
        config.table(database::TABLE).locking = locking;
        client.apply(&config).await?;
        for writers in WRITERS {
            let writer = |_| client.table(database::TABLE).map(Writer);
            writes.push(
                rate(name, (0..writers).map(writer).collect::<Result<_, _>>()?, effort.each_rate)
                    .await?,
            );
        }
    }
    let mut joins = Vec::new();
    if database.is_own_postgres() {
        progress("joining through the SQL port");
        joins = joins::measure(database, &cluster, effort.directors).await?;
    }
    Ok(Report::new(database.kind(), reads, writes, effort, passes, joins))
}

struct Writer(Table);

impl Caller for Writer {
    async fn call(&mut self, id: i64) -> Result<bool> {
        self.0
            .update(Record::new().set("id", id).set("department", database::any_department()))
            .await?;
        Ok(true)
    }
}

/// The mean time of each pass, by one caller, over keys that nothing held before the first.
async fn passes(table: &Table, effort: &Effort) -> Result<[Duration; PASSES]> {
    table.get(1).await?;
    let mut totals = [Duration::ZERO; PASSES];
    for _ in 0..effort.pass_rounds {
        table.invalidate_all().await?;
        let keys = rand::seq::index::sample(&mut rand::rng(), ROWS as usize, effort.pass_keys);
        for total in &mut totals {
            let started = Instant::now();
            for key in keys.iter() {
                read(table, key as i64 + 1).await?;
            }
            *total += started.elapsed();
        }
    }
    Ok(totals.map(|total| total / effort.pass_rounds))
}

/// Reads every row until all come from `source`.
async fn warm(table: &Table, source: Source) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(30);
    for first in (1..=ROWS).step_by(2000) {
        while table.get_many_sourced(first..first + 2000).await?.source != source {
            ensure!(
                Instant::now() < deadline,
                "the table is not being cached; see rowhouse status"
            );
        }
    }
    Ok(())
}

async fn cached_rate(
    name: &'static str,
    table: &Table,
    source: Source,
    callers: usize,
    time: Duration,
) -> Result<Rate> {
    struct Reader(Table, Source);

    impl Caller for Reader {
        #[inline]
        async fn call(&mut self, id: i64) -> Result<bool> {
            Ok(read(&self.0, id).await? == self.1)
        }
    }

    rate(name, (0..callers).map(|_| Reader(table.clone(), source)).collect(), time).await
}

/// Reads a row and checks its id, as each of the origin's own reads does.
#[inline]
async fn read(table: &Table, id: i64) -> Result<Source> {
    let answer = table.get_sourced(id).await?;
    let found = answer.value.as_ref().and_then(|row| row.get("id")?.as_int());
    ensure!(found == Some(id), "asked for row {id} and got {found:?}");
    Ok(answer.source)
}
