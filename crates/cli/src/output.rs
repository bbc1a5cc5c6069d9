//! Prints a command's outcome: as one line of JSON, or as tables for people.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use comfy_table::{ContentArrangement, Table, presets};
use rowhouse_client::{Applied, GroupStatus, QueryUsage, Result, Row, Source, Status};
use serde::Serialize;

use super::checkup;
use super::command::Outcome;

/// Long cells are wrapped to fit.
const WIDTH: u16 = 140;

/// Returns the exit code for a command that ran alone.
pub fn print(outcome: &Result<Outcome>, json: bool) -> io::Result<ExitCode> {
    let mut out = io::stdout().lock();
    match (outcome, json) {
        (Ok(outcome), true) => writeln!(out, "{}", as_json(outcome)?)?,
        (Ok(outcome), false) => writeln!(out, "{}", for_people(outcome))?,
        (Err(error), true) => {
            let line =
                serde_json::json!({ "error": error.kind().as_str(), "message": error.message() });
            writeln!(out, "{line}")?;
        }
        (Err(error), false) => note(format_args!("error: {}", printable(error.message()))),
    }
    out.flush()?;
    Ok(if outcome.as_ref().is_ok_and(Outcome::is_good) {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Writes a line to standard error. If that is closed, the command goes on without it, where
/// `eprintln!` would panic.
pub fn note(line: impl Display) {
    drop(writeln!(io::stderr(), "{line}"));
}

/// Whether the reader of standard output has gone, as `head` does. That needs no message.
pub fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

fn as_json(outcome: &Outcome) -> serde_json::Result<String> {
    fn line(ok: impl Serialize, source: Option<Source>) -> serde_json::Result<String> {
        #[derive(Serialize)]
        struct Line<T> {
            ok: T,
            #[serde(skip_serializing_if = "Option::is_none")]
            source: Option<Source>,
        }
        serde_json::to_string(&Line { ok, source })
    }

    match outcome {
        Outcome::Row(answer) => line(&answer.value, Some(answer.source)),
        Outcome::Rows(answer) => line(&answer.value, Some(answer.source)),
        Outcome::Applied { applied, .. } => line(applied, None),
        Outcome::Removed(count) => line(count, None),
        Outcome::Status(status) => line(status, None),
        Outcome::Queries(queries) => line(queries, None),
        Outcome::Groups(groups) => line(groups, None),
        Outcome::Toml(toml) => line(toml, None),
        Outcome::Findings(findings) => line(findings, None),
        Outcome::Verified(verified) => line(verified, None),
        Outcome::Warmed(warmed) => line(warmed, None),
        Outcome::Usage(lines) => line(lines, None),
        Outcome::Done => line(true, None),
    }
}

fn for_people(outcome: &Outcome) -> String {
    match outcome {
        Outcome::Row(answer) => rows(answer.value.as_slice(), answer.source),
        Outcome::Rows(answer) => rows(&answer.value, answer.source),
        Outcome::Applied { applied: report, dry_run } => applied(report, *dry_run),
        Outcome::Removed(count) => format!("removed {}", count_of_rows(*count)),
        Outcome::Status(report) => status(report),
        Outcome::Queries(usage) => queries(usage),
        Outcome::Findings(findings) => checkup::show_findings(findings),
        Outcome::Verified(verified) => checkup::show_verified(verified),
        Outcome::Groups(all) if all.is_empty() => {
            "there is no cache group; rowhouse advise proposes some".to_owned()
        }
        Outcome::Groups(all) => all.iter().map(group).collect::<Vec<_>>().join("\n"),
        Outcome::Toml(toml) => toml.lines().map(printable).collect::<Vec<_>>().join("\n"),
        Outcome::Warmed(warmed) if warmed.rows < warmed.total => {
            format!(
                "stopped at {} of {}: a node has no more room",
                warmed.rows,
                count_of_rows(warmed.total)
            )
        }
        Outcome::Warmed(warmed) => format!("loaded {}", count_of_rows(warmed.rows)),
        Outcome::Usage(lines) => lines.join("\n"),
        Outcome::Done => "ok".to_owned(),
    }
}

fn rows(rows: &[Row], source: Source) -> String {
    let summary = format!("{}, from {}", count_of_rows(rows.len() as u64), source_name(source));
    let Some(first) = rows.first() else { return summary };
    let cells = rows.iter().map(|row| row.iter().map(|(_, value)| value.to_string()).collect());
    format!("{}\n{summary}", table(first.iter().map(|(name, _)| name), cells))
}

fn applied(applied: &Applied, dry_run: bool) -> String {
    let verdict = match (applied.changes.is_empty(), dry_run) {
        (true, _) => "nothing to change",
        (false, true) => "nothing has been changed, since this is a dry run",
        (false, false) => "applied",
    };
    let warnings = applied.warnings.iter().map(|warning| format!("warning: {warning}"));
    let warnings = warnings.map(|warning| indented(&warning));
    let lines = warnings.chain(applied.changes.iter().map(|change| printable(change)));
    lines.map(|line| line + "\n").collect::<String>() + verdict
}

/// Sets every line but the first in from the margin.
fn indented(text: &str) -> String {
    let line = |(number, line): (usize, &str)| match number == 0 || line.is_empty() {
        true => printable(line),
        false => format!("    {}", printable(line)),
    };
    text.lines().enumerate().map(line).collect::<Vec<_>>().join("\n")
}

fn status(status: &Status) -> String {
    let nodes = status.nodes.iter().map(|node| {
        let is_feed = status.feed.as_ref() == Some(&node.address);
        let state = [if node.alive { "alive" } else { "not heard from" }].into_iter();
        let state: Vec<_> = state
            .chain(is_feed.then_some("feed"))
            .chain(node.leaving.then_some("leaving"))
            .collect();
        vec![
            node.address.clone(),
            state.join(", "),
            node.sets.to_string(),
            bytesize::ByteSize(node.bytes).to_string(),
        ]
    });
    let nodes = table(["node", "state", "sets", "memory"], nodes);
    let trouble = status.feed_error.iter().map(|error| {
        format!(
            "\nthe change stream is down, so every read goes to the origin: {}",
            printable(error)
        )
    });
    let nodes = format!("{nodes}{}", trouble.collect::<String>());
    if status.tables.is_empty() {
        return format!("{nodes}\nno table has been used yet");
    }
    let tables = status.tables.iter().map(|table| {
        let leader = table.leader.clone().unwrap_or_else(|| "none".to_owned());
        let cached = table.uncached.as_ref().map_or("yes".to_owned(), |why| format!("no: {why}"));
        vec![table.name.clone(), leader, table.voters.join(" "), cached]
    });
    format!("{nodes}\n{}", table(["table", "leader", "voters", "cached"], tables))
}

fn queries(usage: &[QueryUsage]) -> String {
    if usage.is_empty() {
        return "no statement has come to a SQL port yet".to_owned();
    }
    let rows = usage.iter().map(|query| {
        let share = |count| format!("{:.1}%", 100.0 * count as f64 / query.calls as f64);
        vec![
            query.shape.clone(),
            query.calls.to_string(),
            match query.compared {
                0 => share(query.hits),
                compared => format!(
                    "{}; {} compared, {} different",
                    share(query.hits),
                    share(compared),
                    query.differences
                ),
            },
            format!("{:.1?}", Duration::from_micros(query.saved_micros)),
            query.reason.clone().unwrap_or_default(),
        ]
    });
    let mut table = table(["statement", "calls", "hits", "saved", "last passed on because"], rows);
    table.set_width(WIDTH).set_content_arrangement(ContentArrangement::Dynamic).to_string()
}

fn group(group: &GroupStatus) -> String {
    let zones: Vec<_> = group.zones.iter().map(|zone| zone.join(" + ")).collect();
    let hottest: Vec<_> = group
        .hottest
        .iter()
        .map(|it| format!("{} = {} ({})", it.column, it.value, it.hits))
        .collect();
    let lines = [
        ("zones", zones.join(", ")),
        ("entry points", group.entry_points.join(", ")),
        ("values", format!("{}, of which {} filling", group.values, group.filling)),
        ("rows", group.rows.to_string()),
        ("hits", group.hits.to_string()),
        ("hottest", hottest.join(", ")),
    ];
    let lines = lines.into_iter().chain(group.problem.clone().map(|problem| ("problem", problem)));
    let mut table =
        table(["group", &group.name], lines.map(|(name, text)| vec![name.to_owned(), text]));
    table.set_width(WIDTH).set_content_arrangement(ContentArrangement::Dynamic).to_string()
}

/// A table for people to read.
pub fn table<'a>(
    header: impl IntoIterator<Item = &'a str>,
    rows: impl IntoIterator<Item = Vec<String>>,
) -> Table {
    let mut table = Table::new();
    table.load_style(presets::UTF8_FULL_CONDENSED).set_header(header.into_iter().map(printable));
    for row in rows {
        table.add_row(row.iter().map(|cell| printable(cell)));
    }
    table
}

pub fn source_name(source: Source) -> &'static str {
    match source {
        Source::Near => "the near cache",
        Source::Node => "a node",
        _ => "the origin",
    }
}

fn count_of_rows(count: u64) -> String {
    format!("{count} row{}", if count == 1 { "" } else { "s" })
}

/// Users' text must not be able to drive the terminal.
pub fn printable(text: &str) -> String {
    let escaped = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escaped).collect()
}
