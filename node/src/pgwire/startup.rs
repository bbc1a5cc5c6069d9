//! A connection's start: TLS, cancel requests, the connection to the origin, and who is let in.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use rowhouse_runtime::net::Socket;
use rowhouse_sql::wire::{self, Frame, Malformed, Startup};
use rowhouse_types::clock::Time;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::Port;
use super::session::Session;
use super::settings::Login;

/// From a client's arrival until its startup message has reached the origin.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) const PROTOCOL_VIOLATION: &str = "08P01";
const CANNOT_CONNECT_NOW: &str = "57P03";
const TOO_MANY_CONNECTIONS: &str = "53300";

const NOT_AUTHORIZED: &str = "28000";
/// The most that the origin may send before it asks a client who it is.
const GREETING_BYTES_MAX: usize = 64 << 10;

/// Who is let in.
pub(super) struct AccessRules {
    /// Whether the port is open beyond loopback. PostgreSQL sees only the node's address, so a rule
    /// that trusts an address must then count for nothing. That goes for callers on loopback too,
    /// since a proxy makes any caller one.
    pub is_remote: bool,
    pub tls: Option<TlsAcceptor>,
    pub needs_tls: bool,
    pub connections_max: usize,
}

pub(super) struct Opened {
    pub client: Box<dyn Socket>,
    pub server: Box<dyn Socket>,
    /// The body of the client's startup message.
    pub startup: Vec<u8>,
    pub login: Login,
    /// False for a cancel request, a replication stream, or a session in another database. Those
    /// are only copied through.
    is_cached: bool,
}

/// Serves one connection to its end. If `permit` is an `Err`, there is no room for it, and it
/// is refused as soon as it can be told why.
pub(super) async fn greet(
    port: Arc<Port>,
    client: Box<dyn Socket>,
    permit: Result<OwnedSemaphorePermit, OwnedSemaphorePermit>,
) {
    let connections = port.metrics.sql_connections.clone();
    connections.inc();
    let opened = timeout(STARTUP_TIMEOUT, open(&port, client, permit.is_ok())).await;
    let served = match opened.unwrap_or_else(|late| Err(late.into())) {
        Ok(opened) if opened.is_cached => Session::new(port, opened).run().await,
        Ok(Opened { mut client, mut server, .. }) => {
            tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
        }
        Err(error) => Err(error),
    };
    connections.dec();
    if let Err(error) = served {
        tracing::debug!(%error, "a SQL connection has failed");
    }
}

async fn open(port: &Port, mut client: Box<dyn Socket>, has_room: bool) -> io::Result<Opened> {
    let (mut may_ask_tls, mut may_ask_gss, tls) = (true, true, &port.access.tls);
    loop {
        // Just the message is read, so that nothing sent before a TLS handshake is taken as part of
        // it.
        let header = client.read_u32().await?.to_be_bytes();
        let mut body = match Startup::length(header) {
            Ok(length) => vec![0; length],
            Err(malformed) => {
                return refuse(client, PROTOCOL_VIOLATION, &malformed.to_string()).await;
            }
        };
        client.read_exact(&mut body).await?;
        let is_cached = match Startup::read(&body) {
            Ok(Startup::Tls) if std::mem::take(&mut may_ask_tls) => {
                client.write_all(if tls.is_some() { b"S" } else { b"N" }).await?;
                if let Some(tls) = tls {
                    (client, may_ask_gss) = (Box::new(tls.accept(client).await?), false);
                }
                continue;
            }
            Ok(Startup::Gss) if std::mem::take(&mut may_ask_gss) => {
                client.write_all(b"N").await?;
                continue;
            }
            Ok(Startup::Cancel) => false,
            Ok(Startup::Session { .. }) if !has_room => {
                let most = port.access.connections_max;
                let message = format!(
                    "this Rowhouse node has {most} SQL connections, its limit; use a pool, or raise --max-connections"
                );
                return refuse(client, TOO_MANY_CONNECTIONS, &message).await;
            }
            Ok(Startup::Session { .. }) if port.access.needs_tls && may_ask_tls => {
                port.metrics.refusals.inc();
                return refuse(
                    client,
                    NOT_AUTHORIZED,
                    "this Rowhouse node takes SQL only over TLS; set sslmode=require or stricter",
                )
                .await;
            }
            Ok(Startup::Session { database, is_replication }) => {
                !is_replication && database == port.wire.database().as_bytes()
            }
            other => {
                let malformed =
                    other.err().unwrap_or(Malformed::Body("a repeated request for encryption"));
                return refuse(client, PROTOCOL_VIOLATION, &malformed.to_string()).await;
            }
        };
        let login = Login { time: Time::now(), definitions: port.definitions() };
        let mut server = match port.wire.dial().await {
            Ok(server) => server,
            Err(cause) => {
                let message = format!(
                    "Rowhouse cannot reach its origin: {cause}; check that PostgreSQL is running"
                );
                return refuse(client, CANNOT_CONNECT_NOW, &message).await;
            }
        };
        server.write_all(&[&header[..], &body].concat()).await?;
        let is_cancel = Startup::read(&body) == Ok(Startup::Cancel);
        if port.access.is_remote && !is_cancel {
            let Some(greeting) = challenge(&mut server).await? else {
                port.metrics.refusals.inc();
                let message = "PostgreSQL would let this role in from the Rowhouse node with no password, so anyone who can reach \
                    the node could; give the node's address a scram-sha-256 rule in pg_hba.conf";
                return refuse(client, NOT_AUTHORIZED, message).await;
            };
            client.write_all(&greeting).await?;
            client.flush().await?;
        }
        return Ok(Opened { client, server, startup: body, login, is_cached });
    }
}

/// All that the origin says up to its request for a password, or its refusal. It then waits for the
/// client, so nothing is read beyond that. `None` if it lets the client in unasked.
async fn challenge(server: &mut Box<dyn Socket>) -> io::Result<Option<Vec<u8>>> {
    let (mut input, mut greeting) = (BytesMut::new(), Vec::new());
    while greeting.len() < GREETING_BYTES_MAX {
        let Some(frame) = Frame::take(&mut input, GREETING_BYTES_MAX).map_err(io::Error::other)?
        else {
            if server.read_buf(&mut input).await? == 0 {
                break;
            }
            continue;
        };
        greeting.extend(frame.bytes());
        match (frame.tag(), frame.body()) {
            (b'R', [0, 0, 0, 0]) => return Ok(None),
            (b'R' | b'E', _) => return Ok(Some(greeting)),
            _ => {}
        }
    }
    Err(io::ErrorKind::UnexpectedEof.into())
}

async fn refuse<T>(mut client: Box<dyn Socket>, sqlstate: &str, message: &str) -> io::Result<T> {
    let mut error = Vec::new();
    wire::put_fatal(&mut error, sqlstate, message);
    client.write_all(&error).await?;
    client.shutdown().await?;
    Err(io::Error::other(message.to_owned()))
}
