//! Where a table's rows come from: the origin's table of that name, SQL that the config declares,
//! or a [`Loader`] in the program that embeds the node.

mod api;
mod code;

use std::sync::Arc;

use rowhouse_origin::{Lookup, Origin};
use rowhouse_proto::config::{self, LoaderConfig};
use rowhouse_proto::{Adoption, Loading, Result, Row, Schema, TableName, error};

use crate::context::Context;

pub use self::api::{ColumnType, Edit, Loader, Shape};
pub(crate) use self::code::CodeLoaders;

/// A table's shape at this moment.
pub(crate) async fn describe(context: &Context, name: &TableName) -> Result<Schema> {
    let source = context.groups.catalog().state().settings.source(name);
    match source.code {
        Some(schema) => Ok(Schema::clone(&schema)),
        None => describe_in_origin(&*context.origin, name, source.loader.as_ref()).await,
    }
}

pub(crate) async fn describe_in_origin(
    origin: &dyn Origin,
    name: &TableName,
    loader: Option<&LoaderConfig>,
) -> Result<Schema> {
    let Some(loader) = loader else { return origin.describe(name).await };
    let declared =
        config::declare(name, loader).map_err(|(_, problem)| error!(Invalid, "{problem}"))?;
    let mut schema = Schema::new(name.clone(), origin.describe_declared(&declared).await?, &[]);
    schema.key = schema.indexes_of(&declared.key)?;
    Ok(Schema { loading: Loading::Declared(Arc::new(declared)), ..schema })
}

pub(crate) async fn adopt(context: &Context, name: &TableName) -> Result<Adoption> {
    let source = context.groups.catalog().state().settings.source(name);
    match source.code.is_some() || source.loader.is_some() {
        true => context.origin.adopt_unstreamed(describe(context, name).await?).await,
        false => context.origin.adopt(name).await,
    }
}

pub(crate) async fn load(context: &Context, lookup: &Lookup) -> Result<Vec<Vec<Row>>> {
    let Lookup { schema, columns, keys } = lookup;
    context.metrics.loads.inc();
    let _timer = context.metrics.origin_seconds.start_timer();
    let sets = match schema.loading {
        Loading::Code => context.code_loaders.load(lookup).await?,
        _ => context.origin.load(lookup).await?,
    };
    match keys.iter().zip(&sets).find(|(_, set)| set.len() > 1 && *columns == schema.key) {
        Some((key, _)) => Err(error!(
            Invalid,
            "the loader of {} gives several rows for key {key}; give it a key that tells them apart",
            schema.name
        )),
        None => Ok(sets),
    }
}
