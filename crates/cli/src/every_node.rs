//! `rowhouse warm` and `rowhouse verify`: long commands in which every node does its own share.

use std::io;
use std::process::ExitCode;

use rowhouse_client::{Client, Result, Warmed};

use super::command::Outcome;
use super::progress::Progress;
use super::{Connection, Target, output};

pub async fn warm(Target { table, connection }: &Target) -> io::Result<ExitCode> {
    run(connection, &format!("loading {table}"), async |client, progress| {
        let show = |so_far: Warmed| progress.count(so_far.rows, so_far.total, "rows");
        client.table(table)?.warm(show).await.map(Outcome::Warmed)
    })
    .await
}

pub async fn verify(connection: &Connection) -> io::Result<ExitCode> {
    run(connection, "comparing", async |client, progress| {
        // The total serves only the bar, so the command can do without it.
        let status = if progress.is_shown() { client.status().await.ok() } else { None };
        let total = status.iter().flat_map(|it| &it.nodes).map(|node| node.sets).sum();
        let show = |sets| progress.count(sets, total, "sets");
        client.verify_with_progress(show).await.map(Outcome::Verified)
    })
    .await
}

/// Prints the outcome of `work`, which calls every node that the client has reached. The command
/// fails if that has left out a node that is still serving other clients.
async fn run(
    connection: &Connection,
    doing: &str,
    work: impl AsyncFnOnce(&Client, &Progress) -> Result<Outcome>,
) -> io::Result<ExitCode> {
    let mut missed = Vec::new();
    let outcome = async {
        let progress = Progress::start(doing);
        let client = connection.open(Client::builder().near_cache_bytes(0)).await?;
        let unreached = client.unreached_nodes();
        let outcome = work(&client, &progress).await?;
        missed = still_serving(&client, unreached).await;
        Ok(outcome)
    };
    let code = output::print(&outcome.await, connection.json)?;
    for address in &missed {
        output::note(format_args!(
            "error: the node at {address} seems to be alive but could not be reached, so it was left \
             out; check the way to it and its --max-connections, and run this again"
        ));
    }
    Ok(if missed.is_empty() { code } else { ExitCode::FAILURE })
}

/// Leaves out the nodes that the cluster knows to be dead or leaving, since those have no share.
async fn still_serving(client: &Client, mut addresses: Vec<String>) -> Vec<String> {
    if !addresses.is_empty()
        && let Ok(status) = client.status().await
    {
        let serving = status.nodes.iter().filter(|node| node.alive && !node.leaving);
        addresses.retain(|address| serving.clone().any(|node| node.address == *address));
    }
    addresses
}
