//! Rowhouse beside its peers, on the same work in one run. `docs/performance.md` gives the method.

mod application;
mod callers;
mod drive;
mod etcd;
mod forum;
mod growth;
mod library;
mod peers;
mod report;
mod results;
mod sql;
mod sql_writes;
mod upkeep;
mod wire_limit;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use rowhouse_rig::{Cluster, Database, many_items};
use rowhouse_scratch::Postgres;

use self::report::Report;

/// In the table of the library's work.
const ROWS: i64 = 50_000;
/// With its two integers, a row has 100 bytes.
const NOTE_BYTES: usize = 92;

#[derive(Parser)]
#[command(name = "ops/bench", about = "Measures Rowhouse beside its peers")]
struct Arguments {
    /// What to measure [default: all]
    parts: Vec<Part>,
    /// Each figure is the median of this many rounds
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long each side runs in a round
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    seconds: u8,
    /// A folder with Chinook's schema.sql and a CSV file for each table [default: generated rows]
    #[arg(long, value_name = "FOLDER")]
    chinook: Option<PathBuf>,
    /// Measures no peer, as suits a profiler
    #[arg(long)]
    alone: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Application,
    Near,
    Node,
    Writes,
    Sql,
    SqlWrites,
    Forum,
    Results,
    Memory,
    Overhead,
    Lag,
    Failover,
    Idle,
    Mixes,
    Growth,
}

impl Arguments {
    /// The sides to measure, given all with Rowhouse first.
    fn sides<'a, T>(&self, all: &'a [T]) -> &'a [T] {
        if self.alone { &all[..1] } else { all }
    }

    fn time(&self) -> Duration {
        Duration::from_secs(self.seconds.into())
    }
}

#[tokio::main]
async fn main() {
    let run = Arguments::parse();
    let mut report = Report::default();
    for part in if run.parts.is_empty() { Part::value_variants() } else { &run.parts } {
        match part {
            Part::Application => application::application(&run, &mut report).await,
            Part::Near => library::near_hits(&run, &mut report).await,
            Part::Node => library::node_hits(&run, &mut report).await,
            Part::Writes => library::writes(&run, &mut report).await,
            Part::Sql => sql::statements(&run, &mut report).await,
            Part::SqlWrites => sql_writes::writes(&run, &mut report).await,
            Part::Forum => forum::forum(&mut report).await,
            Part::Results => results::writes_among_results(&run, &mut report).await,
            Part::Memory => upkeep::memory(&mut report).await,
            Part::Overhead => upkeep::overhead(&mut report).await,
            Part::Lag => growth::lag(&run, &mut report).await,
            Part::Failover => upkeep::failover(&run, &mut report).await,
            Part::Idle => upkeep::idle(&run, &mut report).await,
            Part::Mixes => library::mixes(&run, &mut report).await,
            Part::Growth => growth::growth(&run, &mut report).await,
        }
    }
    report.conclude();
}

/// A server with `fsync` on. Rowhouse has one to itself, so that its stream slows no peer.
async fn durable_postgres() -> Database {
    let server = Postgres::start_with("-c fsync=on -c shared_buffers=256MB -c max_connections=400");
    let client = server.connect().await;
    Database::Postgres(server, client)
}

async fn postgres_with_items() -> Database {
    let db = durable_postgres().await;
    db.run(&many_items(ROWS, NOTE_BYTES)).await;
    db.run("vacuum analyze").await;
    db
}

async fn cluster_with_items(nodes: usize) -> Cluster {
    Cluster::start(postgres_with_items().await, nodes, "").await
}
