//! Loads the rows of a kept result's footprint.

use rowhouse_types::selection::{Comparison, Condition, Page, Scalar, SelectionLoad, Test};
use rowhouse_types::{Key, Result, Row, RowBuilder, Schema, error};
use tokio_postgres::types::ToSql;

use super::connection::{Connection, failure};
use super::dialect::Types;
use super::rows::{cell, push_cell, read, text};
use crate::statement::{Dialect, join, quote};

/// Writes the statement, and gathers its parameters.
struct Writer<'a> {
    dialect: &'a Types,
    schema: &'a Schema,
    parameters: Vec<Box<dyn ToSql + Send + Sync>>,
}

pub(super) async fn load(connection: &mut Connection, load: &SelectionLoad) -> Result<Vec<Row>> {
    let (dialect, schema) = (connection.dialect(&load.schema).await?, &*load.schema);
    let mut writer = Writer { dialect, schema, parameters: Vec::new() };
    let (sql, parameters) = (writer.select(load), writer.parameters);
    let parameters: Vec<_> = parameters.iter().map(|it| &**it as &(dyn ToSql + Sync)).collect();
    let statement = connection.prepare(&sql).await?;
    let query = async { connection.client.query(&statement, &parameters).await.map_err(failure) };
    let found = if load.source.is_some() {
        query.await?
    } else {
        // With no equality to go by, the best plan depends on the values.
        let begin = connection.script("begin; set local plan_cache_mode = force_custom_plan");
        let (begun, found, ended) = tokio::join!(biased; begin, query, connection.script("commit"));
        begun.and(found).and_then(|found| ended.map(|()| found))?
    };

    let widen = |cells: &tokio_postgres::Row| {
        let mut row = RowBuilder::default();
        for (index, column) in (0..).zip(&schema.columns) {
            let place = load.columns.iter().position(|wanted| *wanted == index);
            push_cell(&mut row, column, place.map_or(Ok(None), |place| read(cells, place))?)
                .ok_or_else(|| error!(Invalid, "the columns of {} have changed", schema.name))?;
        }
        Ok(row.into_row())
    };
    found.iter().map(widen).collect()
}

impl Writer<'_> {
    fn select(&mut self, load: &SelectionLoad) -> String {
        let table = self.dialect.relation(self.schema);
        let condition = self.condition(&load.condition);
        let rows = match (&load.source, &load.page) {
            (None, None) => format!("{table} where {condition}"),
            (Some((test, values)), None) => {
                format!("{table} where {} and {condition}", self.test(test, values))
            }
            (None, Some(page)) => {
                format!("(select * from {table} where {condition} {}) t", self.page(page))
            }
            (Some((test, values)), Some(page)) => format!(
                "pg_catalog.unnest({}) k(v), \
                 lateral (select * from {table} where {} operator(pg_catalog.=) k.v and {condition} {}) t",
                self.array(test.scalar, values),
                self.column(test.column),
                self.page(page)
            ),
        };
        let cells = join(load.columns.iter().map(|&index| cell(&self.column(index))), ", ");
        format!("select {cells} from {rows} limit {}", load.rows_max)
    }

    fn page(&self, page: &Page) -> String {
        let keys = page.order.iter().map(|key| {
            let direction = if key.is_descending { "desc" } else { "asc" };
            let nulls = if key.has_nulls_first { "first" } else { "last" };
            format!("{} {direction} nulls {nulls}", self.column(key.column))
        });
        format!("order by {} fetch first {} rows with ties", join(keys, ", "), page.rows)
    }

    fn condition(&mut self, condition: &Condition) -> String {
        let mut list = |parts: &[Condition], between, empty: &str| match parts {
            [] => empty.to_owned(),
            _ => format!("({})", join(parts.iter().map(|it| self.condition(it)), between)),
        };
        match condition {
            Condition::All(parts) => list(parts, " and ", "true"),
            Condition::Any(parts) => list(parts, " or ", "false"),
            Condition::IsNull(column) => format!("{} is null", self.column(*column)),
            Condition::IsNotNull(column) => format!("{} is not null", self.column(*column)),
            Condition::Passes(test, values) => self.test(test, values),
        }
    }

    fn test(&mut self, test: &Test, values: &Key) -> String {
        let apply = |sql: String, applies: bool| match test.case.filter(|_| applies) {
            Some(case) => format!("pg_catalog.{}({sql})", case.name()),
            None => sql,
        };
        let left = apply(self.column(test.column), true);
        let operator = format!("operator(pg_catalog.{})", test.comparison.symbol());
        if values.values().count() > 1 && !test.is_case_of_both && test.scalar != Scalar::Label {
            return format!("{left} {operator} any ({})", self.array(test.scalar, values));
        }
        let mut each = vec!["false".to_owned()];
        for value in values.values() {
            // The planner uses a partial index only if it can see that the index's condition holds.
            if test.scalar == Scalar::Bool && test.comparison == Comparison::Equal {
                each.push(format!("{left} {operator} {value}"));
                continue;
            }
            self.parameters.push(Box::new(text(value)));
            let given = format!("${}::pg_catalog.text", self.parameters.len());
            let right = match test.scalar {
                Scalar::Label => self.dialect.read(&given, self.schema.column(test.column)),
                scalar => format!("{given}::{}", type_name(scalar)),
            };
            each.push(format!("{left} {operator} {}", apply(right, test.is_case_of_both)));
        }
        format!("({})", each.join(" or "))
    }

    fn array(&mut self, scalar: Scalar, values: &Key) -> String {
        self.parameters.push(Box::new(values.values().map(text).collect::<Vec<_>>()));
        format!("${}::pg_catalog.text[]::{}[]", self.parameters.len(), type_name(scalar))
    }

    fn column(&self, index: u16) -> String {
        format!("t.{}", quote(&self.schema.column(index).name))
    }
}

fn type_name(scalar: Scalar) -> &'static str {
    match scalar {
        Scalar::Bool => "pg_catalog.bool",
        Scalar::Int => "pg_catalog.int8",
        Scalar::Numeric => "pg_catalog.numeric",
        Scalar::Text | Scalar::Label => "pg_catalog.text",
        Scalar::Uuid => "pg_catalog.uuid",
        Scalar::Date => "pg_catalog.date",
        Scalar::Timestamp => "pg_catalog.timestamp",
        Scalar::TimestampTz => "pg_catalog.timestamptz",
    }
}
