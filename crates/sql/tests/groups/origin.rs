//! Four small tables in SQLite, and the changes that its stream would report.

use std::sync::Arc;

use rand::RngExt;
use rand::rngs::StdRng;
use rowhouse_types::{
    Change, Column, Equality, Key, Kind, Row, Schema, TableName, Value, ValueRef,
};
use rusqlite::types::ValueRef as Stored;

use crate::{key, pick};

pub const TABLES: [&str; 4] = ["t0", "t1", "t2", "t3"];
/// The columns that are joined by, whose values are below [`VALUES`].
pub const LINKS: [&str; 4] = ["id", "a", "b", "u"];
pub const VALUES: i64 = 7;

pub struct Origin(rusqlite::Connection);

pub fn schema(name: &TableName) -> Arc<Schema> {
    let kinds = LINKS
        .map(|name| (name, Kind::Int))
        .into_iter()
        .chain([("n", Kind::Decimal), ("s", Kind::Text)]);
    let column = |(name, kind)| {
        let equality = if kind == Kind::Decimal { Equality::Spelled } else { Equality::Exact };
        Column {
            is_unique: name == "u",
            sorts_by_bytes: true,
            ..Column::new(name, kind, equality, "")
        }
    };
    Schema::new(name.clone(), kinds.map(column).collect(), &[0]).into()
}

/// A row as text, in which an exact number is what SQLite stores for it.
pub fn spell(row: &Row) -> String {
    let cell = |value| match value {
        ValueRef::Decimal(text) => text
            .parse()
            .map_or_else(|_| format!("Float({text})"), |it| format!("{:?}", ValueRef::Int(it))),
        other => format!("{other:?}"),
    };
    row.values().map(cell).collect()
}

impl Origin {
    pub fn new(rng: &mut StdRng) -> Self {
        let origin = Self(rusqlite::Connection::open_in_memory().unwrap());
        for table in TABLES {
            let sql = format!(
                "create table {table} (id int primary key, a int, b int, u int unique, n numeric, s text)"
            );
            origin.0.execute_batch(&sql).unwrap();
        }
        (0..120).for_each(|_| drop(origin.write(rng)));
        origin
    }

    pub fn query(&self, sql: &str) -> Vec<Row> {
        let cell = |cell: Stored<'_>| match cell {
            Stored::Integer(number) => Value::Int(number),
            Stored::Real(number) => Value::Float(number),
            Stored::Text(text) => Value::Text(String::from_utf8(text.to_vec()).unwrap()),
            _ => Value::Null,
        };
        let mut statement = self.0.prepare(sql).unwrap_or_else(|error| panic!("{sql}: {error}"));
        let count = statement.column_count();
        let row =
            |cells: &rusqlite::Row<'_>| (0..count).map(|at| cells.get_ref(at).map(cell)).collect();
        statement.query_map([], row).unwrap().map(Result::unwrap).collect()
    }

    /// The rows of a set that meet a condition.
    pub fn set(
        &self,
        table: &TableName,
        column: Option<u16>,
        value: &Key,
        condition: &str,
    ) -> Vec<Row> {
        let equality = column.map_or("true".to_owned(), |column| {
            format!("{} = {value}", LINKS[usize::from(column)])
        });
        let exact = |(at, value): (usize, ValueRef<'_>)| match at == 4 && !value.is_null() {
            true => Value::Decimal(value.to_string()),
            false => value.into(),
        };
        let rows = self
            .query(&format!("select * from {} where {equality} and ({condition})", table.short()));
        rows.iter().map(|row| row.values().enumerate().map(exact).collect()).collect()
    }

    pub fn write(&self, rng: &mut StdRng) -> (TableName, Change) {
        let (table, id) = (pick(rng, &TABLES), rng.random_range(0..2 * VALUES));
        let [a, b, u] = [(); 3].map(|()| match rng.random_range(-1..VALUES) {
            -1 => "null".to_owned(),
            value => value.to_string(),
        });
        let (n, s) = (
            pick(rng, &["1", "2.5", "0.25", "-3", "null"]),
            pick(rng, &["'x'", "'X'", "'xy'", "''", "null"]),
        );
        let free = format!("(select {u} where not exists (select 1 from {table} where u = {u}))");
        let insert = format!("insert into {table} values ({id}, {a}, {b}, {free}, {n}, {s})");
        let sql = format!(
            "delete from {table} where id = {id}; {}",
            if rng.random_ratio(1, 6) { "" } else { &insert }
        );
        self.0.execute_batch(&sql).unwrap();

        let name = TableName::new("public", table);
        let change =
            match (self.set(&name, Some(0), &key(id), "true").pop(), rng.random_range(0..40)) {
                (_, 0) => Change::Reset,
                (_, 6) => Change::invalidate(&schema(&name), Some(&key(id))),
                (None, _) => Change::Remove(key(id)),
                (Some(row), unknown @ 1..6) => {
                    let known = (0..)
                        .zip(row.values())
                        .map(|(at, it)| if at == unknown { ValueRef::Null } else { it });
                    Change::Partial { row: known.collect(), unknown: [unknown][..].into() }
                }
                (Some(row), _) => Change::Put(row),
            };
        (name, change)
    }
}
