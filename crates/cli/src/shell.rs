//! `rowhouse shell`: one long-lived client that reads a command a line.

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use rowhouse_client::{Client, Result};
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;

use super::command::Command;
use super::script::Script;
use super::{Connection, output};

#[derive(clap::Args)]
pub struct Arguments {
    /// Stop at the first command that fails, roll back any open transaction, and exit with 1
    #[arg(long)]
    stop_on_error: bool,
    #[command(flatten)]
    connection: Connection,
}

/// What has gone wrong in one run of the shell.
#[derive(Default)]
struct Failures {
    /// How many commands have failed.
    count: u64,
    /// The line of the first of them.
    first_line: Option<u64>,
    /// The line of the first write that is still waiting for its `commit`.
    uncommitted_line: Option<u64>,
}

/// Reads lines on this thread. The client's own tasks run on the runtime's others meanwhile.
pub async fn run(Arguments { stop_on_error, connection }: Arguments) -> anyhow::Result<ExitCode> {
    let client = match connection.open(Client::builder()).await {
        Ok(client) => client,
        Err(error) => return Ok(output::print(&Err(error), connection.json)?),
    };
    let finished = converse(&client, connection.json, stop_on_error).await;
    client.close().await;
    let failures = finished?;
    // A person has seen each error. So has a program that reads the JSON, and the stable interface
    // promises that one the code 0.
    if !stop_on_error && (connection.json || io::stdin().is_terminal()) {
        if failures.uncommitted_line.is_some() && !connection.json {
            output::note("warning: the open transaction has been rolled back");
        }
        return Ok(ExitCode::SUCCESS);
    }
    Ok(failures.report(stop_on_error))
}

async fn converse(client: &Client, json: bool, stop_on_error: bool) -> anyhow::Result<Failures> {
    let mut input = match io::stdin().is_terminal() && !json {
        true => Input::Terminal(Box::new(DefaultEditor::new()?)),
        false => Input::Script(Script::new(io::stdin())),
    };
    let (mut transaction, mut failures, mut number) = (None, Failures::default(), 0);
    while let Some(line) = input.next_line(transaction.is_some())? {
        number += 1;
        let command = match line.as_deref().map(str::trim) {
            Ok("quit" | "exit") => break,
            Ok(line) if line.is_empty() || line.starts_with('#') => continue,
            Ok(line) => Command::parse(line),
            Err(error) => Err(error.clone()),
        };
        let is_write = command.as_ref().is_ok_and(Command::is_write);
        let outcome = async { command?.run(client, &mut transaction).await }.await;
        output::print(&outcome, json)?;
        if transaction.is_none() {
            failures.uncommitted_line = None;
        } else if is_write && outcome.is_ok() {
            failures.uncommitted_line.get_or_insert(number);
        }
        if outcome.is_err() {
            failures.count += 1;
            failures.first_line.get_or_insert(number);
            if stop_on_error {
                break;
            }
        }
    }
    Ok(failures)
}

impl Failures {
    /// Sums them up on standard error, and returns the exit code.
    fn report(&self, has_stopped: bool) -> ExitCode {
        let failed = self.first_line.map(|line| match self.count {
            _ if has_stopped => {
                format!("the command on line {line} failed, so no later one was run")
            }
            1 => format!("the command on line {line} failed"),
            count => format!("{count} commands failed, the first on line {line}"),
        });
        let uncommitted = self.uncommitted_line.map(|line| {
            format!(
                "no commit was reached, so the writes from line {line} on have been rolled back"
            )
        });
        let mut code = ExitCode::SUCCESS;
        for problem in failed.into_iter().chain(uncommitted) {
            output::note(format_args!("error: {problem}"));
            code = ExitCode::FAILURE;
        }
        code
    }
}

enum Input {
    Terminal(Box<DefaultEditor>),
    Script(Script),
}

impl Input {
    /// `None` at the end. A line that cannot be read is an error of its own, and is passed over.
    fn next_line(&mut self, in_transaction: bool) -> anyhow::Result<Option<Result<String>>> {
        let editor = match self {
            Self::Script(script) => return Ok(script.next_line()?),
            Self::Terminal(editor) => editor,
        };
        match editor.readline(if in_transaction { "rowhouse*> " } else { "rowhouse> " }) {
            Ok(line) => {
                editor.add_history_entry(&line)?;
                Ok(Some(Ok(line)))
            }
            Err(ReadlineError::Interrupted) => Ok(Some(Ok(String::new()))),
            Err(ReadlineError::Eof) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}
