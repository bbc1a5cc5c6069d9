//! Calls the embedding program's loaders, and holds them to their shapes and to a time limit.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use rowhouse_client::Record;
use rowhouse_origin::Lookup;
use rowhouse_raft::settings::CodeTable;
use rowhouse_types::{
    Error, ErrorKind, Key, Result, Row, Schema, TableName, Value, ValueRef, error, limits,
};

use crate::api::{Edit, Loader};

const CALL_TIMEOUT: Duration = Duration::from_secs(15);

/// One load has this many calls at its loader at once.
const CALLS_MAX: usize = 8;

pub(crate) struct CodeLoaders {
    loaders: BTreeMap<TableName, Arc<dyn Loader>>,
    /// What the catalog is told of them.
    pub tables: Vec<CodeTable>,
}

impl CodeLoaders {
    pub fn new(by_name: &BTreeMap<String, Arc<dyn Loader>>) -> Result<Self> {
        let (mut loaders, mut tables) = (BTreeMap::new(), Vec::new());
        for (name, loader) in by_name {
            let (name, shape) = (TableName::parse(name)?, loader.shape());
            loaders.insert(name.clone(), loader.clone());
            tables.push(CodeTable { ttl: shape.ttl, schema: Arc::new(shape.into_schema(name)?) });
        }
        Ok(Self { loaders, tables })
    }

    pub async fn load(&self, Lookup { schema, columns, keys }: &Lookup) -> Result<Vec<Vec<Row>>> {
        let loader = self.get(&schema.name)?;
        let load_set = |key: Key| async move {
            let filter = record(schema, columns.iter().copied(), key.values());
            let found = call(&schema.name, ErrorKind::Unavailable, loader.load(&filter)).await?;
            let rows = found.iter().map(|found| row(schema, found)).collect::<Result<Vec<_>>>()?;
            rows.iter().try_fold(0, limits::count_reply)?;
            match rows.iter().all(|row| schema.key_in(columns, row) == key) {
                true => Ok(rows),
                false => Err(error!(
                    Invalid,
                    "the loader of {} gave a row that was not asked for", schema.name
                )),
            }
        };
        stream::iter(keys.clone()).map(load_set).buffered(CALLS_MAX).try_collect().await
    }

    /// Fails if the loader could not apply this many edits all or not at all.
    pub fn check_atomic(&self, name: &TableName, edits: usize) -> Result<()> {
        match edits <= 1 || self.get(name)?.is_atomic() {
            true => Ok(()),
            false => Err(error!(
                Invalid,
                "the loader of {name} cannot write several rows atomically; commit them one at a time"
            )),
        }
    }

    /// Gives each key its row, or deletes it.
    pub async fn write(&self, schema: &Schema, rows: &[(Key, Option<Row>)]) -> Result<()> {
        let edits = rows.iter().map(|(key, row)| match row {
            Some(row) => Edit::Store(record(schema, 0.., row.values())),
            None => Edit::Delete(record(schema, schema.key.iter().copied(), key.values())),
        });
        call(
            &schema.name,
            ErrorKind::OutcomeUnknown,
            self.get(&schema.name)?.write(edits.collect()),
        )
        .await
    }

    fn get(&self, name: &TableName) -> Result<&Arc<dyn Loader>> {
        let missing =
            || error!(Unavailable, "this node has no loader for {name}; give it to every node");
        self.loaders.get(name).ok_or_else(missing)
    }
}

/// A call that hangs or panics fails with the kind `unfinished`.
async fn call<T>(
    name: &TableName,
    unfinished: ErrorKind,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    match tokio::time::timeout(CALL_TIMEOUT, AssertUnwindSafe(work).catch_unwind()).await {
        Ok(Ok(result)) => result,
        Ok(Err(_)) => Err(Error::new(unfinished, format!("the loader of {name} panicked"))),
        Err(_) => {
            Err(Error::new(unfinished, format!("the loader of {name} took over {CALL_TIMEOUT:?}")))
        }
    }
}

fn record<'a>(
    schema: &Schema,
    columns: impl Iterator<Item = u16>,
    values: impl Iterator<Item = ValueRef<'a>>,
) -> Record {
    values.zip(columns).map(|(value, index)| (schema.column(index).name.clone(), value)).collect()
}

fn row(schema: &Schema, record: &Record) -> Result<Row> {
    let mut values = vec![Value::Null; schema.columns.len()];
    for (name, value) in record.iter() {
        let index = schema.index_of(name)?;
        values[usize::from(index)] = schema.column(index).coerce(&schema.name, value.as_ref())?;
    }
    Ok(values.into_iter().collect())
}
