//! The console: its page, which is open to all, and its data and actions, which need the token.
//!
//! The routes under `/console` belong to that page. They are not part of the stable interface.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{ConnectInfo, FromRequestParts};
use axum::http::StatusCode;
use axum::http::request;
use axum::http::uri::Authority;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use rowhouse_client::Client;
use rowhouse_proto::pb;
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::pb::event::Kind;
use rowhouse_types::{Error, ErrorKind, error};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::calls::Calls;
use super::http::Channel;
use super::parts::Parts;
use super::reports;
use crate::rpc::Rights;

/// A table that takes longer to warm goes on being warmed, unreported.
const WARM_WAIT: Duration = Duration::from_secs(20);

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 26] = [
    ("/", "text/html; charset=utf-8", include_str!("../../console/index.html")),
    ("/console/style.css", "text/css; charset=utf-8", include_str!("../../console/style.css")),
    ("/console/advice.js", SCRIPT, include_str!("../../console/advice.js")),
    ("/console/api.js", SCRIPT, include_str!("../../console/api.js")),
    ("/console/banners.js", SCRIPT, include_str!("../../console/banners.js")),
    ("/console/charts.js", SCRIPT, include_str!("../../console/charts.js")),
    ("/console/cluster.js", SCRIPT, include_str!("../../console/cluster.js")),
    ("/console/concerns.js", SCRIPT, include_str!("../../console/concerns.js")),
    ("/console/config.js", SCRIPT, include_str!("../../console/config.js")),
    ("/console/elements.js", SCRIPT, include_str!("../../console/elements.js")),
    ("/console/explain.js", SCRIPT, include_str!("../../console/explain.js")),
    ("/console/format.js", SCRIPT, include_str!("../../console/format.js")),
    ("/console/graph.js", SCRIPT, include_str!("../../console/graph.js")),
    ("/console/groups.js", SCRIPT, include_str!("../../console/groups.js")),
    ("/console/helping.js", SCRIPT, include_str!("../../console/helping.js")),
    ("/console/hurting.js", SCRIPT, include_str!("../../console/hurting.js")),
    ("/console/latency.js", SCRIPT, include_str!("../../console/latency.js")),
    ("/console/login.js", SCRIPT, include_str!("../../console/login.js")),
    ("/console/main.js", SCRIPT, include_str!("../../console/main.js")),
    ("/console/misses.js", SCRIPT, include_str!("../../console/misses.js")),
    ("/console/overview.js", SCRIPT, include_str!("../../console/overview.js")),
    ("/console/patch.js", SCRIPT, include_str!("../../console/patch.js")),
    ("/console/reasons.js", SCRIPT, include_str!("../../console/reasons.js")),
    ("/console/samples.js", SCRIPT, include_str!("../../console/samples.js")),
    ("/console/sources.js", SCRIPT, include_str!("../../console/sources.js")),
    ("/console/tables.js", SCRIPT, include_str!("../../console/tables.js")),
];

/// A caller who has been let in.
struct Caller(Arc<Parts>, Rights);

struct Failure(StatusCode, Error);

type Reply = Result<Json<Value>, Failure>;

/// A JSON body is something that no other site's form can send.
#[derive(Deserialize)]
struct OnTable {
    table: String,
}

#[derive(Deserialize)]
struct Explain {
    sql: String,
}

#[derive(Deserialize)]
struct Apply {
    toml: String,
    dry_run: bool,
}

pub(super) fn routes() -> Router<Arc<Parts>> {
    let file = |routes: Router<_>, (path, kind, text)| {
        routes.route(path, get(([("content-type", kind)], text)))
    };
    FILES
        .into_iter()
        .fold(Router::new(), file)
        .route("/console/state", get(state))
        .route("/console/reads", get(reads))
        .route("/console/advice", get(advice))
        .route("/console/explain", post(explain))
        .route("/console/config", get(config).post(apply))
        .route("/console/invalidate", post(invalidate))
        .route("/console/warm", post(warm))
}

async fn state(Caller(parts, rights): Caller) -> Reply {
    parts.metrics.count_refusal(rights.read_all())?;
    Ok(Json(reports::state(&parts).await))
}

async fn reads(Caller(parts, rights): Caller) -> Reply {
    parts.metrics.count_refusal(rights.read_all())?;
    Ok(Json(reports::reads(&parts.usage().await)))
}

async fn advice(Caller(parts, rights): Caller) -> Reply {
    parts.metrics.count_refusal(rights.operate())?;
    Ok(Json(reports::advice(&parts).await))
}

/// The query is looked at under the node's own role, so not everyone may ask.
async fn explain(Caller(parts, rights): Caller, Json(Explain { sql }): Json<Explain>) -> Reply {
    parts.metrics.count_refusal(rights.operate())?;
    let explainer = parts.explainer.get().ok_or_else(|| {
        error!(Invalid, "this node has no SQL port; open the console of one that has --sql-listen")
    })?;
    let explanation = explainer.explain(&sql).await?;
    Ok(Json(json!({ "answered_from": explanation.source, "reason": explanation.reason })))
}

async fn config(caller: Caller) -> Reply {
    caller.call(Request::Config(pb::ConfigRequest {})).await
}

async fn apply(caller: Caller, Json(Apply { toml, dry_run }): Json<Apply>) -> Reply {
    caller.call(Request::Apply(pb::ApplyRequest { toml, file: "the config".into(), dry_run })).await
}

async fn invalidate(caller: Caller, Json(OnTable { table }): Json<OnTable>) -> Reply {
    caller.call(Request::Invalidate(pb::InvalidateRequest { table, key: None })).await
}

/// Each node must be asked in turn for its share, as a client does.
async fn warm(Caller(parts, rights): Caller, Json(OnTable { table }): Json<OnTable>) -> Reply {
    parts.metrics.count_refusal(
        rights.check(&Request::Warm(pb::WarmRequest { table: table.clone(), after: None })),
    )?;
    let (dialer, address, (done, outcome)) =
        (parts.security.dialer(), parts.cluster.address.to_string(), oneshot::channel());
    let builder = Client::builder().network(dialer.network.clone()).near_cache_bytes(0);
    let builder = builder.token(dialer.token.as_ref().map_or("", |token| token.expose()));
    parts.tasks.spawn(async move {
        drop(done.send(
            async { builder.connect(&address).await?.table(&table)?.warm(drop).await }.await,
        ));
    });
    let warmed = tokio::time::timeout(WARM_WAIT, outcome).await.ok().and_then(Result::ok);
    Ok(Json(json!(warmed.transpose()?)))
}

impl Caller {
    async fn call(self, request: Request) -> Reply {
        Ok(Json(match Calls::once(self.0, self.1, request).await? {
            Kind::Config(reply) => json!(reply),
            Kind::Apply(reply) => json!(reply),
            _ => json!(true),
        }))
    }
}

impl FromRequestParts<Arc<Parts>> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(
        head: &mut request::Parts,
        parts: &Arc<Parts>,
    ) -> Result<Self, Failure> {
        let channel =
            head.extensions.get::<ConnectInfo<Channel>>().expect("every connection has one").0;
        let header = |name| head.headers.get(name).map(|value| value.as_bytes());
        if parts.security.tls.is_some() && !channel.is_encrypted {
            return Err(error!(Denied, "this node has TLS; open the console with https://").into());
        }
        // Another site's page could reach this port under a name of its own that leads to loopback.
        if channel.is_loopback
            && !parts.security.has_token()
            && !header("host").is_none_or(is_loopback)
        {
            return Err(error!(
                Denied,
                "with no token, the console opens only at localhost or a loopback address"
            )
            .into());
        }
        let rights =
            parts.metrics.count_refusal(parts.authenticator.rights(header("authorization")));
        Ok(Self(parts.clone(), rights.map_err(|error| Failure(StatusCode::UNAUTHORIZED, error))?))
    }
}

fn is_loopback(host: &[u8]) -> bool {
    Authority::try_from(host).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name == "localhost" || name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
    })
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::Denied => StatusCode::FORBIDDEN,
            ErrorKind::Unavailable | ErrorKind::OutcomeUnknown => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::Internal => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_REQUEST,
        };
        Self(status, error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1.kind().as_str(), "message": self.1.message() })))
            .into_response()
    }
}
