//! Loads sets before anyone asks for them: for a configured index, for `rowhouse warm`, and after a
//! restart.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_origin::{Lookup, Origin};
use rowhouse_proto::pb;
use rowhouse_types::{Columns, Loading, Result, Row, Schema, TableName, error, limits};
use tokio::time::Instant;

use super::Loads;
use crate::cache::holder::Usage;
use crate::cache::warm::Restored;
use crate::cache::{Cache, Schemas};
use crate::cluster::Cluster;

const PERIOD: Duration = Duration::from_millis(500);

/// How many of a table's values are listed at a time.
const PAGE_KEYS: usize = 4096;

pub(crate) struct Preloader {
    pub cluster: Arc<Cluster>,
    pub cache: Arc<Cache>,
    pub schemas: Arc<Schemas>,
    pub loads: Arc<Loads>,
    pub origin: Arc<dyn Origin>,
}

impl Preloader {
    /// Builds each configured index, whenever its table is adopted: this node loads the sets that
    /// it owns, while its memory is less than half full.
    pub async fn keep_indexes(self: Arc<Self>) {
        let mut built = BTreeMap::new();
        loop {
            tokio::time::sleep_until(self.cluster.lifecycle.next_round(PERIOD)).await;
            let configured = self.cluster.catalog().state().settings.configured.tables.clone();
            built.retain(|(name, index), _| {
                configured.get(name).is_some_and(|t| t.indexes.contains(index))
            });
            for (name, table) in configured {
                for index in table.indexes {
                    let (version, id) = (self.cache.holder.version(&name), (name.clone(), index));
                    if !self.cache.holder.is_leased()
                        || version.is_some() && built.get(&id) == version.as_ref()
                    {
                        continue;
                    }
                    let build = async {
                        let schema = self.schemas.current(&name).await?;
                        let Some(version) = version else { return Ok(None) };
                        self.build_index(schema, id.1.clone()).await.map(|()| Some(version))
                    };
                    match build.await {
                        Ok(version) => built.extend(version.map(|version| (id, version))),
                        Err(error) => {
                            tracing::debug!(table = %name, %error, "an index is left to be built by use");
                            built.extend(version.map(|version| (id, version)));
                        }
                    }
                }
            }
        }
    }

    async fn build_index(&self, schema: Arc<Schema>, mut names: Vec<String>) -> Result<()> {
        // Clients name a set by its columns in the order of their names.
        names.sort_unstable();
        let (columns, mut after) = (schema.indexes_of(&names)?, None);
        let has_room = |usage: Usage| usage.sets < usage.budget / 2;
        while schema.loading != Loading::Code
            && has_room(self.cache.holder.usage())
            && !self.cache.holder.is_full(&schema.name)
        {
            (_, after) = self.load_page(&schema, &columns, after).await?;
            if after.is_none() {
                break;
            }
        }
        Ok(())
    }

    /// Loads the sets that this node owns among the next page of values. Returns the length of the
    /// page, and where the next starts if there may be one.
    async fn load_page(
        &self,
        schema: &Arc<Schema>,
        columns: &Columns,
        after: Option<Row>,
    ) -> Result<(usize, Option<Row>)> {
        let mut page = self.origin.keys(schema, columns, after.as_ref(), PAGE_KEYS).await?;
        let (owners, copies) = (self.cluster.owners(), self.cluster.copies_of(&schema.name));
        let keys = page.iter().filter_map(|values| schema.key_from(columns, values.values()).ok());
        let keys = keys.filter(|key| owners.of(key, copies).contains(&self.cluster.me())).collect();
        self.loads
            .load_missing(Lookup { schema: schema.clone(), columns: columns.clone(), keys })
            .await?;
        let length = page.len();
        Ok((length, page.pop().filter(|_| length == PAGE_KEYS)))
    }

    /// One step of `rowhouse warm`.
    pub async fn warm(&self, request: &pb::WarmRequest) -> Result<pb::WarmReply> {
        let name = TableName::parse(&request.table)?;
        let schema = self.schemas.current(&name).await?;
        if schema.loading == Loading::Code {
            return Err(error!(
                Invalid,
                "the loader of {name} cannot list its rows; read them to load them"
            ));
        }
        let deadline = Instant::now() + limits::TIMEOUT_DEFAULT;
        // A long load must not end because one renewal was late.
        while !self.cache.holder.is_leased() && Instant::now() < deadline {
            self.cache.marks.full_mark(deadline - Instant::now()).await;
        }
        if self.schemas.adopted(&name, deadline).await.is_none() {
            return Err(error!(
                Unavailable,
                "{name} is not being cached just now; see rowhouse status"
            ));
        }
        let after = request.after.as_deref().map(Row::checked).transpose()?;
        if after.as_ref().is_some_and(|after| after.values().count() != schema.key.len()) {
            return Err(error!(Invalid, "`after` must be the `next` of an earlier reply"));
        }
        let total = if after.is_none() { self.origin.count(&schema).await? } else { 0 };
        let (rows, next) = self.load_page(&schema, &schema.key, after).await?;
        // The loads are kept at this mark.
        self.cache.marks.fresh_mark(self.cluster.max_staleness()).await;
        let next = next.filter(|_| !self.cache.holder.is_full(&name)).map(Row::into_bytes);
        Ok(pb::WarmReply { rows: rows as u64, total, next })
    }

    /// After a restart, loads again whichever of the saved sets the node has had to drop while
    /// catching up.
    pub async fn reload(self: Arc<Self>, restored: Vec<Restored>) {
        self.cluster.lifecycle.until_ready().await;
        for some in restored {
            if let Err(error) = self.reload_some(&some).await {
                tracing::debug!(table = %some.schema.name, %error, "some saved rows are left to be loaded by use");
            }
        }
    }

    async fn reload_some(&self, some: &Restored) -> Result<()> {
        let schema = self.schemas.current(&some.schema.name).await?;
        // Nothing can be held before the table is adopted, which may take longer than a read would
        // wait.
        let deadline = Instant::now() + limits::TIMEOUT_DEFAULT;
        let schema = self.schemas.adopted(&schema.name, deadline).await.unwrap_or(schema);
        let names: Vec<_> =
            some.columns.iter().map(|&index| &some.schema.column(index).name).collect();
        let columns = schema.indexes_of(&names)?;
        let keys = some
            .keys
            .iter()
            .map(|key| schema.key_from(&columns, key.values()))
            .collect::<Result<_>>()?;
        self.loads.load_missing(Lookup { schema, columns, keys }).await
    }
}
