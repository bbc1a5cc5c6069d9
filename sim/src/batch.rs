//! Runs many seeds, each in a process of its own and as many at once as there are cores.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::Range;
use std::process::Command;
use std::time::Duration;

use anstream::println;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use rowhouse_history::Tally;
use rowhouse_types::simulation::Point;

use crate::Subject;
use crate::plan::{Kind, name};
use crate::run::Report;

/// Runs every seed, and prints each failure and the totals. Says whether all passed.
pub fn run(subject: &Subject, seeds: Range<u64>) -> bool {
    let (bar, totals) = (progress_bar(seeds.end - seeds.start), Mutex::new(Totals::default()));
    in_parallel(seeds, |seed| {
        let report = run_child(subject, seed);
        let mut totals = totals.lock();
        let mut goes_on = true;
        if report.failure.is_some() {
            // If nobody reads the failures, further seeds could not even change the exit code.
            let verdict = subject.verdict(seed, &report);
            goes_on = bar.suspend(|| writeln!(io::stdout(), "{verdict}\n")).is_ok();
            bar.set_message(format!("{} failed", totals.failed + 1));
        }
        totals.add(seed, report);
        bar.inc(1);
        goes_on
    });
    bar.finish_and_clear();
    let totals = totals.into_inner();
    totals.print();
    totals.failed == 0
}

/// Does the jobs in order, as many at once as there are cores, for as long as `work` says to go on.
pub fn in_parallel<T>(jobs: impl Iterator<Item = T> + Send, work: impl Fn(T) -> bool + Sync) {
    let jobs = Mutex::new(Some(jobs));
    let next = || jobs.lock().as_mut()?.next();
    let work = || {
        while let Some(job) = next() {
            if !work(job) {
                *jobs.lock() = None;
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
}

pub fn run_child(subject: &Subject, seed: u64) -> Report {
    let output = std::env::current_exe()
        .and_then(|me| Command::new(me).args(subject.arguments(seed)).arg("--json").output());
    let failure = match output {
        Ok(output) => match serde_json::from_slice(&output.stdout) {
            Ok(report) => return report,
            Err(_) => {
                format!("{}: {}", output.status, String::from_utf8_lossy(&output.stderr).trim())
            }
        },
        Err(error) => format!("its process did not start: {error}"),
    };
    Report { failure: Some(failure), ..Report::default() }
}

pub fn progress_bar(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos} of {len} seeds, {eta} left {msg}");
    ProgressBar::new(length).with_style(style.expect("the template is sound"))
}

#[derive(Default)]
struct Totals {
    passed: u64,
    failed: u64,
    tally: Tally,
    fired: BTreeMap<String, u64>,
    sizes: BTreeMap<usize, u64>,
    simulated: Duration,
    /// With its seed.
    slowest_recovery: (Duration, u64),
    /// How many runs went into overtime, and the longest with its seed.
    overtimes: u64,
    longest_overtime: (Duration, u64),
}

impl Totals {
    fn add(&mut self, seed: u64, report: Report) {
        *(if report.failure.is_some() { &mut self.failed } else { &mut self.passed }) += 1;
        self.tally += report.tally;
        report
            .fired
            .into_iter()
            .for_each(|(name, count)| *self.fired.entry(name).or_default() += count);
        *self.sizes.entry(report.nodes).or_default() += 1;
        self.simulated += report.simulated;
        self.slowest_recovery = self.slowest_recovery.max((report.recovery, seed));
        self.overtimes += u64::from(!report.overtime.is_zero());
        self.longest_overtime = self.longest_overtime.max((report.overtime, seed));
    }

    fn print(&self) {
        let kinds = Kind::ALL.iter().map(|(kind, _)| name(kind));
        let mut points = Point::ALL.iter().map(|(point, _)| name(point));
        let cell = |name: String| format!("{name:18}{:>7}", self.fired.get(&name).unwrap_or(&0));
        println!("{:18}{:>7}    {:18}{:>7}", "fault", "fired", "point", "fired");
        for kind in kinds {
            let line = format!("{}    {}", cell(kind), points.next().map(cell).unwrap_or_default());
            println!("{}", line.trim_end());
        }
        let sizes: Vec<_> =
            self.sizes.iter().map(|(nodes, runs)| format!("{runs} with {nodes}")).collect();
        let (recovery, seed) = self.slowest_recovery;
        println!("\nruns by nodes at the start: {}", sizes.join(", "));
        println!("{} simulated seconds; under faults: {}", self.simulated.as_secs(), self.tally);
        println!("slowest recovery: {:.1} s, with seed {seed}", recovery.as_secs_f64());
        if self.overtimes > 0 {
            let ((longest, seed), runs) = (self.longest_overtime, self.overtimes);
            let longest = longest.as_secs_f64();
            println!("runs with overtime: {runs}, for {longest:.1} s at most, with seed {seed}");
        }
        println!("{} passed, {} failed", self.passed, self.failed);
    }
}
