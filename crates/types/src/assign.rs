//! What a write means for a row. A node and a transaction's buffer must agree on it.

use crate::{Columns, Error, Key, Result, Row, Schema, Value, ValueRef, error};

/// What a write does to its row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Action {
    /// Adds the row, and fails if its key is taken.
    Insert,
    /// Adds the row, or replaces the one with its key.
    Put,
    /// Changes some columns of the row with this key.
    Update,
    /// Removes the rows that have the given values.
    Remove,
}

/// A write's values, checked against its table.
#[derive(Debug)]
pub struct Assigned {
    /// The columns that are given.
    pub columns: Columns,
    /// A value of the right kind for each.
    pub values: Vec<Value>,
    /// The one row that the write can touch, if it names one.
    pub key: Option<Key>,
}

impl Schema {
    /// Checks the values that a write gives for the named columns.
    pub fn assign(&self, action: Action, names: &[String], given: &Row) -> Result<Assigned> {
        let (columns, values): (Columns, Vec<Value>) = if action == Action::Remove {
            let columns = self.indexes_of(names)?;
            let values =
                self.key_from(&columns, given.values())?.values().map(Into::into).collect();
            (columns, values)
        } else {
            self.assignments(names, given)?
        };
        let value_of =
            |index| Some(values[columns.iter().position(|given| given == index)?].as_ref());
        let key_values: Option<Vec<_>> =
            self.key.iter().map(|index| value_of(index).filter(|value| !value.is_null())).collect();
        let key =
            key_values.map(|values| self.key_from(&self.key, values.into_iter())).transpose()?;
        if key.is_none() && matches!(action, Action::Put | Action::Update) {
            return Err(self.key_missing());
        }
        if action == Action::Update && columns.len() == self.key.len() {
            let (name, key) = (&self.name, self.list(&self.key));
            return Err(error!(
                Invalid,
                "an update of {name} must give a column to change, besides {key}"
            ));
        }
        Ok(Assigned { columns, values, key })
    }

    /// `base`, or a row of NULLs, with new values in some columns.
    pub fn merge(&self, base: Option<&Row>, columns: &[u16], values: &[Value]) -> Row {
        let mut merged: Vec<_> = base.into_iter().flat_map(Row::values).collect();
        merged.resize(self.columns.len(), ValueRef::Null);
        columns
            .iter()
            .zip(values)
            .for_each(|(&index, value)| merged[usize::from(index)] = value.as_ref());
        merged.into_iter().collect()
    }

    /// The error for a write that does not say which row it is to.
    pub fn key_missing(&self) -> Error {
        error!(Invalid, "a write to {} must give its key: {}", self.name, self.list(&self.key))
    }

    /// The error for an update of a row that does not exist.
    pub fn no_such_row(&self, key: &Key) -> Error {
        error!(NotFound, "{} has no row {key} to update; put inserts one", self.name)
    }

    /// The error for an insert of a row that exists.
    pub fn key_taken(&self, key: &Key) -> Error {
        error!(Rejected, "{} already has a row {key}; put replaces it", self.name)
    }

    /// Generated columns are left out, so that a row that was read can be written back.
    fn assignments(&self, names: &[String], given: &Row) -> Result<(Columns, Vec<Value>)> {
        if given.values().count() != names.len() {
            return Err(error!(
                Invalid,
                "a write must give one value for each column that it names"
            ));
        }
        let columns = if names.is_empty() { Columns::new() } else { self.indexes_of(names)? };
        let assigned = columns
            .into_iter()
            .zip(given.values())
            .filter(|(index, _)| !self.column(*index).generated);
        assigned
            .map(|(index, value)| Ok((index, self.column(index).coerce(&self.name, value)?)))
            .collect()
    }
}
