//! The main port, for clients and for other nodes. It speaks gRPC, and plain frames for sessions.

use std::convert::Infallible;
use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, stream};
use rowhouse_proto::pb;
use rowhouse_proto::pb::cache_server::{CacheServer, SERVICE_NAME};
use rowhouse_proto::peer::peer_server::PeerServer;
use rowhouse_runtime::frames::GREETING;
use rowhouse_runtime::net::{Incoming, KEEP_ALIVE, Rewound, WINDOW_BYTES};
use rowhouse_runtime::tls::HANDSHAKE_TIMEOUT;
use rowhouse_types::Result;
use rowhouse_types::limits::MESSAGE_BYTES;
use tokio::io::AsyncReadExt;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::accepted::Accepted;
use super::cache_service::CacheService;
use super::parts::Parts;
use super::peer_service::PeerService;
use super::sessions::Sessions;
use crate::rpc::Rights;

/// The most gRPC calls at once on one connection. A session counts as one.
const STREAMS_MAX: u32 = 1024;
/// Connections beyond `--max-connections`: for other nodes, and for clients that are being refused.
const SPARE_CONNECTIONS: usize = 1024;

pub(super) fn start(parts: &Arc<Parts>, incoming: Incoming, clients_max: usize) {
    let sessions = Sessions::new(parts.clone(), clients_max);
    let cache = CacheServer::new(CacheService { parts: parts.clone(), sessions: sessions.clone() });
    let peer = PeerServer::new(PeerService(parts.clone()));
    let (reporter, health) = tonic_health::server::health_reporter();
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(pb::DESCRIPTOR);
        builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (any, own) = (guard(parts, |_| Ok(())), guard(parts, Rights::operate));
    let (for_grpc, mut connections) = mpsc::channel(1);
    parts.tasks.spawn(sort(parts.clone(), incoming, sessions, for_grpc, clients_max));
    let connections = stream::poll_fn(move |poller| connections.poll_recv(poller));
    let server = Server::builder()
        .http2_keepalive_interval(Some(KEEP_ALIVE))
        .http2_keepalive_timeout(Some(KEEP_ALIVE))
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_concurrent_streams(STREAMS_MAX)
        .add_service(health)
        .add_service(InterceptedService::new(
            reflection().build_v1().expect("the contract is valid"),
            any.clone(),
        ))
        .add_service(InterceptedService::new(
            reflection().build_v1alpha().expect("the contract is valid"),
            any.clone(),
        ))
        .add_service(InterceptedService::new(cache.max_decoding_message_size(MESSAGE_BYTES), any))
        .add_service(InterceptedService::new(peer.max_decoding_message_size(MESSAGE_BYTES), own))
        .serve_with_incoming(connections.map(Ok::<_, Infallible>));
    parts.tasks.spawn(report_health(parts.clone(), reporter));
    parts.tasks.spawn(async {
        if let Err(error) = server.await {
            tracing::error!(%error, "the gRPC server has stopped");
        }
    });
}

/// Tells by its first bytes which protocol each connection speaks.
async fn sort(
    parts: Arc<Parts>,
    mut incoming: Incoming,
    sessions: Sessions,
    for_grpc: mpsc::Sender<Accepted>,
    clients_max: usize,
) {
    let room = Arc::new(Semaphore::new(clients_max + SPARE_CONNECTIONS));
    while let Some(accepted) = incoming.next().await {
        let (Ok(mut socket), Ok(place)) = (accepted, room.clone().try_acquire_owned()) else {
            continue;
        };
        let (own, sessions, for_grpc) = (parts.clone(), sessions.clone(), for_grpc.clone());
        parts.tasks.spawn(async move {
            let mut first = [0; GREETING.len()];
            let read = timeout(HANDSHAKE_TIMEOUT, socket.read_exact(&mut first)).await;
            if first == *GREETING {
                own.cores.spawn(&own.tasks, sessions.serve_framed(socket).map(|()| drop(place)));
            } else if matches!(read, Ok(Ok(_))) {
                let socket = Box::new(Rewound::new(first.into(), socket));
                drop(for_grpc.send(Accepted::new(socket, place, own.tasks.stopping())).await);
            }
        });
    }
}

/// Refuses a call before its message is read, or else gives it its caller's [`Rights`].
fn guard(parts: &Arc<Parts>, check: fn(&Rights) -> Result<()>) -> impl Interceptor + Clone + use<> {
    let parts = parts.clone();
    move |mut request: tonic::Request<()>| {
        let header = request.metadata().get("authorization").map(|value| value.as_bytes());
        let rights = parts.authenticator.rights(header);
        let checked =
            parts.metrics.count_refusal(rights.and_then(|rights| check(&rights).map(|()| rights)));
        request
            .extensions_mut()
            .insert(checked.map_err(|error| pb::Error::from(error).into_status())?);
        Ok(request)
    }
}

/// gRPC's health service says what `/ready` does.
async fn report_health(parts: Arc<Parts>, reporter: HealthReporter) {
    let (mut ready, mut draining) = (
        parts.cluster.lifecycle.is_ready.subscribe(),
        parts.cluster.lifecycle.is_draining.subscribe(),
    );
    loop {
        let status = if parts.cluster.lifecycle.is_serving() {
            ServingStatus::Serving
        } else {
            ServingStatus::NotServing
        };
        for service in ["", SERVICE_NAME] {
            reporter.set_service_status(service, status).await;
        }
        tokio::select! {
            biased;
            _ = ready.changed() => {}
            _ = draining.changed() => {}
        }
    }
}
