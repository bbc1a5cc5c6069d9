//! What lets each example run by itself: one embedded node, on a SQLite file that is thrown away.

use std::net::TcpListener;

use rowhouse::{Node, Options};
use rowhouse_client::Client;
use tempfile::TempDir;

pub struct Scratch {
    pub client: Client,
    _node: Node,
    _folder: TempDir,
}

/// Runs `sql` in a new database, and starts a node in front of it.
pub async fn start(sql: &str, mut options: Options) -> anyhow::Result<Scratch> {
    let folder = tempfile::tempdir()?;
    rusqlite::Connection::open(folder.path().join("origin.db"))?.execute_batch(sql)?;
    options.data_dir = Some(folder.path().to_owned());
    options.listen = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
    let node = Node::start(options).await?;
    node.ready().await;
    let client = Client::connect(&node.address().to_string()).await?;
    Ok(Scratch { client, _node: node, _folder: folder })
}
