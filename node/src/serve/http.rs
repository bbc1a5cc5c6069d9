//! The HTTP port, for load balancers and supervisors.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use rowhouse_proto::Result;
use tokio::net::TcpListener;

use crate::context::Context;
use crate::identity::unbindable;

pub(crate) async fn bind(address: Option<SocketAddr>) -> Result<Option<TcpListener>> {
    let Some(address) = address else { return Ok(None) };
    TcpListener::bind(address).await.map(Some).map_err(|e| unbindable(address, "--http-listen", e))
}

pub(super) async fn serve(context: Arc<Context>, listener: TcpListener) {
    let ready = context.ready.subscribe();
    let readiness = async move || match *ready.borrow() {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "not yet a member that has caught up\n"),
    };
    let metrics = async move || {
        prometheus::TextEncoder::new()
            .encode_to_string(&context.metrics.registry.gather())
            .unwrap_or_default()
    };
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/ready", get(readiness))
        .route("/health", get("ok\n"));
    if let Err(error) = axum::serve(listener, routes).await {
        tracing::error!(%error, "the HTTP server has stopped");
    }
}
