//! The SQL for a write, which both origins share. Names are quoted and values are parameters.

use rowhouse_proto::{Column, Schema};

use crate::{Action, Write};

/// What differs between the origins' SQL.
pub(crate) struct Dialect {
    /// The table, quoted.
    pub table: fn(&Schema) -> String,
    /// The parameter with this number, as a value for this column.
    pub parameter: fn(usize, &Column) -> String,
    /// What goes before `values` so that an identity column can be given.
    pub overriding: &'static str,
}

pub(crate) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub(crate) fn join(parts: impl IntoIterator<Item = String>, between: &str) -> String {
    parts.into_iter().collect::<Vec<_>>().join(between)
}

/// A statement whose parameters are `write.values`.
pub(crate) fn write(write: &Write, dialect: &Dialect) -> String {
    let schema = &*write.schema;
    let table = (dialect.table)(schema);
    let name = |index: u16| quote(&schema.column(index).name);
    let given = || {
        let parameter = |(at, &index)| (index, (dialect.parameter)(at + 1, schema.column(index)));
        write.columns.iter().enumerate().map(parameter)
    };
    let equals = |(index, parameter): (u16, String)| format!("{} = {parameter}", name(index));
    let in_key = |(index, _): &(u16, String)| schema.key.contains(index);
    let insert = || match write.columns.is_empty() {
        true => format!("insert into {table} default values"),
        false => format!(
            "insert into {table} ({}) {}values ({})",
            join(given().map(|(index, _)| name(index)), ", "),
            dialect.overriding,
            join(given().map(|(_, parameter)| parameter), ", "),
        ),
    };

    match write.action {
        Action::Insert => insert(),
        Action::Put => {
            // `excluded` holds the defaults of the columns that are left out.
            let replaced = (0..schema.columns.len() as u16).filter(|index| {
                let column = schema.column(*index);
                !schema.key.contains(index) && !column.generated && !column.insert_only
            });
            let sets = join(replaced.map(|i| format!("{0} = excluded.{0}", name(i))), ", ");
            let key = join(schema.key.iter().map(|&index| name(index)), ", ");
            let action = if sets.is_empty() { "nothing" } else { "update set " };
            format!("{} on conflict ({key}) do {action}{sets}", insert())
        }
        Action::Update => format!(
            "update {table} set {} where {}",
            join(given().filter(|column| !in_key(column)).map(equals), ", "),
            join(given().filter(in_key).map(equals), " and "),
        ),
        Action::Remove => {
            format!("delete from {table} where {}", join(given().map(equals), " and "))
        }
    }
}
