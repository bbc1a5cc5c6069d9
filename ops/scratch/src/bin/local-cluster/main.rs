//! The program behind `ops/local-cluster`: three nodes and a scratch PostgreSQL on loopback.
//!
//! Its arguments are the `rowhouse` program, the first port, and any command to run.

mod cluster;
mod interrupts;

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitCode;

use anstream::eprintln;

use self::cluster::{Cluster, Ports};
use self::interrupts::Interrupts;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    let [rowhouse, port, command @ ..] = &arguments[..] else {
        eprintln!("Run this through ops/local-cluster.");
        return ExitCode::FAILURE;
    };
    let Some(ports) = port.to_str().and_then(Ports::parse) else {
        eprintln!("PORT must be a number from 1 to {}.", Ports::HIGHEST_FIRST);
        return ExitCode::FAILURE;
    };
    let mut interrupts = Interrupts::listen();
    // An interrupt drops the future, and with it the cluster, which stops and deletes itself.
    let outcome = tokio::select! {
        outcome = run(rowhouse, ports, command) => outcome,
        code = interrupts.next() => return code,
    };
    // Ctrl-C reaches the children too, so it may be the reason why `run` has ended.
    if let Some(code) = interrupts.pending().await {
        return code;
    }
    outcome.unwrap_or_else(|message| {
        eprintln!("{message}");
        ExitCode::FAILURE
    })
}

async fn run(rowhouse: &OsStr, ports: Ports, command: &[OsString]) -> Result<ExitCode, String> {
    let mut cluster = Cluster::start(rowhouse, ports).await?;
    if let [program, arguments @ ..] = command {
        return Ok(run_command(ports, program, arguments));
    }
    write!(io::stdout(), "{}", cluster.directions(rowhouse)).map_err(|error| error.to_string())?;
    cluster.until_all_exit().await;
    Ok(ExitCode::SUCCESS)
}

/// Runs the user's command, and returns the exit code that a shell would give for it. This blocks
/// the thread, so an interrupt does not take the cluster away from a command that is still running.
fn run_command(ports: Ports, program: &OsStr, arguments: &[OsString]) -> ExitCode {
    let code = match ports.command(program).args(arguments).status() {
        Ok(status) => status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or_default()),
        Err(error) => {
            eprintln!("{}: {error}", program.display());
            if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }
        }
    };
    ExitCode::from(code as u8)
}
