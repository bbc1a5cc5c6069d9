//! `/metrics`: what the node has counted, and how things stand at this moment.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use prometheus::{IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder};
use rowhouse_raft::catalog::Caching;
use rowhouse_types::resolution::DEFINITIONS;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::parts::Parts;
use crate::metrics::register;

/// The route is open to all, so the origin is asked no more often than this.
const ORIGIN_PERIOD: Duration = Duration::from_secs(5);
const ORIGIN_WAIT: Duration = Duration::from_secs(1);

const REASON_CHARACTERS_MAX: usize = 1000;

/// When the origin was last asked how much WAL it retains, and what it said. `None` if it did not.
type Retained = Mutex<Option<(Instant, Option<Option<u64>>)>>;

pub(super) fn routes() -> Router<Arc<Parts>> {
    let retained = Arc::<Retained>::default();
    let scrape = async move |State(parts): State<Arc<Parts>>| {
        let page = page(&parts, ask_origin(&parts, &retained).await);
        page.map(|page| ([("content-type", prometheus::TEXT_FORMAT)], page))
            .map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
    };
    Router::new().route("/metrics", get(scrape))
}

async fn ask_origin(parts: &Parts, retained: &Retained) -> Option<Option<u64>> {
    let mut last = retained.lock().await;
    if last.is_none_or(|(asked, _)| asked.elapsed() > ORIGIN_PERIOD) {
        let answer = timeout(ORIGIN_WAIT, parts.origin.retained_bytes()).await;
        *last = Some((Instant::now(), answer.ok().and_then(Result::ok)));
    }
    last.and_then(|(_, answer)| answer)
}

fn page(parts: &Parts, retained: Option<Option<u64>>) -> prometheus::Result<String> {
    let registry = Registry::new_custom(Some("rowhouse".into()), None)?;
    let (holder, members, usage) =
        (&parts.cache.holder, parts.cluster.members(), parts.cache.holder.usage());
    let is_cached =
        |table: &rowhouse_raft::catalog::Table| matches!(table.caching, Caching::Adopted { .. });
    let tables: Vec<_> = {
        let catalog = parts.cluster.catalog().state();
        catalog
            .tables
            .iter()
            .filter(|(name, _)| {
                name.as_str() != DEFINITIONS && catalog.settings.configured.scope.admits(name)
            })
            .map(|(_, it)| is_cached(it))
            .collect()
    };
    let wal = retained.flatten().map(|bytes| {
        ("slot_retained_bytes", "WAL that the replication slot holds back.", bytes as usize)
    });
    for (name, help, value) in [
        ("ready", "1 if /ready answers 200.", parts.cluster.lifecycle.is_serving().into()),
        ("leased", "1 if the node may answer from memory.", holder.is_leased().into()),
        ("feed", "1 if the node reads the change stream.", parts.feed.is_here().into()),
        ("origin_up", "1 if the origin has lately answered this node.", retained.is_some().into()),
        ("members", "Members of the cluster.", members.all.len()),
        ("members_alive", "Members that this node hears from.", members.alive.len()),
        ("tables", "Tables in use.", tables.len()),
        (
            "tables_uncached",
            "Tables in use whose reads all go to the origin.",
            tables.iter().filter(|it| !**it).count(),
        ),
        ("sets", "Sets that the node holds, outside cache groups.", holder.set_count()),
        (
            "memory_bytes",
            "Memory of the sets, the cache groups and the results.",
            usage.sets + usage.results,
        ),
        (
            "result_bytes",
            "The part of that which results and their footprints take.",
            usage.results,
        ),
        ("memory_limit_bytes", "The most that all may take.", usage.budget),
    ]
    .into_iter()
    .chain(wal)
    {
        register(&registry, IntGauge::new(name, help)?)?.set(value.try_into().unwrap_or(i64::MAX));
    }
    let help = "1 on a feed that cannot read the change stream. The reason has the remedy.";
    let errors =
        register(&registry, IntGaugeVec::new(Opts::new("feed_error", help), &["reason"])?)?;
    let reason: String =
        parts.feed.error().unwrap_or_default().chars().take(REASON_CHARACTERS_MAX).collect();
    errors.with_label_values(&[&reason]).set((!reason.is_empty()).into());
    let by_group =
        |name, help| register(&registry, IntGaugeVec::new(Opts::new(name, help), &["group"])?);
    let values = by_group("group_values", "Control values that the node holds.")?;
    let rows = by_group("group_rows", "Rows that the node holds of a group's tables.")?;
    let hits = IntCounterVec::new(
        Opts::new("group_hits_total", "Queries that have entered a group on this node."),
        &["group"],
    )?;
    for (name, usage) in holder.with_groups(|groups| groups.usage(0)) {
        values.with_label_values(&[&name]).set(usage.values as i64);
        rows.with_label_values(&[&name]).set(usage.rows.values().sum::<u64>() as i64);
        hits.with_label_values(&[&name]).inc_by(usage.hits);
    }
    register(&registry, hits)?;
    TextEncoder::new()
        .encode_to_string(&[parts.metrics.registry.gather(), registry.gather()].concat())
}
