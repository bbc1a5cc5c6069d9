//! `rowhouse watch`.

use std::io::{self, Write};
use std::process::ExitCode;

use rowhouse_client::{Change, Client, ErrorKind, Position, Row, WatchEvent};
use serde::Serialize;

use super::{Target, output};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,
    /// Resume after this position, which an earlier watch printed
    #[arg(long, value_name = "POSITION")]
    after: Option<Position>,
}

/// One line of JSON.
#[derive(Serialize)]
struct Line<'a> {
    position: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    missed: bool,
    changes: Vec<Shown<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Shown<'a> {
    Put(&'a Row),
    Remove(&'a rowhouse_client::Record),
    Partial(&'a rowhouse_client::Record),
}

/// Runs until it is interrupted. It outlasts the cluster being down.
pub async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments { target: Target { table, connection }, after } = arguments;
    let start = async {
        let table = connection.open(Client::builder().near_cache_bytes(0)).await?.table(&table)?;
        match after {
            Some(position) => table.watch_after(position).await,
            None => table.watch().await,
        }
    };
    let mut watch = match start.await {
        Ok(watch) => watch,
        Err(error) => return Ok(output::print(&Err(error), connection.json)?),
    };
    output::note(format_args!("watching after {}", watch.position()));
    loop {
        match watch.next().await {
            Ok(event) => print(&event, connection.json)?,
            Err(error) if error.kind() == ErrorKind::Unavailable => {
                output::note(format_args!("still trying: {}", output::printable(error.message())));
            }
            Err(error) => return Ok(output::print(&Err(error), connection.json)?),
        }
    }
}

fn print(event: &WatchEvent, json: bool) -> io::Result<()> {
    fn shown(change: &Change) -> Option<Shown<'_>> {
        match change {
            Change::Put(row) => Some(Shown::Put(row)),
            Change::Remove(key) => Some(Shown::Remove(key)),
            Change::Partial(known) => Some(Shown::Partial(known)),
            _ => None,
        }
    }

    let line = match event {
        WatchEvent::Commit { position, changes } => Line {
            position: position.to_string(),
            missed: false,
            changes: changes.iter().filter_map(shown).collect(),
        },
        WatchEvent::Missed { position } => {
            Line { position: position.to_string(), missed: true, changes: Vec::new() }
        }
        _ => return Ok(()),
    };
    let mut out = io::stdout().lock();
    if json {
        return writeln!(out, "{}", serde_json::to_string(&line)?);
    }
    if line.missed {
        writeln!(
            out,
            "{}  missed  some changes cannot be shown; read the table again",
            line.position
        )?;
    }
    for change in &line.changes {
        let (verb, text) = match change {
            Shown::Put(row) => ("put", serde_json::to_string(row)?),
            Shown::Remove(key) => ("remove", serde_json::to_string(key)?),
            Shown::Partial(known) => ("partial", serde_json::to_string(known)?),
        };
        writeln!(out, "{}  {verb:<7} {}", line.position, output::printable(&text))?;
    }
    Ok(())
}
