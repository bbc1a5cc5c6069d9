//! Loads sets before anyone asks for them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_origin::Lookup;
use rowhouse_proto::{Columns, Loading, Result, Row, Schema, TableName, error, limits, pb};
use tokio::time::Instant;

use crate::context::Context;
use crate::spread::{self, Owners};
use crate::{loads, schemas};

const PERIOD: Duration = Duration::from_millis(500);

/// How many of a table's values are listed at a time, and how many rows or larger sets are loaded at a time.
const PAGE_KEYS: usize = 4096;
const LOAD_ROWS: usize = 1024;
const LOAD_SETS: usize = 128;

/// Builds each configured index, whenever its table is adopted: this node loads the sets that it
/// owns, while its memory is less than half full.
pub(crate) async fn keep_indexes(context: Arc<Context>) {
    let mut built = BTreeMap::new();
    loop {
        tokio::time::sleep(PERIOD).await;
        let configured = context.groups.catalog().state().settings.configured.tables.clone();
        built.retain(|(name, index), _| {
            configured.get(name).is_some_and(|t| t.indexes.contains(index))
        });
        for (name, table) in configured {
            for index in table.indexes {
                let (version, id) = (context.holder.version(&name), (name.clone(), index));
                if !context.holder.is_leased()
                    || version.is_some() && built.get(&id) == version.as_ref()
                {
                    continue;
                }
                let build = async {
                    let schema = schemas::current(&context, &name).await?;
                    let Some(version) = version else { return Ok(None) };
                    build_index(&context, schema, id.1.clone()).await.map(|()| Some(version))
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

async fn build_index(
    context: &Arc<Context>,
    schema: Arc<Schema>,
    mut names: Vec<String>,
) -> Result<()> {
    // Clients name a set by its columns in the order of their names.
    names.sort_unstable();
    let (columns, mut after) = (schema.indexes_of(&names)?, None);
    let has_room = |(used, budget): (usize, usize)| used < budget / 2;
    while schema.loading != Loading::Code
        && has_room(context.holder.usage())
        && !context.holder.is_full(&schema.name)
    {
        (_, after) = load_page(context, &schema, &columns, after).await?;
        if after.is_none() {
            break;
        }
    }
    Ok(())
}

/// Loads the sets that this node owns among the next page of values. Returns the length of the
/// page, and where the next starts if there may be one.
async fn load_page(
    context: &Arc<Context>,
    schema: &Arc<Schema>,
    columns: &Columns,
    after: Option<Row>,
) -> Result<(usize, Option<Row>)> {
    let mut page = context.origin.keys(schema, columns, after.as_ref(), PAGE_KEYS).await?;
    let (owners, copies) = (Owners::now(context), spread::copies(context, &schema.name));
    let keys = page.iter().filter_map(|values| schema.key_from(columns, values.values()).ok());
    let keys = keys.filter(|key| owners.of(key, copies).contains(&context.identity.node)).collect();
    load_missing(context, Lookup { schema: schema.clone(), columns: columns.clone(), keys })
        .await?;
    let length = page.len();
    Ok((length, page.pop().filter(|_| length == PAGE_KEYS)))
}

/// Loads the sets that are not held, for as long as there is room for them.
pub(crate) async fn load_missing(context: &Arc<Context>, mut lookup: Lookup) -> Result<()> {
    context.holder.retain_missing(&mut lookup);
    let Lookup { schema, columns, keys } = lookup;
    for keys in keys.chunks(if columns == schema.key { LOAD_ROWS } else { LOAD_SETS }) {
        if context.holder.is_full(&schema.name) || context.holder.schema(&schema.name).is_none() {
            break;
        }
        loads::load(
            context,
            Lookup { schema: schema.clone(), columns: columns.clone(), keys: keys.to_vec() },
            None,
        )
        .await?;
    }
    Ok(())
}

/// One step of `rowhouse warm`.
pub(crate) async fn warm(
    context: &Arc<Context>,
    request: &pb::WarmRequest,
) -> Result<pb::WarmReply> {
    let name = TableName::parse(&request.table)?;
    let schema = schemas::current(context, &name).await?;
    if schema.loading == Loading::Code {
        return Err(error!(
            Invalid,
            "the loader of {name} cannot list its rows; read them to load them"
        ));
    }
    let deadline = Instant::now() + limits::TIMEOUT_DEFAULT;
    // A long load must not end because one renewal was late.
    while !context.holder.is_leased() && Instant::now() < deadline {
        context.asks.next_mark(deadline - Instant::now()).await;
    }
    if schemas::adopted(context, &name, deadline).await.is_none() {
        return Err(error!(
            Unavailable,
            "{name} is not being cached just now; see rowhouse status"
        ));
    }
    let after = request.after.as_deref().map(Row::checked).transpose()?;
    if after.as_ref().is_some_and(|after| after.values().count() != schema.key.len()) {
        return Err(error!(Invalid, "`after` must be the `next` of an earlier reply"));
    }
    let total = if after.is_none() { context.origin.count(&schema).await? } else { 0 };
    let (rows, next) = load_page(context, &schema, &schema.key, after).await?;
    // The loads are kept at this mark.
    context.asks.fresh_mark(context.max_staleness()).await;
    let next = next.filter(|_| !context.holder.is_full(&name)).map(Row::into_bytes);
    Ok(pb::WarmReply { rows: rows as u64, total, next })
}
