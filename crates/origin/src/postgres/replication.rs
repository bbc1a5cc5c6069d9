//! A replication connection that the server never counts as a synchronous standby.
//!
//! With `synchronous_standby_names = '*'`, any sender whose client reports a flushed position is a
//! candidate, and a commit could return that no replica has. So this client reports none, except
//! for an instant when the slot is to advance. The crates for logical replication always report one.

use std::io;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use postgres_protocol::message::frontend;
use rowhouse_pgconn::Session;
use rowhouse_runtime::net::Socket;
use rowhouse_types::{Error, Result, error};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::{mpsc, watch};
use tokio::task::AbortHandle;
use tokio_postgres::types::PgLsn;

use super::connection::Connector;
use super::publication::PUBLICATION;

/// The server ends a connection that is silent for `wal_sender_timeout`, a minute by default.
const REPORT_PERIOD: Duration = Duration::from_secs(1);

/// Once this many messages wait to be decoded, the socket is no longer read.
const WAITING_MAX: usize = 256;

/// PostgreSQL builds no larger message.
const MESSAGE_BYTES_MAX: usize = 1 << 30;

/// The messages of one slot. Dropping it closes the connection.
pub(super) struct Replication {
    messages: mpsc::Receiver<io::Result<Received>>,
    progress: watch::Sender<Progress>,
    task: AbortHandle,
}

pub(super) enum Received {
    /// A message of the output plugin.
    Message(Bytes),
    /// Every transaction that committed before this offset has been sent. The server says so
    /// whenever it has caught up with the WAL that is flushed.
    Progress(u64),
}

#[derive(Debug, Clone, Copy, Default)]
struct Progress {
    /// How far the server has said that it has sent. It waits to hear this back when it shuts down.
    received: u64,
    /// How far the slot may advance.
    confirmed: u64,
}

impl Replication {
    /// Logs in, and returns once the server is streaming from `offset`.
    pub async fn start(connector: &Connector, slot: &str, offset: u64) -> Result<Self> {
        let mut socket = BufReader::new(log_in(connector).await?.socket);
        let command = format!(
            "START_REPLICATION SLOT {slot} LOGICAL {} \
             (proto_version '1', publication_names '{PUBLICATION}', messages 'true')",
            PgLsn::from(offset)
        );
        send(&mut socket, |out| frontend::query(&command, out)).await.map_err(broken)?;
        while receive(&mut socket).await.map_err(broken)?.0 != b'W' {}

        let (sender, messages) = mpsc::channel(WAITING_MAX);
        let progress = watch::Sender::default();
        let task = tokio::spawn(run(socket, sender, progress.clone())).abort_handle();
        Ok(Self { messages, progress, task })
    }

    /// It is safe to cancel.
    pub async fn next(&mut self) -> Result<Received> {
        let message = self.messages.recv().await;
        message.unwrap_or_else(|| Err(io::Error::other("it has ended"))).map_err(broken)
    }

    /// Advances the slot with the next report. The server takes that as a standby's word for every
    /// commit up to `offset`, so the caller must know that none of them is waiting for one.
    pub fn confirm(&self, offset: u64) {
        self.progress.send_if_modified(|progress| {
            progress.confirmed = offset;
            false
        });
    }
}

impl Drop for Replication {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Reports go on while nobody takes the messages, so that a slow reader keeps its connection.
async fn run(
    socket: BufReader<Box<dyn Socket>>,
    messages: mpsc::Sender<io::Result<Received>>,
    progress: watch::Sender<Progress>,
) {
    let (from_server, to_server) = tokio::io::split(socket);
    let ended = tokio::select! {
        ended = forward(from_server, &messages, &progress) => ended,
        ended = report(to_server, progress.subscribe()) => ended,
    };
    if let Err(cause) = ended {
        drop(messages.send(Err(cause)).await);
    }
}

async fn forward(
    mut socket: impl AsyncRead + Unpin,
    messages: &mpsc::Sender<io::Result<Received>>,
    progress: &watch::Sender<Progress>,
) -> io::Result<()> {
    loop {
        let (tag, mut body) = receive(&mut socket).await?;
        let received = match (tag, body.first()) {
            // The plugin's output follows two positions and a time.
            (b'd', Some(b'w')) if body.len() > 25 => Received::Message(body.slice(25..)),
            // A keepalive has a position, a time, and whether it wants a report at once.
            (b'd', Some(b'k')) if body.len() == 18 => {
                let is_urgent = body[17] != 0;
                body.advance(1);
                let sent = body.get_u64();
                progress.send_if_modified(|progress| {
                    progress.received = sent;
                    is_urgent
                });
                Received::Progress(sent)
            }
            (b'N' | b'S', _) => continue,
            (b'c' | b'C', _) => return Ok(()),
            _ => return Err(io::Error::other("the server sent a malformed message")),
        };
        if messages.send(Ok(received)).await.is_err() {
            return Ok(());
        }
    }
}

async fn report(
    mut socket: impl AsyncWrite + Unpin,
    mut progress: watch::Receiver<Progress>,
) -> io::Result<()> {
    let mut reported = 0;
    loop {
        drop(tokio::time::timeout(REPORT_PERIOD, progress.changed()).await);
        let Progress { received, confirmed } = *progress.borrow_and_update();
        send(&mut socket, |out| {
            if confirmed > reported {
                status(confirmed, confirmed, out)?;
            }
            status(received, 0, out)
        })
        .await?;
        reported = reported.max(confirmed);
    }
}

/// A standby status update with no applied position and no time, which asks for no reply.
fn status(written: u64, flushed: u64, out: &mut BytesMut) -> io::Result<()> {
    let mut body = vec![b'r'];
    [written, flushed, 0, 0].into_iter().for_each(|field| body.put_u64(field));
    body.put_u8(0);
    frontend::CopyData::new(&body[..]).map(|message| message.write(out))
}

/// `SQL_ASCII` has the server send text as it is stored (see [`super::charset`]).
pub(super) async fn log_in(connector: &Connector) -> Result<Session> {
    let parameters = [
        ("replication", "database"),
        ("application_name", "rowhouse feed"),
        ("client_encoding", "SQL_ASCII"),
        ("options", &connector.options),
    ];
    connector.server.connector.log_in(&parameters).await
}

async fn send(
    socket: &mut (impl AsyncWrite + Unpin),
    write: impl FnOnce(&mut BytesMut) -> io::Result<()>,
) -> io::Result<()> {
    let mut out = BytesMut::new();
    write(&mut out)?;
    socket.write_all(&out).await?;
    socket.flush().await
}

/// The tag and the body of the next message. An error from the server is returned as one.
async fn receive(socket: &mut (impl AsyncRead + Unpin)) -> io::Result<(u8, Bytes)> {
    match rowhouse_pgconn::receive(socket, MESSAGE_BYTES_MAX + 4).await? {
        error if error.tag() == b'E' => Err(io::Error::other(error.words())),
        message => Ok((message.tag(), message.body())),
    }
}

fn broken(cause: io::Error) -> Error {
    error!(Unavailable, "the origin's change stream failed: {cause}")
}
