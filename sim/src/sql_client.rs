//! Writes through a node's SQL port, in each of the ways in which a client learns of a commit.

use std::net::SocketAddr;

use bytes::BytesMut;
use rowhouse_history::{Cells, RowId, TABLES};
use rowhouse_runtime::net::{Network, Socket};
use rowhouse_sql::wire::{self, Bind, Frame, Parse};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::network::Kernel;
use crate::origin::DATABASE;

struct Connection {
    socket: Box<dyn Socket>,
    input: BytesMut,
}

/// Returns at the first reply that shows the write to be committed.
pub async fn put(
    kernel: &Kernel,
    port: SocketAddr,
    row: RowId,
    cells: Cells,
) -> anyhow::Result<()> {
    let mut connection =
        Connection { socket: kernel.dial(&port.to_string()).await?, input: BytesMut::new() };
    let startup =
        Frame::new(0, |out| out.extend(format!("\0\x03\0\0user\0{DATABASE}\0\0").as_bytes()));
    connection.socket.write_all(&startup.bytes()[1..]).await?;
    connection.ask(&[], b"RSSZ").await?;
    let put = format!(
        "insert into {} values ({}, {}, {})",
        TABLES[row.table], row.id, cells.shelf, cells.stamp
    );
    let extended = |text: &str| {
        let parse = Parse { text: text.as_bytes(), ..Parse::default() };
        [parse.frame(), Bind::default().frame(), Frame::execute(b"")]
    };
    let sync = Frame::new(b'S', |_| ());
    match rand::random_range(0..6) {
        0 => connection.ask(&[Frame::query(&put)], b"C").await,
        1 => connection.ask(&[&extended(&put)[..], &[sync]].concat(), b"12CZ").await,
        2 => connection.ask(&[Frame::query(&format!("begin; {put}; commit; begin"))], b"CCC").await,
        5 => {
            connection.ask(&[Frame::query("begin"), Frame::query(&put)], b"CZCZ").await?;
            connection.ask(&[Frame::query("commit")], b"C").await
        }
        style => {
            connection.ask(&[Frame::query("begin"), Frame::query(&put)], b"CZCZ").await?;
            connection
                .ask(&extended(if style == 3 { "commit" } else { "commit and chain" }), b"12C")
                .await
        }
    }
}

impl Connection {
    /// Sends some messages, and waits for replies with these tags.
    async fn ask(&mut self, frames: &[Frame], tags: &[u8]) -> anyhow::Result<()> {
        self.socket
            .write_all(&frames.iter().flat_map(Frame::bytes).copied().collect::<Vec<_>>())
            .await?;
        for tag in tags {
            let reply = loop {
                match Frame::take(&mut self.input, usize::MAX)? {
                    Some(reply) => break reply,
                    None => anyhow::ensure!(
                        self.socket.read_buf(&mut self.input).await? > 0,
                        "the node has gone"
                    ),
                }
            };
            let sqlstate = wire::error_field(&reply, b'C').filter(|_| reply.tag() == b'E');
            anyhow::ensure!(
                !matches!(sqlstate, Some(b"57P01" | b"57P03" | b"08007")),
                "the node is stopping"
            );
            assert_eq!(char::from(reply.tag()), char::from(*tag), "{reply:?}");
        }
        Ok(())
    }
}
