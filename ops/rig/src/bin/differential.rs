//! A long run of the differential test. `docs/testing.md` is the manual.

use std::process::ExitCode;

use anstream::println;
use clap::Parser;

/// Compares the SQL port with PostgreSQL. It fails at any difference, or if under half are hits.
#[derive(Parser)]
struct Arguments {
    /// What decides the schemas, settings, queries and writes
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many queries to compare
    #[arg(long, default_value_t = 100_000)]
    queries: u64,
}

#[tokio::main]
async fn main() -> ExitCode {
    let Arguments { seed, queries } = Arguments::parse();
    let summary = rowhouse_rig::differential::run(seed, queries).await;
    println!("{summary}");
    if 2 * summary.hits >= summary.queries { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
