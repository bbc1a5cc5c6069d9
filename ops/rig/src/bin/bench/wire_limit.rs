//! A server that does no work, which shows how many statements the sockets and pgbench allow.
//!
//! It answers every statement with the bytes that PostgreSQL once gave for it.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::BytesMut;
use rowhouse_rig::wire::Wire;
use rowhouse_runtime::cores::Cores;
use rowhouse_runtime::net::{Network, Socket, Tcp};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_scratch::free_ports;
use rowhouse_sql::wire::{self, Frame, Startup};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const READY: &[u8] = b"Z\0\0\0\x05I";

/// The reply to each kind of message.
type Replies = BTreeMap<u8, Vec<u8>>;

pub struct WireLimit {
    pub port: u16,
    tasks: Tasks,
}

impl WireLimit {
    /// Its threads are like a node's.
    pub async fn start(origin: u16, statement: &str) -> Self {
        let answer = Wire::connect(origin, "postgres").ask(&[Frame::query(statement)]);
        let part = |tags: &[u8]| {
            let frames = answer.iter().filter(|frame| tags.contains(&frame.tag()));
            frames.flat_map(Frame::bytes).copied().collect()
        };
        let empty = |tag| Frame::new(tag, |_| ()).bytes().to_vec();
        let replies = Arc::new(Replies::from([
            (b'Q', part(b"TDCZ")),
            (b'P', empty(b'1')),
            (b'B', empty(b'2')),
            (b'D', part(b"T")),
            (b'E', part(b"DC")),
            (b'S', READY.into()),
        ]));
        let (port, tasks, cores) = (free_ports(1), Tasks::default(), Cores::start().unwrap());
        let mut incoming = Tcp.listen(([127, 0, 0, 1], port).into()).await.unwrap();
        let own = tasks.clone();
        tasks.spawn(async move {
            while let Some(Ok(socket)) = futures_util::StreamExt::next(&mut incoming).await {
                let replies = replies.clone();
                cores.spawn(&own, async move { drop(serve(socket, &replies).await) });
            }
        });
        Self { port, tasks }
    }
}

async fn serve(mut socket: Box<dyn Socket>, replies: &Replies) -> io::Result<()> {
    loop {
        let mut startup = vec![0; socket.read_u32().await? as usize - 4];
        socket.read_exact(&mut startup).await?;
        if matches!(Startup::read(&startup), Ok(Startup::Session { .. })) {
            break;
        }
        socket.write_all(b"N").await?;
    }
    let (mut input, mut output) = (BytesMut::new(), Vec::new());
    wire::put(&mut output, b'R', |out| out.extend([0; 4]));
    output.extend(READY);
    loop {
        socket.write_all(&output).await?;
        output.clear();
        input.reserve(4096);
        if socket.read_buf(&mut input).await? == 0 {
            return Ok(());
        }
        while let Ok(Some(frame)) = Frame::take(&mut input, usize::MAX) {
            output.extend_from_slice(replies.get(&frame.tag()).map_or(&[], Vec::as_slice));
        }
    }
}

impl Drop for WireLimit {
    fn drop(&mut self) {
        self.tasks.stop();
    }
}
