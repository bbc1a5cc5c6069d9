//! The simulated origin's tables: `(id, shelf)`, with or without a third column, `stamp`.

use std::collections::BTreeMap;
use std::sync::Arc;

use rowhouse_history::{Cells, Edits, RowId, VIEW, VIEW_ROW};
use rowhouse_origin::Lookup;
use rowhouse_types::objects::{Table, TableColumn};
use rowhouse_types::resolution::{Attribute, DEFINITIONS, Relation};
use rowhouse_types::selection::{Condition, SelectionLoad, Test};
use rowhouse_types::{Change, Column, Equality, Key, Kind, Result, Row, Schema, TableName, Value};

/// PostgreSQL's ids for the type of every column, and for the first table that a user makes.
pub const BIGINT_OID: u32 = 20;
const FIRST_TABLE_OID: u32 = 16_384;

#[derive(Clone, Default)]
pub struct Tables {
    /// Each table's schema and fingerprint, in the order in which they were made.
    definitions: Vec<(Arc<Schema>, u64)>,
    rows: BTreeMap<RowId, Cells>,
    /// How often the view has been defined anew, which serves as the fingerprint of the definitions.
    pub view_version: u64,
}

impl Tables {
    pub fn create(&mut self, name: &str, columns: usize) {
        self.definitions.push((schema(name, columns), 0));
    }

    pub fn index_of(&self, name: &TableName) -> Result<usize> {
        let index = self.definitions.iter().position(|(schema, _)| schema.name == *name);
        let view = (name.parts().1 == VIEW).then_some(VIEW_ROW.table);
        index.or(view).ok_or_else(|| name.unknown(None))
    }

    /// A table's schema and fingerprint.
    pub fn definition(&self, name: &TableName) -> Result<(Arc<Schema>, u64)> {
        if name.as_str() == DEFINITIONS {
            let schema = Schema::new(name.clone(), vec![column("none")], &[0]);
            return Ok((schema.into(), self.view_version));
        }
        Ok(self.definitions[self.index_of(name)?].clone())
    }

    /// A table or the view, as name resolution finds it. Any role may read all of it.
    pub fn relation(&self, table: usize) -> Relation {
        let is_view = table == VIEW_ROW.table;
        let schema = if is_view { schema(VIEW, 3) } else { self.definitions[table].0.clone() };
        let attribute = |(number, column): (i16, &Column)| Attribute {
            name: column.name.clone(),
            number,
            type_oid: BIGINT_OID,
            type_name: column.type_name.clone(),
            is_readable: true,
            ..Default::default()
        };
        Relation {
            name: schema.name.clone(),
            oid: FIRST_TABLE_OID + table as u32,
            obstacle: is_view.then(|| "is a view".to_owned()),
            is_view,
            is_streamable: !is_view,
            runs_user_code: false,
            columns: (1..).zip(&schema.columns).map(attribute).collect(),
        }
    }

    /// The table with this oid, as a query's tree needs it.
    pub fn object(&self, oid: u32) -> Table {
        let Relation { name, columns, .. } = self.relation((oid - FIRST_TABLE_OID) as usize);
        let column =
            |it: Attribute| (it.number, TableColumn { name: it.name, ..TableColumn::default() });
        Table {
            name,
            obstacle: None,
            rows: Some(4.0),
            columns: columns.into_iter().map(column).collect(),
        }
    }

    /// Gives a table a new fingerprint, and returns it.
    pub fn alter(&mut self, table: usize) -> u64 {
        self.definitions[table].1 += 1;
        self.definitions[table].1
    }

    /// Gives the view a new version, and returns it.
    pub fn redefine_view(&mut self) -> u64 {
        self.view_version += 1;
        self.view_version
    }

    /// Differs once any table has been altered, or the view redefined.
    pub fn sign(&self) -> String {
        let fingerprints = self.definitions.iter().map(|(_, fingerprint)| fingerprint);
        (fingerprints.sum::<u64>() + self.view_version).to_string()
    }

    pub fn get(&self, row: RowId) -> Option<Cells> {
        self.rows.get(&row).copied()
    }

    pub fn apply(&mut self, edits: &Edits) {
        apply(&mut self.rows, edits);
    }

    /// A table's rows, as a transaction with these edits sees them.
    pub fn rows(&self, table: usize, edits: &Edits) -> BTreeMap<RowId, Cells> {
        let mut rows = self.rows.clone();
        apply(&mut rows, edits);
        rows.retain(|row, _| row.table == table);
        rows
    }

    pub fn load(&self, lookup: &Lookup, edits: &Edits) -> Result<Vec<Vec<Row>>> {
        let Lookup { schema, columns, keys } = lookup;
        let rows = self.rows(self.index_of(&schema.name)?, edits).into_iter();
        let rows = rows.map(|(row, cells)| self.encode(row, cells));
        let rows: Vec<_> = rows.map(|row| (schema.key_in(columns, &row), row)).collect();
        let set = |key: &Key| {
            rows.iter().filter(|(of, _)| of == key).map(|(_, row)| row.clone()).collect()
        };
        Ok(keys.iter().map(set).collect())
    }

    /// The workload has no pages, and its conditions are all comparisons.
    pub fn load_selections(&self, load: &SelectionLoad) -> Result<Vec<Row>> {
        fn passes(test: &Test, values: &Key, row: &Row) -> bool {
            let own = row.value(test.column.into()).as_int();
            values
                .values()
                .any(|value| super::select::compare(own, test.comparison.symbol(), value.as_int()))
        }
        fn meets(condition: &Condition, row: &Row) -> bool {
            match condition {
                Condition::All(parts) => parts.iter().all(|part| meets(part, row)),
                Condition::Passes(test, values) => passes(test, values, row),
                other => panic!("no simulated client's query has {other:?}"),
            }
        }
        let rows = self.rows(self.index_of(&load.schema.name)?, &Edits::new()).into_iter();
        let is_wanted = |row: &Row| {
            meets(&load.condition, row)
                && load.source.iter().all(|(test, values)| passes(test, values, row))
        };
        Ok(rows
            .map(|(row, cells)| self.encode(row, cells))
            .filter(is_wanted)
            .take(load.rows_max)
            .collect())
    }

    /// One row of a table, beside each of another's on the same shelf, or else beside NULLs.
    pub fn join(&self, left: &TableName, id: i64, right: &TableName) -> Result<Vec<Row>> {
        let (row, right) = (RowId { table: self.index_of(left)?, id }, self.index_of(right)?);
        let Some(cells) = self.get(row) else { return Ok(Vec::new()) };
        let partners =
            self.rows(right, &Edits::new()).into_iter().filter(|(_, it)| it.shelf == cells.shelf);
        let mut partners: Vec<_> = partners.map(|(row, cells)| self.encode(row, cells)).collect();
        partners.extend(
            partners.is_empty().then(|| Row::from_iter([Value::Null, Value::Null, Value::Null])),
        );
        let own = self.encode(row, cells);
        Ok(partners.iter().map(|partner| own.values().chain(partner.values()).collect()).collect())
    }

    /// How the stream reports an edit that is about to be applied. Now and then it leaves out a
    /// value that has not changed, as PostgreSQL does with a large one.
    pub fn change(&self, row: RowId, cells: Option<Cells>) -> (TableName, Change) {
        let (schema, _) = &self.definitions[row.table];
        let has_stayed = |cells: Cells| self.get(row).is_some_and(|old| old.shelf == cells.shelf);
        let change = match cells {
            None => Change::Remove(schema.key_of(&Row::from_iter([Value::Int(row.id)]))),
            Some(cells)
                if has_stayed(cells) && schema.columns.len() > 2 && rand::random_ratio(1, 4) =>
            {
                let known = [Value::Int(row.id), Value::Null, Value::Int(cells.stamp)];
                Change::partial(schema, Row::from_iter(known), [1][..].into())
            }
            Some(cells) => Change::Put(self.encode(row, cells)),
        };
        (schema.name.clone(), change)
    }

    fn encode(&self, row: RowId, Cells { shelf, stamp }: Cells) -> Row {
        let columns = self.definitions[row.table].0.columns.len();
        [row.id, shelf, stamp].into_iter().take(columns).map(Value::Int).collect()
    }
}

fn schema(name: &str, columns: usize) -> Arc<Schema> {
    let columns = ["id", "shelf", "stamp"].into_iter().take(columns).map(column).collect();
    Schema::new(TableName::new("public", name), columns, &[0]).into()
}

fn column(name: &str) -> Column {
    Column::new(name, Kind::Int, Equality::Exact, "bigint")
}

fn apply(rows: &mut BTreeMap<RowId, Cells>, edits: &Edits) {
    for (row, cells) in edits {
        match cells {
            Some(cells) => rows.insert(*row, *cells),
            None => rows.remove(row),
        };
    }
}
