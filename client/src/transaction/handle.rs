//! One table's reads and writes within a transaction.

use std::sync::Arc;

use bytes::Bytes;
use rowhouse_proto::pb;
use rowhouse_proto::pb::{Action, Freshness};
use rowhouse_types::{ErrorKind, Result, Schema, TableName};
use serde::de::DeserializeOwned;

use super::Transaction;
use crate::link::Subject;
use crate::read::Read;
use crate::{Answer, IntoKey, IntoRecord, Query, Record, Row, Source, key, query};

/// A handle for one table, from [`Transaction::table`].
///
/// Reads see the transaction's own writes as they were given. What the database adds to a row,
/// such as a default, a generated column, or a trigger's or a cascade's work, shows only after the
/// commit: until then a column that was left out reads as NULL.
#[derive(Debug, Clone)]
pub struct TransactionTable {
    transaction: Transaction,
    name: TableName,
}

type Set = Answer<(Arc<Schema>, Vec<rowhouse_types::Row>)>;

impl TransactionTable {
    pub(super) fn new(transaction: Transaction, name: TableName) -> Self {
        Self { transaction, name }
    }

    /// The row with this primary key, if there is one.
    pub async fn get(&self, key: impl IntoKey) -> Result<Option<Row>> {
        Ok(self.get_sourced(key).await?.value)
    }

    /// As [`TransactionTable::get`], and says who answered. The buffer counts as near.
    pub async fn get_sourced(&self, key: impl IntoKey) -> Result<Answer<Option<Row>>> {
        let Answer { value: (schema, mut rows), source } = self.set(&[], key::encode(&key)).await?;
        Ok(Answer { value: rows.pop().map(|cells| Row::new(schema, cells)), source })
    }

    /// As [`TransactionTable::get`], then [`Row::decode`].
    pub async fn get_as<T: DeserializeOwned>(&self, key: impl IntoKey) -> Result<Option<T>> {
        self.get(key).await?.map(|row| row.decode()).transpose()
    }

    /// Every row that the query matches. No row can join or leave them before the commit.
    pub async fn get_all(&self, query: impl Into<Query>) -> Result<Vec<Row>> {
        Ok(self.get_all_sourced(query).await?.value)
    }

    /// As [`TransactionTable::get_all`], and says who answered.
    pub async fn get_all_sourced(&self, query: impl Into<Query>) -> Result<Answer<Vec<Row>>> {
        let query = query.into();
        let (columns, values) = query.set()?;
        let Answer { value: (schema, rows), source } = self.set(&columns, values).await?;
        Ok(Answer { value: query.arrange(&schema, rows)?, source })
    }

    /// Inserts a row, or replaces the one with its key.
    pub async fn put(&self, row: impl IntoRecord) -> Result<()> {
        self.write_row(row.into_record()?.into_write(&self.name, Action::Put)).await
    }

    /// Inserts a row. If its key is taken, this or the commit fails with [`ErrorKind::Rejected`].
    pub async fn insert(&self, row: impl IntoRecord) -> Result<()> {
        self.write(row.into_record()?.into_write(&self.name, Action::Insert)).await.map(drop)
    }

    /// Reads a row and changes some of its columns, given those and its key. It fails with
    /// [`ErrorKind::NotFound`] if there is no such row.
    pub async fn update(&self, columns: impl IntoRecord) -> Result<()> {
        self.write_row(columns.into_record()?.into_write(&self.name, Action::Update)).await
    }

    /// Reads the row with this key and removes it. Says whether there was one.
    pub async fn remove(&self, key: impl IntoKey) -> Result<bool> {
        Ok(self.remove_set(Vec::new(), key::encode(&key)).await? > 0)
    }

    /// Reads the rows whose columns equal those of `filter` and removes them. Returns how many.
    pub async fn remove_all(&self, filter: Record) -> Result<u64> {
        let (columns, values) = query::set_of(&filter)?;
        self.remove_set(columns, values).await
    }

    /// An update must read its row first. So must a put whose key the origin may spell otherwise.
    async fn write_row(&self, write: pb::Write) -> Result<()> {
        let given = rowhouse_types::Row::trusted(&write.values);
        let key_to_read = |schema: &Arc<Schema>| {
            let key = schema.assign(write.action().try_into()?, &write.columns, &given)?.key;
            Ok(key.filter(|_| write.action() == Action::Update || !schema.is_exact(&schema.key)))
        };
        if let Some(key) = self.with_schema(key_to_read).await? {
            self.set(&[], key.to_bytes()).await?;
        }
        self.write(write).await.map(drop)
    }

    async fn remove_set(&self, columns: Vec<String>, values: Bytes) -> Result<u64> {
        self.set(&columns, values.clone()).await?;
        self.write(crate::record::removal(&self.name, columns, values)).await
    }

    async fn write(&self, write: pb::Write) -> Result<u64> {
        self.with_schema(|_| self.transaction.open()?.buffer.write(&self.name, write.clone())).await
    }

    /// A set as the transaction sees it, read from the cluster if this is its first use.
    async fn set(&self, names: &[String], values: Bytes) -> Result<Set> {
        let (given, mut source) = (rowhouse_types::Row::trusted(&values), Source::Near);
        loop {
            let name_set = |schema: &Arc<Schema>| {
                let columns = schema.indexes_of(names)?;
                Ok((schema.clone(), schema.key_from(&columns, given.values())?, columns))
            };
            let (schema, key, columns) = self.with_schema(name_set).await?;
            let fresh = {
                let state = self.transaction.open()?;
                if let Some(rows) = state.buffer.tables[&self.name].set(&columns, &key) {
                    return Ok(Answer { value: (schema, rows), source });
                }
                state.fresh
            };
            let freshness = fresh.map_or(Freshness::Strict, |_| Freshness::Plain);
            let read = Read { at_least: fresh, ..self.read(names, freshness) };
            let mut sets = read.sets(std::slice::from_ref(&values)).await?;
            source = sets.source;
            if sets.schema != schema {
                self.redefine(sets.schema)?;
                continue;
            }
            let state = &mut *self.transaction.open()?;
            let is_first = state.buffer.reads.is_empty();
            state.buffer.note_read(&schema, columns, key, sets.rows.remove(0))?;
            state.fresh = state.fresh.or(sets.span.map(|span| span.through));
            state.shared = sets.span.and_then(|span| {
                if is_first { Some(span) } else { span.shared_with(state.shared?) }
            });
        }
    }

    /// Runs `check` on the table's schema. If it fails, the schema may just be out of date, so it
    /// is run again on the origin's.
    async fn with_schema<T>(&self, check: impl Fn(&Arc<Schema>) -> Result<T>) -> Result<T> {
        self.transaction.check_usable()?;
        let known = self
            .transaction
            .state
            .lock()
            .buffer
            .tables
            .get(&self.name)
            .map(|table| table.schema.clone());
        let schema = match known {
            Some(schema) => schema,
            None => self.redefine(self.read(&[], Freshness::Plain).schema().await?)?,
        };
        match check(&schema) {
            Err(error) if error.kind() == ErrorKind::Invalid => {
                match self.read(&[], Freshness::Origin).schema().await? {
                    fresh if fresh == schema => Err(error),
                    fresh => check(&self.redefine(fresh)?),
                }
            }
            result => result,
        }
    }

    fn redefine(&self, schema: Arc<Schema>) -> Result<Arc<Schema>> {
        self.transaction.client.cluster().schemas.lock().insert(self.name.clone(), schema.clone());
        {
            let state = &mut *self.transaction.open()?;
            match state.buffer.tables.get(&self.name) {
                Some(table) if table.schema == schema => {}
                Some(table) if table.is_used() => state.is_doomed = true,
                _ => state.buffer.define(schema.clone()),
            }
        }
        self.transaction.check_usable().map(|()| schema)
    }

    fn read(&self, columns: &[String], freshness: Freshness) -> Read<'_> {
        let subject = Subject { table: self.name.clone(), columns: columns.to_vec() };
        Read::new(&self.transaction.client, subject, freshness)
    }
}
