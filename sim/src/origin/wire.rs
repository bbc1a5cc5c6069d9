//! Just enough of PostgreSQL's wire protocol for the SQL port to pass writes on.
//!
//! It knows `begin`, `commit`, `commit and chain`, and `put TABLE ID SHELF STAMP`. No read is
//! simulated: whether one is answered rightly is for the differential test, against PostgreSQL.

use std::io;

use async_trait::async_trait;
use bytes::BytesMut;
use rowhouse_history::{Cells, Edits, RowId};
use rowhouse_origin::Wire;
use rowhouse_proto::net::Socket;
use rowhouse_proto::survey::{Names, Survey};
use rowhouse_proto::{Result, error};
use rowhouse_sql::wire::{self, Frame};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::Line;

pub const DATABASE: &str = "simulated";

struct Backend {
    line: Line,
    edits: Edits,
    is_in_block: bool,
    parsed: String,
    output: Vec<u8>,
}

#[async_trait]
impl Wire for Line {
    fn database(&self) -> &str {
        DATABASE
    }

    async fn dial(&self) -> io::Result<Box<dyn Socket>> {
        let (ours, theirs) = tokio::io::duplex(1 << 16);
        let (edits, is_in_block, parsed, output) = Default::default();
        tokio::spawn(
            Backend { line: self.clone(), edits, is_in_block, parsed, output }.serve(ours),
        );
        Ok(Box::new(theirs))
    }

    fn has_definitions(&self) -> bool {
        false
    }

    async fn survey(&self, _: &str, _: &[String], _: &Names) -> Result<Survey> {
        Err(error!(Invalid, "the simulated origin runs no queries"))
    }
}

impl Backend {
    async fn serve(mut self, mut socket: DuplexStream) -> anyhow::Result<()> {
        let mut startup = vec![0; socket.read_u32().await? as usize - 4];
        socket.read_exact(&mut startup).await?;
        wire::put(&mut self.output, b'R', |out| out.extend([0; 4]));
        self.say_ready();
        let mut input = BytesMut::new();
        loop {
            // Each reply goes by itself, and a moment after the last, as it can from a real server.
            let mut replies = BytesMut::from(&std::mem::take(&mut self.output)[..]);
            while let Some(reply) = Frame::take(&mut replies, usize::MAX)? {
                socket.write_all(reply.bytes()).await?;
                tokio::time::sleep(std::time::Duration::from_millis(rand::random_range(0..3)))
                    .await;
            }
            match Frame::take(&mut input, usize::MAX)? {
                Some(frame) => self.answer(&frame).await?,
                None => {
                    anyhow::ensure!(socket.read_buf(&mut input).await? > 0, "the node has gone")
                }
            }
        }
    }

    async fn answer(&mut self, frame: &Frame) -> anyhow::Result<()> {
        match frame.tag() {
            b'Q' => {
                let mut statements = str::from_utf8(frame.text()?)?.split("; ").peekable();
                while let Some(statement) = statements.next() {
                    self.run(statement).await?;
                    // The last statement of a simple query commits before it says that it is done.
                    if statements.peek().is_none() {
                        self.end_implicit().await?;
                    }
                }
                self.say_ready();
            }
            b'P' => {
                self.parsed = String::from_utf8(frame.parse()?.text.to_vec())?;
                wire::put(&mut self.output, b'1', |_| ());
            }
            b'B' => wire::put(&mut self.output, b'2', |_| ()),
            b'E' => self.run(&self.parsed.clone()).await?,
            b'S' => {
                self.end_implicit().await?;
                self.say_ready();
            }
            tag => anyhow::bail!("no simulated client sends {tag}"),
        }
        Ok(())
    }

    async fn run(&mut self, statement: &str) -> anyhow::Result<()> {
        let tag = match statement.split(' ').collect::<Vec<_>>()[..] {
            ["begin"] => {
                self.is_in_block = true;
                "BEGIN"
            }
            ["commit", ref chain @ ..] => {
                self.is_in_block = false;
                self.end_implicit().await?;
                self.is_in_block = !chain.is_empty();
                "COMMIT"
            }
            ["put", table, id, shelf, stamp] => {
                let row = RowId { table: table.parse()?, id: id.parse()? };
                self.edits
                    .insert(row, Some(Cells { shelf: shelf.parse()?, stamp: stamp.parse()? }));
                "INSERT 0 1"
            }
            _ => anyhow::bail!("no simulated client says {statement}"),
        };
        wire::put(&mut self.output, b'C', |out| wire::put_string(out, tag.as_bytes()));
        Ok(())
    }

    async fn end_implicit(&mut self) -> Result<()> {
        if !self.is_in_block && !self.edits.is_empty() {
            self.line.write_outside(std::mem::take(&mut self.edits)).await?;
        }
        Ok(())
    }

    fn say_ready(&mut self) {
        wire::put(&mut self.output, b'Z', |out| {
            out.push(if self.is_in_block { b'T' } else { b'I' })
        });
    }
}
