//! Checks a caller's write against its table, and works out what it must lock.

use std::sync::Arc;

use rowhouse_origin::{Action, Write};
use rowhouse_proto::{Columns, Key, Result, Row, Schema, Value, error, pb};
use xxhash_rust::xxh3::xxh3_64;

/// A write that is ready for the origin.
pub(crate) struct Planned {
    pub write: Write,
    /// The one row that it can touch, if it names one.
    pub key: Option<Key>,
}

pub(crate) fn plan(schema: Arc<Schema>, request: &pb::Write) -> Result<Planned> {
    let action = match request.action() {
        pb::Action::Insert => Action::Insert,
        pb::Action::Put => Action::Put,
        pb::Action::Update => Action::Update,
        pb::Action::Remove => Action::Remove,
        pb::Action::Unspecified => return Err(error!(Invalid, "a write needs an action")),
    };
    let given = Row::checked(&request.values)?;
    let (columns, values): (Columns, Vec<Value>) = if action == Action::Remove {
        let columns = schema.indexes_of(&request.columns)?;
        let values = schema.key_from(&columns, given.values())?.values().map(Into::into).collect();
        (columns, values)
    } else {
        assignments(&schema, &request.columns, &given)?
    };

    let value_of = |index| Some(values[columns.iter().position(|given| given == index)?].as_ref());
    let key_values: Option<Vec<_>> =
        schema.key.iter().map(|index| value_of(index).filter(|value| !value.is_null())).collect();
    let key =
        key_values.map(|values| schema.key_from(&schema.key, values.into_iter())).transpose()?;
    let (name, key_names) = (&schema.name, || schema.list(&schema.key));
    if key.is_none() && matches!(action, Action::Put | Action::Update) {
        return Err(error!(Invalid, "a write to {name} must give its key: {}", key_names()));
    }
    if action == Action::Update && columns.len() == schema.key.len() {
        return Err(error!(
            Invalid,
            "an update of {name} must give a column to change, besides {}",
            key_names()
        ));
    }
    Ok(Planned { write: Write { schema, action, columns, values }, key })
}

/// Generated columns are left out, so that a row that was read can be written back.
fn assignments(schema: &Schema, names: &[String], given: &Row) -> Result<(Columns, Vec<Value>)> {
    if given.values().count() != names.len() {
        return Err(error!(Invalid, "a write must give one value for each column that it names"));
    }
    let columns = if names.is_empty() { Columns::new() } else { schema.indexes_of(names)? };
    let assigned =
        columns.into_iter().zip(given.values()).filter(|(i, _)| !schema.column(*i).generated);
    assigned
        .map(|(index, value)| Ok((index, schema.column(index).coerce(&schema.name, value)?)))
        .collect()
}

/// The row lock for a key, or `None` if the whole table must be locked, because two spellings of
/// one key would take different locks.
pub(crate) fn row_lock(schema: &Schema, key: Option<&Key>) -> Option<u64> {
    key.filter(|_| schema.is_exact(&schema.key)).map(|key| xxh3_64(key.as_bytes()))
}
