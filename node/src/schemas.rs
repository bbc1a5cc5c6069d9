//! Finds a table's schema, and has the table adopted on its first use.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_proto::{ErrorKind, Result, Schema, TableName};
use rowhouse_raft::catalog::{Caching, TABLES_MAX};
use tokio::time::{Instant, timeout_at};

use crate::context::Context;
use crate::loaders;

/// A table's first reads wait this long for its adoption, so that what they load is kept.
const ADOPTION_WAIT: Duration = Duration::from_millis(500);

/// What the origin has lately said of tables that the holder cannot vouch for.
#[derive(Default)]
pub(crate) struct Schemas(Mutex<BTreeMap<TableName, Arc<tokio::sync::Mutex<Described>>>>);

#[derive(Default)]
struct Described {
    /// The schema, and when the origin was asked for it.
    latest: Option<(Arc<Schema>, Instant)>,
    /// When the feed was last asked to adopt the table.
    wanted: Option<Instant>,
    /// When reads stop waiting for the table's adoption.
    patience_ends: Option<Instant>,
}

/// A schema that has every acknowledged change, and is within `max_staleness` of the origin's.
///
/// Marks bring no news of a table that is not adopted, so the origin is asked at every call.
pub(crate) async fn current(context: &Context, name: &TableName) -> Result<Arc<Schema>> {
    if let Some(schema) = context.holder.schema(name) {
        return Ok(schema);
    }
    let (schema, patience_ends) = describe(context, name).await?;
    Ok(adopted(context, name, patience_ends).await.unwrap_or(schema))
}

/// Waits for a table that has been asked for to be adopted, unless it cannot be.
pub(crate) async fn adopted(
    context: &Context,
    name: &TableName,
    patience_ends: Instant,
) -> Option<Arc<Schema>> {
    let is_refused = || {
        let catalog = context.groups.catalog().state();
        catalog.tables.get(name).is_some_and(|table| matches!(table.caching, Caching::Refused(_)))
    };
    let mut changed = context.holder.changed.subscribe();
    while context.holder.is_leased() && !is_refused() {
        if let Some(schema) = context.holder.schema(name) {
            context.schemas.0.lock().remove(name);
            return Some(schema);
        }
        if timeout_at(patience_ends, changed.changed()).await.is_err() {
            break;
        }
    }
    None
}

/// The schema as the origin has it now.
pub(crate) async fn fresh(context: &Context, name: &TableName) -> Result<Arc<Schema>> {
    Ok(describe(context, name).await?.0)
}

/// Whether this kind of error may mean only that a table has just been altered.
pub(crate) fn may_be_outdated(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::Invalid | ErrorKind::UnknownTable)
}

/// Asks the origin. Callers that wait their turn share the answer of whoever asked meanwhile.
async fn describe(context: &Context, name: &TableName) -> Result<(Arc<Schema>, Instant)> {
    let called = Instant::now();
    let entry = {
        let mut all = context.schemas.0.lock();
        if all.len() >= TABLES_MAX {
            all.pop_first();
        }
        all.entry(name.clone()).or_default().clone()
    };
    let mut described = entry.lock().await;
    let schema = match described.latest.take() {
        Some((schema, asked)) if asked > called => {
            described.latest = Some((schema.clone(), asked));
            schema
        }
        _ => {
            let asked = Instant::now();
            let schema = Arc::new(loaders::describe(context, name).await?);
            described.latest = Some((schema.clone(), asked));
            if described.wanted.is_none_or(|wanted| wanted + context.renewal_period() <= asked) {
                described.wanted = Some(asked);
                context.asks.want(name.clone());
            }
            schema
        }
    };
    Ok((schema, *described.patience_ends.get_or_insert_with(|| Instant::now() + ADOPTION_WAIT)))
}
