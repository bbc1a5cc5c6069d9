//! Runs real Rowhouse nodes and clients under turmoil, and checks the promises from outside.
//!
//! Only the network, the disks, the clocks and the origin are simulated. A seed decides
//! everything, so a run can be replayed. That holds for one run in a process, because Tokio
//! numbers tasks across runs and drops a crashed host's tasks in an order that depends on it.

mod disk;
mod history;
mod hooks;
mod network;
mod origin;
mod scenario;
mod workload;

use std::ops::Range;
use std::process::{Command, ExitCode};

use anyhow::Context;
use clap::Parser;

/// Runs three nodes and their clients through a partition and a crash.
#[derive(Parser)]
#[command(version, group = clap::ArgGroup::new("runs").required(true))]
struct Arguments {
    /// Run this seed. The last word printed is a hash of the whole run
    #[arg(long, group = "runs")]
    seed: Option<u64>,
    /// Run the seeds from A up to but not including B
    #[arg(long, group = "runs", value_name = "A..B", value_parser = seeds)]
    seeds: Option<Range<u64>>,
    /// Show the nodes' logs, filtered like this: "rowhouse=debug"
    #[arg(long, value_name = "FILTER")]
    log: Option<String>,
}

fn seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let range = text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
    range.filter(|range| !range.is_empty()).ok_or("write it like 0..100")
}

fn main() -> anyhow::Result<ExitCode> {
    let arguments = Arguments::parse();
    if let Some(seeds) = arguments.seeds {
        return run_each(seeds);
    }
    if let Some(filter) = arguments.log {
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
        logs.with_timer(tracing_subscriber::fmt::time::SystemTime).init();
    }
    let seed = arguments.seed.context("give --seed or --seeds")?;
    // Tokio would swallow the panic of a task that nobody awaits.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        println!("seed {seed} FAILED: a task panicked");
        std::process::exit(1);
    }));
    // On a new thread, whose generators and hashers have not yet been seeded.
    let run = std::thread::spawn(move || scenario::run(seed)).join();
    match run.expect("a panic ends the process") {
        Ok(summary) => println!("seed {seed} passed: {summary}"),
        Err(failure) => {
            println!("seed {seed} FAILED: {failure}\nreplay it with: rowhouse-sim --seed {seed}");
            return Ok(ExitCode::FAILURE);
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Runs each seed in a process of its own, as many at once as there are cores.
fn run_each(seeds: Range<u64>) -> anyhow::Result<ExitCode> {
    let (program, total) = (std::env::current_exe()?, seeds.end - seeds.start);
    let seeds = parking_lot::Mutex::new(seeds);
    let work = || {
        let run = |seed| Command::new(&program).arg(format!("--seed={seed}")).status();
        let outcomes = std::iter::from_fn(|| seeds.lock().next()).map(run);
        outcomes.filter(|status| !status.as_ref().is_ok_and(|status| status.success())).count()
            as u64
    };
    let cores = std::thread::available_parallelism()?.get();
    let failed: u64 = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        workers.into_iter().map(|worker| worker.join().expect("workers do not panic")).sum()
    });
    println!("{} passed, {failed} failed", total - failed);
    Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
