//! A node's ports: gRPC for clients and for peers, and HTTP.

mod accepted;
mod cache;
mod calls;
mod console;
mod gauges;
mod http;
mod peer;

use std::future::ready;
use std::sync::Arc;

use futures_util::TryStreamExt;
use rowhouse_proto::limits::MESSAGE_BYTES;
use rowhouse_proto::net::{Incoming, KEEP_ALIVE, WINDOW_BYTES};
use rowhouse_proto::pb::cache_server::{CacheServer, SERVICE_NAME};
use rowhouse_proto::peer::peer_server::PeerServer;
use rowhouse_proto::{Result, pb};
use tokio::sync::Semaphore;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use self::accepted::Accepted;
pub(crate) use self::http::{Http, bind as bind_http};
pub(crate) use self::peer::{NodeRequest, frames};
use crate::context::Context;
use crate::security::Rights;

/// The most gRPC calls at once on one connection. A session counts as one.
const STREAMS_MAX: u32 = 1024;
/// Connections beyond `--max-connections`: for other nodes, and for clients that are being refused.
const SPARE_CONNECTIONS: usize = 1024;

pub(crate) fn start(
    context: &Arc<Context>,
    incoming: Incoming,
    http: Option<Http>,
    clients_max: usize,
) {
    let cache = CacheServer::new(cache::CacheService::new(context.clone(), clients_max));
    let peer = PeerServer::new(peer::PeerService(context.clone()));
    let (reporter, health) = tonic_health::server::health_reporter();
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(pb::DESCRIPTOR);
        builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (any, own) = (guard(context, |_| Ok(())), guard(context, Rights::operate));
    let (tasks, room) =
        (context.tasks.clone(), Arc::new(Semaphore::new(clients_max + SPARE_CONNECTIONS)));
    let accept = move |socket| {
        ready(Ok(room
            .clone()
            .try_acquire_owned()
            .ok()
            .map(|place| Accepted::new(socket, place, tasks.stopping()))))
    };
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
        .serve_with_incoming(incoming.try_filter_map(accept));
    context.tasks.spawn(report_health(context.clone(), reporter));
    context.tasks.spawn(async {
        if let Err(error) = server.await {
            tracing::error!(%error, "the gRPC server has stopped");
        }
    });
    if let Some(http) = http {
        context.tasks.spawn(http.serve(context.clone()));
    }
}

/// Refuses a call before its message is read, or else gives it its caller's [`Rights`].
fn guard(
    context: &Arc<Context>,
    check: fn(&Rights) -> Result<()>,
) -> impl Interceptor + Clone + use<> {
    let context = context.clone();
    move |mut request: tonic::Request<()>| {
        let rights =
            context.admit(request.metadata().get("authorization").map(|value| value.as_bytes()));
        let checked =
            rights.and_then(|rights| context.count_refusal(check(&rights)).map(|()| rights));
        request
            .extensions_mut()
            .insert(checked.map_err(|error| pb::Error::from(error).into_status())?);
        Ok(request)
    }
}

/// gRPC's health service says what `/ready` does.
async fn report_health(context: Arc<Context>, reporter: HealthReporter) {
    let (mut ready, mut draining) = (context.ready.subscribe(), context.is_draining.subscribe());
    loop {
        let status =
            if context.is_serving() { ServingStatus::Serving } else { ServingStatus::NotServing };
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
