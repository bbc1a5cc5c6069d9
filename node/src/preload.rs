//! Loads sets before anyone asks for them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_origin::Lookup;
use rowhouse_proto::{Columns, Key, Loading, Result, Row, Schema, routing};

use crate::context::Context;
use crate::{loads, schemas};

const PERIOD: Duration = Duration::from_millis(500);

/// How many of a table's values are listed at a time, and how many sets are loaded at a time.
const PAGE_KEYS: usize = 4096;
const LOAD_SETS: usize = 128;

/// Builds each configured index, whenever its table is adopted: this node loads the sets that it
/// owns, while its memory is less than half full.
pub(crate) async fn keep_indexes(context: Arc<Context>) {
    let mut built = BTreeMap::new();
    loop {
        tokio::time::sleep(PERIOD).await;
        let configured = context.groups.catalog().state().settings.tables.0.clone();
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
    while schema.loading != Loading::Code && !context.holder.is_half_full() {
        (_, after) = load_page(context, &schema, &columns, after).await?;
        if after.is_none() {
            break;
        }
    }
    Ok(())
}

/// Loads the sets that this node owns among the next page of values. Returns the length of the
/// page, and where the next starts if there may be one.
pub(crate) async fn load_page(
    context: &Arc<Context>,
    schema: &Arc<Schema>,
    columns: &Columns,
    after: Option<Row>,
) -> Result<(usize, Option<Row>)> {
    let mut page = context.origin.keys(schema, columns, after.as_ref(), PAGE_KEYS).await?;
    let nodes: Vec<_> = context.members().alive.into_iter().map(|node| (node, ())).collect();
    let is_mine = |key: &Key| {
        routing::owner(routing::hash(key.as_bytes()), &nodes)
            .is_some_and(|(node, ())| *node == context.identity.node)
    };
    let keys = page.iter().filter_map(|values| schema.key_from(columns, values.values()).ok());
    let keys: Vec<Key> = keys.filter(is_mine).collect();
    for keys in keys.chunks(LOAD_SETS) {
        let lookup =
            Lookup { schema: schema.clone(), columns: columns.clone(), keys: keys.to_vec() };
        loads::load(context, lookup, None).await?;
    }
    let length = page.len();
    Ok((length, page.pop().filter(|_| length == PAGE_KEYS)))
}
