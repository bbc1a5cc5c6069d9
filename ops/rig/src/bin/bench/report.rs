//! Medians, ratios and floors, printed as Markdown.

use std::time::Duration;

use anstream::println;
use rowhouse_harness::measure::Latencies;

/// One side's figures in one round.
#[derive(Clone, Copy)]
pub struct Sample {
    pub rate: f64,
    pub p50: Duration,
    pub p99: Duration,
    /// If they were counted.
    pub stale: Option<u64>,
}

impl Sample {
    pub fn timed(rate: f64, latencies: Latencies) -> Self {
        Self { rate, p50: latencies.percentile(50), p99: latencies.percentile(99), stale: None }
    }

    /// Stale reads are summed.
    pub fn median(samples: &[Self]) -> Self {
        Self {
            rate: median(samples.iter().map(|it| it.rate).collect()),
            p50: median(samples.iter().map(|it| it.p50).collect()),
            p99: median(samples.iter().map(|it| it.p99).collect()),
            stale: samples.iter().map(|it| it.stale).sum(),
        }
    }
}

/// The samples of each side, with Rowhouse first.
#[derive(Default)]
pub struct Rounds(Vec<(&'static str, Vec<Sample>)>);

impl Rounds {
    pub fn add(&mut self, side: &'static str, sample: Sample) {
        match self.0.iter_mut().find(|(name, _)| *name == side) {
            Some((_, samples)) => samples.push(sample),
            None => self.0.push((side, vec![sample])),
        }
    }
}

/// Rates are printed as they come, and the rest at the end.
#[derive(Default)]
pub struct Report {
    has_rates: bool,
    /// Each floor, and what share of it was reached.
    floors: Vec<(String, f64)>,
    ceilings: Vec<String>,
    appendices: Vec<String>,
}

impl Report {
    /// `floors` has the least that Rowhouse's rate should be, as a multiple of a side's.
    pub fn rates(&mut self, work: &str, rounds: Rounds, floors: &[(&str, f64)]) {
        if !std::mem::replace(&mut self.has_rates, true) {
            println!("| Work | On | Per second | p50 | p99 | Rowhouse's ratio | Floor |");
            println!("|---|---|--:|--:|--:|--:|---|");
        }
        let ours = Sample::median(&rounds.0[0].1).rate;
        for (index, (side, samples)) in rounds.0.iter().enumerate() {
            let Sample { rate, p50, p99, stale } = Sample::median(samples);
            let ratio = ours / rate;
            let floor = floors.iter().find(|(name, _)| name == side).map(|(_, floor)| {
                self.floors.push((format!("{work}: {floor} x {side}"), ratio / floor));
                format!("{floor}, {}", verdict(ratio >= *floor))
            });
            let stale = stale.map(|count| format!(", {} stale", thousands(count as f64)));
            let (work, ratio) =
                if index == 0 { (work, String::new()) } else { ("", format!("{ratio:.2}")) };
            println!(
                "| {work} | {side}{} | {} | {} | {} | {ratio} | {} |",
                stale.unwrap_or_default(),
                thousands(rate),
                duration(p50),
                duration(p99),
                floor.unwrap_or_default()
            );
        }
    }

    pub fn at_most(&mut self, what: &str, found: f64, most: f64) {
        self.ceilings
            .push(format!("| {what} | {found:.1} | {most:.1}, {} |", verdict(found <= most)));
        self.floors.push((what.to_owned(), most / found.max(f64::MIN_POSITIVE)));
    }

    pub fn append(&mut self, table: String) {
        self.appendices.push(table);
    }

    pub fn conclude(self) {
        const FULL: f64 = 20.0;
        if !self.ceilings.is_empty() {
            println!(
                "\n| What | Rowhouse | At most |\n|---|--:|---|\n{}",
                self.ceilings.join("\n")
            );
        }
        self.appendices.iter().for_each(|table| println!("\n{table}"));
        let Some(width) = self.floors.iter().map(|(name, _)| name.len()).max() else { return };
        println!("\n```\n{:width$} {:>21}", "", "the aim |");
        for (name, share) in self.floors {
            let bar = "█".repeat((share.min(2.0) * FULL).round() as usize);
            println!("{name:width$} {bar} {:.0}%", 100.0 * share.min(99.99));
        }
        println!("```");
    }
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "**missed**" }
}

pub fn median<T: PartialOrd + Copy>(mut values: Vec<T>) -> T {
    values.sort_by(|a, b| a.partial_cmp(b).unwrap());
    values[values.len() / 2]
}

pub fn thousands(number: f64) -> String {
    match number.round() as u64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", thousands((large / 1000) as f64), large % 1000),
    }
}

pub fn duration(time: Duration) -> String {
    match time.as_secs_f64() * 1e6 {
        micros @ ..10.0 => format!("{micros:.2} µs"),
        micros @ ..1000.0 => format!("{micros:.0} µs"),
        micros => format!("{:.1} ms", micros / 1e3),
    }
}
