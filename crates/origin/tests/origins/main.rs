//! The two real origins: the conformance suite, and what is peculiar to each.

mod postgres;
mod sqlite;

use std::sync::Arc;
use std::time::Duration;

use rowhouse_origin::{
    Action, Batch, Begin, ChangeStream, Claim, Coverage, Followed, Lookup, Origin, Write, Writer,
};
use rowhouse_types::{Change, ClusterId, Cursor, Key, Row, Schema, TableName, Value, ValueRef};

const CLAIM: Claim =
    Claim { cluster: ClusterId(7), max_staleness: Duration::from_secs(2), revision: 0 };

/// The SQL for [`rowhouse_origin::conformance::Subject::write`].
fn transaction(rows: &[(&str, i64, Option<i64>)]) -> String {
    let statements = rows.iter().map(|(table, id, shelf)| match shelf {
        Some(shelf) => format!(
            "insert into {table} values ({id}, {shelf}) on conflict (id) do update set shelf = {shelf};"
        ),
        None => format!("delete from {table} where id = {id};"),
    });
    format!("begin; {} commit", statements.collect::<String>())
}

/// A stream that follows one table.
struct Follower {
    origin: Arc<dyn Origin>,
    stream: Box<dyn ChangeStream>,
    tables: Followed,
    schema: Arc<Schema>,
    cursor: Cursor,
}

impl Follower {
    async fn new(origin: Arc<dyn Origin>, table: &str) -> Self {
        origin.claim(CLAIM, false).await.unwrap();
        let opened = origin.stream(CLAIM.cluster, None).await.unwrap();
        let name = TableName::parse(table).unwrap();
        let adoption = origin.adopt(&name).await.unwrap();
        let (schema, tables) = (adoption.schema.clone(), [(name, adoption)].into());
        let mut follower =
            Self { origin, stream: opened.stream, tables, schema, cursor: opened.cursor };
        follower.read().await;
        follower
    }

    async fn read(&mut self) -> Batch {
        let batch = self.stream.read(&self.tables, Coverage::All).await.unwrap();
        self.cursor = batch.cursor.clone();
        batch
    }

    async fn changes(&mut self) -> Vec<Change> {
        let batch = self.read().await;
        assert_eq!(batch.outdated, []);
        batch.changes.into_iter().flat_map(|table| table.changes).collect()
    }

    /// Says whether the table had become outdated, and adopts it again.
    async fn was_outdated(&mut self) -> bool {
        let outdated = !self.read().await.outdated.is_empty();
        let adoption = self.origin.adopt(&self.schema.name).await.unwrap();
        self.schema = adoption.schema.clone();
        self.tables.insert(self.schema.name.clone(), adoption);
        self.read().await;
        outdated
    }

    fn key(&self, word: &str) -> Key {
        self.schema.key_from(&self.schema.key, [ValueRef::Text(word)].into_iter()).unwrap()
    }

    async fn load(&self, word: &str) -> Option<Row> {
        let (schema, columns) = (self.schema.clone(), self.schema.key.clone());
        let lookup = Lookup { schema, columns, keys: vec![self.key(word)] };
        self.origin.load(&lookup).await.unwrap().remove(0).pop()
    }

    /// An open transaction that has inserted a row with this key.
    async fn inserting(&self, id: i64) -> Box<dyn Writer> {
        let (schema, columns) = (self.schema.clone(), self.schema.key.clone());
        let write = Write { schema, action: Action::Insert, columns, values: vec![id.into()] };
        let mut writer = self.origin.writer().await.unwrap();
        writer.begin_with(Begin::Write, &[&write]).await.unwrap();
        writer
    }

    async fn resumes(&self) -> bool {
        self.origin.stream(CLAIM.cluster, Some(&self.cursor)).await.unwrap().cursor == self.cursor
    }
}

fn put(values: impl IntoIterator<Item: Into<Value>>) -> Change {
    Change::Put(values.into_iter().map(Into::into).collect())
}
