//! Runs real Rowhouse nodes and clients under turmoil, and checks the promises from outside.
//!
//! Only the network, the disks, the clocks and the origin are simulated. A seed decides
//! everything, so a run can be replayed. `docs/testing.md` is the manual.
//!
//! A `plan` says what a run is. `run` plays it in a `world` of machines, each with a `process`,
//! and hands what the clients saw to the checkers of `rowhouse-history`.

mod batch;
mod clients;
mod clock;
mod disk;
mod hooks;
mod hunt;
mod network;
mod nodes;
mod origin;
mod plan;
mod process;
mod run;
mod sql_client;
mod staleness;
mod timeline;
mod traps;
mod troubles;
mod world;

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anstream::eprintln;
use anyhow::Context;
use clap::Parser;
use rowhouse_types::simulation::{Bug, Point};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;

use crate::plan::{Kind, Plan, SCENARIOS, name};
use crate::run::Report;

/// In real time. Simulated time stands still while any task is busy, so only a task that spins
/// makes a run take this long.
const RUN_TIME_MAX: Duration = Duration::from_secs(300);

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs a Rowhouse cluster through faults in simulation, and checks its promises.
///
/// It exits with 0 if they held, 1 if not, and 2 if it could not run.
#[derive(Parser)]
#[command(version, arg_required_else_help = true)]
struct Arguments {
    /// Run this seed [default: 0]. The last word printed is a hash of the whole run
    #[arg(long)]
    seed: Option<u64>,
    /// Run the seeds from A up to but not including B, and report what fired
    #[arg(long, value_name = "A..B", value_parser = seeds, conflicts_with_all = ["seed", "html", "log", "plan", "json"])]
    seeds: Option<Range<u64>>,
    #[command(flatten)]
    subject: Subject,
    /// Plant each bug in turn, and find the first of --seeds that catches it
    #[arg(long, requires = "seeds", conflicts_with = "plant")]
    hunt: bool,
    /// Plant each bug in the scenario that is made for it, and try seeds in order until one catches it:
    /// those of --seeds, or else a few from the one that is known to
    #[arg(long, conflicts_with_all = ["hunt", "plant", "scenario", "seed", "html", "log", "plan", "json"])]
    plant_all: bool,
    /// List the scenarios, faults, points and bugs
    #[arg(long, exclusive = true)]
    list: bool,
    /// Print the run's plan as a scenario file, and do not run it
    #[arg(long, conflicts_with_all = ["html", "log", "json"])]
    plan: bool,
    /// Draw the run as a timeline
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Show the faults and the nodes' logs, filtered like this: "info" or "rowhouse=debug"
    #[arg(long, value_name = "FILTER")]
    log: Option<String>,
    /// How a run of a batch reports to it.
    #[arg(long, hide = true)]
    json: bool,
}

/// What is run with a seed.
#[derive(Clone, clap::Args)]
struct Subject {
    /// Take the cluster, the workload and the faults from this, and not from the seed
    #[arg(long, value_name = "NAME|FILE")]
    scenario: Option<String>,
    /// Plant a bug, to see the checkers catch it
    #[arg(long, value_name = "BUG", value_parser = bug)]
    plant: Option<Bug>,
}

impl Subject {
    fn arguments(&self, seed: u64) -> Vec<String> {
        let scenario = self.scenario.iter().map(|scenario| ("--scenario", scenario.clone()));
        let all = scenario.chain(self.plant.iter().map(|bug| ("--plant", name(bug))));
        all.chain([("--seed", seed.to_string())])
            .flat_map(|(flag, value)| [flag.to_owned(), value])
            .collect()
    }

    fn verdict(&self, seed: u64, report: &Report) -> String {
        let Report { tally, hash, simulated, .. } = report;
        let summary = format!(
            "{:.1} simulated seconds; under faults: {tally}; hash {hash:016x}",
            simulated.as_secs_f64()
        );
        match &report.failure {
            None => format!("seed {seed} passed in {summary}"),
            Some(failure) => {
                let arguments = self.arguments(seed);
                let arguments =
                    shlex::try_join(arguments.iter().map(String::as_str)).unwrap_or_default();
                format!(
                    "seed {seed} FAILED: {failure}\nreplay it with: rowhouse-sim {arguments}\n{summary}"
                )
            }
        }
    }
}

fn seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let range = text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
    range.filter(|range| !range.is_empty()).ok_or("write it like 0..100")
}

fn bug(text: &str) -> Result<Bug, &'static str> {
    let mut bugs = Bug::ALL.iter().map(|(bug, _)| *bug);
    bugs.find(|bug| name(bug) == text).ok_or("there is no such bug; see --list")
}

fn main() -> ExitCode {
    match execute(Arguments::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

/// Says whether all was well.
fn execute(arguments: Arguments) -> anyhow::Result<bool> {
    let (subject, seed) = (&arguments.subject, arguments.seed.unwrap_or_default());
    let plan =
        subject.scenario.as_deref().map_or_else(|| Ok(Plan::random(seed)), Plan::scenario)?;
    match arguments.seeds {
        seeds if arguments.plant_all => return Ok(hunt::in_own_scenarios(seeds)),
        Some(seeds) if arguments.hunt => return Ok(hunt::in_subject(subject, seeds)),
        Some(seeds) => return Ok(batch::run(subject, seeds)),
        None if arguments.list => return print(&list()?).map(|()| true),
        None if arguments.plan => return print(&plan.to_toml()).map(|()| true),
        None => {}
    }
    if let Some(filter) = arguments.log {
        let filter = EnvFilter::try_new(filter).context("--log is not a filter")?;
        let time: fn(&mut Writer<'_>) -> _ =
            |out| write!(out, "{:7.3}", clock::elapsed().as_secs_f64());
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
        // A line that cannot be written would be reported on standard error, with a panic.
        let logs = logs.log_internal_errors(false);
        logs.with_ansi(std::io::stderr().is_terminal()).with_timer(time).init();
    }
    let create = |path: PathBuf| {
        File::create(&path).with_context(|| format!("cannot write {}", path.display()))
    };
    let html = arguments.html.map(create).transpose()?;
    std::thread::spawn(|| {
        std::thread::sleep(RUN_TIME_MAX);
        eprintln!("the run has taken {RUN_TIME_MAX:?}: a task spins, or the plan is too large");
        std::process::exit(1);
    });
    let run = run::run(plan, seed, subject.plant);
    let verdict = subject.verdict(seed, &run.report);
    if let Some(mut file) = html {
        file.write_all(timeline::draw(&run, &verdict).as_bytes())
            .context("cannot write the timeline")?;
    }
    print(&(if arguments.json { serde_json::to_string(&run.report)? } else { verdict } + "\n"))?;
    Ok(run.report.failure.is_none())
}

/// A reader that has seen enough, such as `head`, is no error.
fn print(text: &str) -> anyhow::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn list() -> anyhow::Result<String> {
    fn section<T: serde::Serialize>(title: &str, entries: &[(T, impl AsRef<str>)]) -> String {
        let line = |(entry, about): &(T, _)| {
            format!("  {:28}{}\n", name(entry), AsRef::<str>::as_ref(about))
        };
        format!("{title}\n{}", entries.iter().map(line).collect::<String>())
    }
    let scenarios = SCENARIOS.iter().map(|(name, _)| Ok((*name, Plan::scenario(name)?.about)));
    let sections = [
        section("Scenarios, for --scenario:", &scenarios.collect::<anyhow::Result<Vec<_>>>()?),
        section("Faults, for a scenario's `kind`:", Kind::ALL),
        section("Points, for a scenario's `point`:", Point::ALL),
        section("Bugs, for --plant:", Bug::ALL),
    ];
    Ok(sections.join("\n"))
}
