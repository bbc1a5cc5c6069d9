//! A connection's start: TLS, cancel requests, and whether there is a place for it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_pgconn::Handshake;
use rowhouse_runtime::net::{Rewound, Socket};
use rowhouse_runtime::tls::HANDSHAKE_START;
use rowhouse_sql::wire::{self, Malformed, Startup};
use rowhouse_types::clock::Time;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::login::{CANNOT_CONNECT_NOW, Caller, NOT_AUTHORIZED, PROTOCOL_VIOLATION, Refusal};
use super::session::Session;
use super::settings::Login;
use super::stopping::Stopping;
use super::{Port, tunnel};
use crate::rpc::SqlTls;

/// From a client's arrival until the origin has answered its startup message, and has checked any
/// password that the node has had to ask for.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

const TOO_MANY_CONNECTIONS: &str = "53300";

/// Who is let in.
pub(super) struct AccessRules {
    /// Whether the port is open beyond loopback. PostgreSQL sees only the node's address, so a rule
    /// that trusts an address must then count for nothing. That goes for callers on loopback too,
    /// since a proxy makes any caller one.
    pub is_remote: bool,
    pub tls: Option<SqlTls>,
    pub needs_tls: bool,
    pub connections_max: usize,
}

pub(super) struct Opened {
    pub client: Box<dyn Socket>,
    pub server: Box<dyn Socket>,
    /// The client's whole startup message.
    pub startup: Vec<u8>,
    /// What the client is to be sent first.
    pub greeting: Vec<u8>,
    pub login: Login,
    pub stopping: Stopping,
    pub route: Route,
}

pub(super) enum Route {
    Cached,
    /// A session in another database, which is only copied through.
    Tunnel,
    /// The same for a replication stream. It never ends, so a node that stops does not wait for it.
    Replication,
}

impl AccessRules {
    /// Whether clients see the same certificate as the origin has shown.
    pub fn has_certificate_of(&self, origin: &Handshake) -> bool {
        self.tls.as_ref().is_some_and(|tls| {
            origin.server_certificate.as_deref() == Some(&*tls.current().certificate)
        })
    }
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
    let opened = timeout(STARTUP_TIMEOUT, Box::pin(open(&port, client, permit.is_ok()))).await;
    let served = match opened.unwrap_or_else(|late| Err(late.into())) {
        Ok(Some(opened @ Opened { route: Route::Cached, .. })) => {
            Session::new(port, opened).run().await
        }
        Ok(Some(mut opened)) => {
            if matches!(opened.route, Route::Replication) {
                opened.stopping.stop_counting();
            }
            tunnel::run(opened).await
        }
        other => other.map(drop),
    };
    connections.dec();
    if let Err(error) = served {
        tracing::debug!(%error, "a SQL connection has failed");
    }
}

/// `None` for a cancel request, which has then been passed on.
async fn open(port: &Port, client: Box<dyn Socket>, has_room: bool) -> io::Result<Option<Opened>> {
    let (mut client, is_encrypted, startup) = negotiate(port, client).await?;
    let Ok(Startup::Session { user, database, is_replication }) = Startup::read(&startup[4..])
    else {
        return port.wire.cancel(&startup).await.map(|()| None).map_err(io::Error::other);
    };
    let route = match database == port.wire.database().as_bytes() {
        _ if is_replication => Route::Replication,
        true => Route::Cached,
        false => Route::Tunnel,
    };
    let stopping = Stopping::new(&port.cluster.lifecycle);
    let login = Login { time: Time::now(), definitions: port.definitions() };
    let caller = Caller { socket: &mut client, is_encrypted, startup: &startup, user };
    let logged_in = match objection(port, has_room, is_encrypted) {
        Some(refusal) => Err(refusal),
        None => port.log_in(caller).await,
    };
    match logged_in {
        Ok((server, greeting)) => {
            Ok(Some(Opened { client, server, startup, greeting, login, stopping, route }))
        }
        Err(Refusal(sqlstate, message)) => {
            port.metrics.refusals.inc_by((sqlstate == NOT_AUTHORIZED).into());
            refuse(client, sqlstate, &message).await
        }
    }
}

/// Why the node itself will not take a session, if it will not.
fn objection(port: &Port, has_room: bool, is_encrypted: bool) -> Option<Refusal> {
    if *port.cluster.lifecycle.is_draining.borrow() {
        return Some(Refusal(
            CANNOT_CONNECT_NOW,
            "this Rowhouse node is stopping; connect to another".into(),
        ));
    }
    if !has_room {
        let most = port.access.connections_max;
        let message = format!(
            "this Rowhouse node has {most} SQL connections, its limit; use a pool, or raise --max-connections"
        );
        return Some(Refusal(TOO_MANY_CONNECTIONS, message));
    }
    let message = "this Rowhouse node takes SQL only over TLS; set sslmode=require or stricter";
    (port.access.needs_tls && !is_encrypted).then(|| Refusal(NOT_AUTHORIZED, message.into()))
}

/// Starts TLS if the client wants that. Returns the socket, whether it is encrypted, and the whole
/// startup message or cancel request.
async fn negotiate(
    port: &Port,
    mut client: Box<dyn Socket>,
) -> io::Result<(Box<dyn Socket>, bool, Vec<u8>)> {
    let (mut may_ask_tls, mut may_ask_gss, mut is_encrypted) = (true, true, false);
    let acceptor = port.access.tls.as_ref().map(|tls| tls.current().acceptor);
    let tls = acceptor.as_ref();
    loop {
        // Just the message is read, so that nothing sent before a TLS handshake is taken as part of
        // it.
        let header = client.read_u32().await?.to_be_bytes();
        if let Some(tls) =
            tls.filter(|_| header[0] == HANDSHAKE_START && may_ask_tls && may_ask_gss)
        {
            let stream = tls.accept(Rewound::new(header.into(), client)).await?;
            // This keeps a client of some other protocol from being led here.
            if stream.get_ref().1.alpn_protocol().is_none() {
                let message = "direct TLS must name the protocol postgresql by ALPN";
                return refuse(Box::new(stream), PROTOCOL_VIOLATION, message).await;
            }
            (client, is_encrypted, may_ask_tls, may_ask_gss) =
                (Box::new(stream), true, false, false);
            continue;
        }
        let mut message = header.to_vec();
        match Startup::length(header) {
            Ok(length) => message.resize(header.len() + length, 0),
            Err(malformed) => {
                return refuse(client, PROTOCOL_VIOLATION, &malformed.to_string()).await;
            }
        }
        client.read_exact(&mut message[header.len()..]).await?;
        match Startup::read(&message[header.len()..]) {
            Ok(Startup::Tls) if std::mem::take(&mut may_ask_tls) => {
                client.write_all(if tls.is_some() { b"S" } else { b"N" }).await?;
                if let Some(tls) = tls {
                    (client, is_encrypted, may_ask_gss) =
                        (Box::new(tls.accept(client).await?), true, false);
                }
            }
            Ok(Startup::Gss) if std::mem::take(&mut may_ask_gss) => client.write_all(b"N").await?,
            Ok(Startup::Cancel | Startup::Session { .. }) => {
                return Ok((client, is_encrypted, message));
            }
            other => {
                let malformed =
                    other.err().unwrap_or(Malformed::Body("a repeated request for encryption"));
                return refuse(client, PROTOCOL_VIOLATION, &malformed.to_string()).await;
            }
        }
    }
}

async fn refuse<T>(mut client: Box<dyn Socket>, sqlstate: &str, message: &str) -> io::Result<T> {
    let mut error = Vec::new();
    wire::put_fatal(&mut error, sqlstate, message);
    client.write_all(&error).await?;
    client.shutdown().await?;
    Err(io::Error::other(message.to_owned()))
}
