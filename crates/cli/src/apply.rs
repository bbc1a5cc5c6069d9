//! `rowhouse apply`, and its care with an empty file, which is what a failed export leaves.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use rowhouse_client::{Client, Config, Error, Result};
use rowhouse_config::file::is_empty;
use rowhouse_types::error;

use super::Connection;
use super::command::Outcome;
use super::output::printable;

/// A question that has had no answer for this long is answered with no.
const ANSWER_WAIT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Arguments {
    file: PathBuf,
    /// Check the file and show what would change, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// What to do if the file has no settings and the cluster has some [default: ask at a terminal, and otherwise clear]
    #[arg(long, env = "ROWHOUSE_IF_EMPTY", value_name = "ACTION")]
    if_empty: Option<IfEmpty>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum IfEmpty {
    /// Clear the cluster's config
    Clear,
    /// Fail, and change nothing
    Refuse,
}

pub async fn run(arguments: &Arguments) -> Result<Outcome> {
    let (config, dry_run) = (Config::read(&arguments.file)?, arguments.dry_run);
    let client = arguments.connection.open(Client::builder().near_cache_bytes(0)).await?;
    let warning = match is_empty(&config) && arguments.if_empty != Some(IfEmpty::Clear) {
        true => consider_clearing(arguments, &client, &config).await?,
        false => None,
    };
    let mut applied =
        if dry_run { client.dry_run(&config).await? } else { client.apply(&config).await? };
    applied.warnings.extend(warning);
    Ok(Outcome::Applied { applied, dry_run })
}

/// Fails unless the empty config may be applied. If that would lose any settings, it returns a
/// warning that has them all.
async fn consider_clearing(
    Arguments { file, dry_run, if_empty, connection }: &Arguments,
    client: &Client,
    empty: &Config,
) -> Result<Option<String>> {
    let changes = client.dry_run(empty).await?.changes;
    if changes.is_empty() {
        return Ok(None);
    }
    let cause = format!("{} has no settings", file.display());
    let refusal = || -> Error {
        error!(
            Invalid,
            "{cause}, and nothing has been changed; check the file, or give --if-empty clear to \
             clear the cluster's config"
        )
    };
    if *if_empty == Some(IfEmpty::Refuse) {
        return Err(refusal());
    }
    if *dry_run {
        return Ok(Some(format!("{cause}, so it would clear the cluster's config")));
    }
    if io::stdin().is_terminal() && io::stderr().is_terminal() && !connection.json {
        let changes: String = changes.iter().map(|it| format!("  {}\n", printable(it))).collect();
        let cause = printable(&cause);
        let question = format!("{cause}. It would:\n{changes}Clear the cluster's config? [y/N] ");
        if !agrees(&question).await {
            return Err(refusal());
        }
    }
    let former = client.config().await?.to_toml();
    Ok(Some(format!(
        "{cause}, so it has cleared the cluster's config. To undo that, apply this:\n{former}"
    )))
}

/// Asks the person at the terminal.
async fn agrees(question: &str) -> bool {
    if write!(io::stderr(), "{question}").is_err() {
        return false;
    }
    let (reply, replied) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| reply.send(io::stdin().lines().next()));
    match tokio::time::timeout(ANSWER_WAIT, replied).await {
        Ok(Ok(Some(Ok(answer)))) => matches!(&*answer.trim().to_lowercase(), "y" | "yes"),
        _ => {
            // Nobody has ended the question's line.
            super::output::note("");
            false
        }
    }
}
