//! A replication connection that the server never counts as a synchronous standby.
//!
//! With `synchronous_standby_names = '*'`, any sender whose client reports a flushed position is a
//! candidate, and a commit could return that no replica has. So this client reports none, except
//! for an instant when the slot is to advance. The crates for logical replication always report one.

use std::io;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::frontend;
use rowhouse_runtime::net::Socket;
use rowhouse_types::{Error, Result, error};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::{mpsc, watch};
use tokio::task::AbortHandle;
use tokio_postgres::Config;
use tokio_postgres::types::PgLsn;

use super::install::PUBLICATION;
use super::wire::dial;
use crate::address::database;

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
    pub async fn start(config: &Config, slot: &str, offset: u64) -> Result<Self> {
        let mut socket = BufReader::new(dial(config).await.map_err(broken)?);
        log_in(&mut socket, config).await.map_err(broken)?;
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

async fn log_in(
    socket: &mut (impl AsyncRead + AsyncWrite + Unpin),
    config: &Config,
) -> io::Result<()> {
    let user = config.get_user().unwrap_or_default();
    let password = config.get_password().unwrap_or_default();
    let parameters = [
        ("user", user),
        ("database", database(config)),
        ("replication", "database"),
        ("application_name", "rowhouse feed"),
        ("options", config.get_options().unwrap_or_default()),
    ];
    send(socket, |out| frontend::startup_message(parameters, out)).await?;
    let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
    loop {
        let mut request = match receive(socket).await? {
            (b'R', request) => request,
            (b'Z', _) => return Ok(()),
            _ => continue,
        };
        // The codes are those of the protocol's Authentication messages.
        match request.try_get_u32()? {
            0 => {}
            3 => send(socket, |out| frontend::password_message(password, out)).await?,
            5 => {
                let salt = request.try_get_u32()?.to_be_bytes();
                let hash = md5_hash(user.as_bytes(), password, salt);
                send(socket, |out| frontend::password_message(hash.as_bytes(), out)).await?;
            }
            10 => {
                let first = scram.message();
                send(socket, |out| frontend::sasl_initial_response(SCRAM_SHA_256, first, out))
                    .await?;
            }
            11 => {
                scram.update(&request)?;
                send(socket, |out| frontend::sasl_response(scram.message(), out)).await?;
            }
            12 => scram.finish(&request)?,
            _ => {
                return Err(io::Error::other(
                    "the server asks for a kind of authentication that Rowhouse lacks; give its \
                     role scram-sha-256 in pg_hba.conf",
                ));
            }
        }
    }
}

async fn send(
    socket: &mut (impl AsyncWrite + Unpin),
    write: impl FnOnce(&mut BytesMut) -> io::Result<()>,
) -> io::Result<()> {
    let mut out = BytesMut::new();
    write(&mut out)?;
    socket.write_all(&out).await
}

/// The tag and the body of the next message. An error from the server is returned as one.
async fn receive(socket: &mut (impl AsyncRead + Unpin)) -> io::Result<(u8, Bytes)> {
    let (tag, length) = (socket.read_u8().await?, socket.read_u32().await? as usize);
    if !(4..=MESSAGE_BYTES_MAX + 4).contains(&length) {
        return Err(io::Error::other("the server sent a message of an impossible length"));
    }
    let mut body = vec![0; length - 4];
    socket.read_exact(&mut body).await?;
    if tag == b'E' {
        let message = body.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(b"M"));
        return Err(io::Error::other(String::from_utf8_lossy(message.unwrap_or_default())));
    }
    Ok((tag, body.into()))
}

fn broken(cause: io::Error) -> Error {
    error!(Unavailable, "the origin's change stream failed: {cause}")
}
