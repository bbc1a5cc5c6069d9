//! A connection's start: TLS, cancel requests, and the connection to the origin.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_proto::net::Socket;
use rowhouse_sql::wire::{self, Malformed, Startup};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::session::Session;
use super::{CONNECTIONS_MAX, Port};

/// From a client's arrival until its startup message has reached the origin.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) const PROTOCOL_VIOLATION: &str = "08P01";
const CANNOT_CONNECT_NOW: &str = "57P03";
const TOO_MANY_CONNECTIONS: &str = "53300";

struct Opened {
    client: Box<dyn Socket>,
    server: Box<dyn Socket>,
    /// Not so a cancel request, a replication stream, or a session in another database.
    is_cached: bool,
}

/// Serves one connection to its end. With no permit, it is refused once it can be told why.
pub(super) async fn greet(
    port: Arc<Port>,
    client: Box<dyn Socket>,
    permit: Option<OwnedSemaphorePermit>,
) {
    let opened = timeout(STARTUP_TIMEOUT, open(&port, client, permit.is_some())).await;
    let served = match opened.unwrap_or_else(|late| Err(late.into())) {
        Ok(Opened { client, server, is_cached: true }) => {
            Session::new(port, client, server).run().await
        }
        Ok(Opened { mut client, mut server, .. }) => {
            tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
        }
        Err(error) => Err(error),
    };
    if let Err(error) = served {
        tracing::debug!(%error, "a SQL connection has failed");
    }
}

async fn open(port: &Port, mut client: Box<dyn Socket>, has_room: bool) -> io::Result<Opened> {
    let (mut may_ask_tls, mut may_ask_gss) = (true, true);
    loop {
        // Just the message is read, so that nothing sent before a TLS handshake is taken as part of it.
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
                client.write_all(if port.tls.is_some() { b"S" } else { b"N" }).await?;
                if let Some(tls) = &port.tls {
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
                let message = format!(
                    "this Rowhouse node has {CONNECTIONS_MAX} SQL connections, its limit; use another, or a pool"
                );
                return refuse(client, TOO_MANY_CONNECTIONS, &message).await;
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
        return Ok(Opened { client, server, is_cached });
    }
}

async fn refuse<T>(mut client: Box<dyn Socket>, sqlstate: &str, message: &str) -> io::Result<T> {
    let mut error = Vec::new();
    wire::put_fatal(&mut error, sqlstate, message);
    client.write_all(&error).await?;
    client.shutdown().await?;
    Err(io::Error::other(message.to_owned()))
}
