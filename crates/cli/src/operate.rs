//! The commands of an operator: `leave` and `uninstall`, and the flags of `recover`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use rowhouse_client::{Client, Result};
use rowhouse_origin::Address;

use super::Connection;
use super::command::Outcome;
use super::progress::Progress;

/// A running feed puts its tables back within this.
const REINSTALL_WAIT: Duration = Duration::from_millis(1500);

#[derive(clap::Args)]
pub struct Leave {
    /// The member, as `rowhouse status` shows it [default: --node]
    #[arg(value_name = "ADDR")]
    address: Option<String>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(clap::Args)]
#[allow(missing_docs, reason = "clap would show a comment here as the command's own")]
pub struct Recover {
    /// The data directory of a node that survives and is stopped
    #[arg(long, env = "ROWHOUSE_DATA_DIR", value_name = "DIR")]
    pub data_dir: PathBuf,
    /// Needed only if it has a password
    #[arg(long, env = "ROWHOUSE_ORIGIN", hide_env_values = true, value_name = "URL")]
    pub origin: Option<String>,
}

#[derive(clap::Args)]
pub struct Uninstall {
    /// The database to remove Rowhouse from
    #[arg(long, env = "ROWHOUSE_ORIGIN", hide_env_values = true, value_name = "URL")]
    origin: String,
}

pub async fn leave(Leave { address, connection }: &Leave) -> Result<Outcome> {
    let client = connection.open(Client::builder().near_cache_bytes(0)).await?;
    let address = address.as_ref().unwrap_or(&connection.node);
    let resolved =
        super::node::address(address).map_or(address.clone(), |resolved| resolved.to_string());
    let _progress = Progress::start(&format!("moving the work of {resolved} to the others"));
    client.with_timeout(Duration::MAX).remove_node(&resolved).await.map(|()| Outcome::Done)
}

pub async fn uninstall(Uninstall { origin }: Uninstall) -> anyhow::Result<()> {
    let address = Address::parse(&origin)?;
    let origin = address.open(false)?;
    if origin.is_followed().await? {
        // The origin may not yet have noticed that the last node has stopped.
        tokio::time::sleep(REINSTALL_WAIT).await;
        ensure!(
            !origin.is_followed().await?,
            "a node is reading its changes; stop every node first"
        );
    }
    origin.uninstall().await?;
    tokio::time::sleep(REINSTALL_WAIT).await;
    ensure!(
        !origin.is_installed().await?,
        "a running node has put it all back; stop every node first"
    );
    Ok(writeln!(io::stdout(), "Nothing of Rowhouse's is left in {address}.")?)
}
