//! Finds a table's schema, and has the table adopted on its first use.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_raft::catalog::{Caching, TABLES_MAX};
use rowhouse_types::{ErrorKind, Result, Schema, TableName};
use tokio::time::{Instant, timeout_at};

use super::Cache;
use crate::cluster::Cluster;
use crate::source::Source;

/// A table's first reads wait this long for its adoption, so that what they load is kept.
const ADOPTION_WAIT: Duration = Duration::from_millis(500);

pub(crate) struct Schemas {
    cluster: Arc<Cluster>,
    cache: Arc<Cache>,
    source: Arc<Source>,
    /// What the origin has lately said of the tables that the holder does not have.
    described: Mutex<BTreeMap<TableName, Arc<tokio::sync::Mutex<Described>>>>,
}

#[derive(Default)]
struct Described {
    /// The schema, and when the origin was asked for it.
    latest: Option<(Arc<Schema>, Instant)>,
    /// When the feed was last asked to adopt the table.
    wanted: Option<Instant>,
    /// When reads stop waiting for the table's adoption.
    patience_ends: Option<Instant>,
}

impl Schemas {
    pub fn new(cluster: Arc<Cluster>, cache: Arc<Cache>, source: Arc<Source>) -> Self {
        Self { cluster, cache, source, described: Mutex::default() }
    }

    /// A schema that has every acknowledged change, and is within `max_staleness` of the origin's.
    ///
    /// Marks bring no news of a table that is not adopted, so the origin is asked at every call.
    pub async fn current(&self, name: &TableName) -> Result<Arc<Schema>> {
        if let Some(schema) = self.cache.holder.schema(name) {
            return Ok(schema);
        }
        let (schema, patience_ends) = self.describe(name).await?;
        Ok(self.adopted(name, patience_ends).await.unwrap_or(schema))
    }

    /// Waits for a table that has been asked for to be adopted, unless it cannot be.
    pub async fn adopted(&self, name: &TableName, patience_ends: Instant) -> Option<Arc<Schema>> {
        let is_refused = || {
            let catalog = self.cluster.catalog().state();
            catalog
                .tables
                .get(name)
                .is_some_and(|table| matches!(table.caching, Caching::Refused(_)))
        };
        let mut changed = self.cache.holder.changed.subscribe();
        while self.cache.holder.is_leased() && !is_refused() {
            if let Some(schema) = self.cache.holder.schema(name) {
                self.described.lock().remove(name);
                return Some(schema);
            }
            if timeout_at(patience_ends, changed.changed()).await.is_err() {
                break;
            }
        }
        None
    }

    /// The schema as the origin has it now.
    pub async fn fresh(&self, name: &TableName) -> Result<Arc<Schema>> {
        Ok(self.describe(name).await?.0)
    }

    /// Asks the origin. Callers that wait their turn share the answer of whoever asked meanwhile.
    async fn describe(&self, name: &TableName) -> Result<(Arc<Schema>, Instant)> {
        let called = Instant::now();
        let entry = {
            let mut all = self.described.lock();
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
                let schema = Arc::new(self.source.describe(name).await?);
                described.latest = Some((schema.clone(), asked));
                if described
                    .wanted
                    .is_none_or(|wanted| wanted + self.cluster.renewal_period() <= asked)
                {
                    described.wanted = Some(asked);
                    self.cache.marks.want_table(name.clone());
                }
                schema
            }
        };
        Ok((schema, *described.patience_ends.get_or_insert_with(|| Instant::now() + ADOPTION_WAIT)))
    }
}

/// Whether this kind of error may mean only that a table has just been altered.
pub(crate) fn may_be_outdated(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::Invalid | ErrorKind::UnknownTable)
}
