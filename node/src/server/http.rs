//! The HTTP port: health checks, metrics and the console.
//!
//! With TLS it takes both HTTP and HTTPS, told apart by the first byte, so that a health check or a
//! scraper needs no certificate. Only routes that hold no rows are served in the clear.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::extract::connect_info::Connected;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use axum::routing::get;
use axum::serve::{IncomingStream, Listener};
use futures_util::FutureExt;
use futures_util::stream::{BoxStream, StreamExt};
use rowhouse_runtime::net::{Incoming, Network, Socket};
use rowhouse_runtime::tls::{HANDSHAKE_START, HANDSHAKE_TIMEOUT};
use rowhouse_types::Result;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::accepted::Accepted;
use super::parts::Parts;
use super::{console, gauges};
use crate::rpc;

/// Further connections are closed at once.
const CONNECTIONS_MAX: usize = 512;
/// Each connection serves one request, and is closed after this in any case.
const CONNECTION_LIFE: Duration = Duration::from_secs(40);

const HEADERS: [(&str, &str); 4] = [
    ("connection", "close"),
    ("cache-control", "no-store"),
    ("x-content-type-options", "nosniff"),
    (
        "content-security-policy",
        "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
];

/// A port that is bound, and is not yet served.
pub(super) struct Http {
    address: SocketAddr,
    incoming: Incoming,
}

/// How a request has come.
#[derive(Debug, Clone, Copy)]
pub(super) struct Channel {
    pub is_encrypted: bool,
    pub is_loopback: bool,
}

struct Greeted(BoxStream<'static, (Accepted, Channel)>);

pub(super) async fn bind(
    network: &dyn Network,
    address: Option<SocketAddr>,
) -> Result<Option<Http>> {
    let Some(address) = address else { return Ok(None) };
    let incoming = rpc::listen(network, address, "--http-listen").await?;
    Ok(Some(Http { address, incoming }))
}

/// Answers health checks while the node waits for its origin, so that it is not taken for hung.
pub(super) async fn say_starting(
    http: &mut Option<Http>,
    is_waiting: &tokio::sync::Notify,
) -> Infallible {
    is_waiting.notified().await;
    let answer = |accepted: io::Result<Box<dyn Socket>>| async {
        let mut socket = BufReader::new(accepted?);
        let (status, body) = match socket.fill_buf().await?.starts_with(b"GET /health ") {
            true => ("200 OK", "ok\n"),
            false => ("503 Service Unavailable", "starting; the log says what it waits for\n"),
        };
        let length = body.len();
        let reply = format!(
            "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{body}"
        );
        socket.write_all(reply.as_bytes()).await?;
        socket.shutdown().await
    };
    if let Some(Http { incoming, .. }) = http {
        let serve = |accepted| timeout(HANDSHAKE_TIMEOUT, answer(accepted)).map(drop);
        incoming.for_each_concurrent(CONNECTIONS_MAX, serve).await;
    }
    std::future::pending().await
}

impl Http {
    pub(super) async fn serve(self, parts: Arc<Parts>) {
        let routes = Router::new()
            .route("/health", get("ok\n"))
            .route("/ready", get(ready))
            .merge(gauges::routes())
            .merge(console::routes())
            .layer(axum::middleware::map_response(add_headers))
            .with_state(parts.clone());
        let scheme = if parts.security.tls.is_some() { "https" } else { "http" };
        tracing::info!(url = format!("{scheme}://{}/", self.address), "serving the console");

        let (room, is_loopback) =
            (Arc::new(Semaphore::new(CONNECTIONS_MAX)), self.address.ip().is_loopback());
        let greet = move |accepted: io::Result<_>| {
            let (parts, place) = (parts.clone(), room.clone().try_acquire_owned());
            async move {
                let (place, socket) = (place.ok()?, accepted.ok()?);
                let (socket, is_encrypted) =
                    timeout(HANDSHAKE_TIMEOUT, unwrap(&parts, socket)).await.ok()?.ok()?;
                let end = timeout(CONNECTION_LIFE, parts.tasks.stopping());
                Some((
                    Accepted::new(socket, place, async { drop(end.await) }),
                    Channel { is_encrypted, is_loopback },
                ))
            }
        };
        let greeted = self
            .incoming
            .map(greet)
            .buffer_unordered(CONNECTIONS_MAX + 1)
            .filter_map(std::future::ready);
        let service = routes.into_make_service_with_connect_info::<Channel>();
        if let Err(error) = axum::serve(Greeted(greeted.boxed()), service).await {
            tracing::error!(%error, "the HTTP server has stopped");
        }
    }
}

/// The socket, inside TLS if the caller starts that, and whether it does.
async fn unwrap(parts: &Parts, socket: Box<dyn Socket>) -> io::Result<(Box<dyn Socket>, bool)> {
    let mut socket = BufReader::new(socket);
    match (socket.fill_buf().await?.first(), &parts.security.tls) {
        (Some(&HANDSHAKE_START), Some(tls)) => {
            Ok((Box::new(tls.get().https.accept(socket).await?), true))
        }
        _ => Ok((Box::new(socket), false)),
    }
}

async fn ready(State(parts): State<Arc<Parts>>) -> (StatusCode, &'static str) {
    match parts.cluster.lifecycle.is_serving() {
        true => (StatusCode::OK, "ready\n"),
        false => {
            (StatusCode::SERVICE_UNAVAILABLE, "not yet a member that has caught up, or stopping\n")
        }
    }
}

async fn add_headers(mut response: Response) -> Response {
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

impl Listener for Greeted {
    type Io = Accepted;
    type Addr = Channel;

    async fn accept(&mut self) -> (Accepted, Channel) {
        match self.0.next().await {
            Some(greeted) => greeted,
            None => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> io::Result<Channel> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

impl Connected<IncomingStream<'_, Greeted>> for Channel {
    fn connect_info(stream: IncomingStream<'_, Greeted>) -> Self {
        *stream.remote_addr()
    }
}
