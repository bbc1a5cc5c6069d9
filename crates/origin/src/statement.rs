//! The SQL that both origins share. Names are quoted and values are parameters; only what a
//! config declares is taken as SQL.

use rowhouse_types::{
    Column, Declared, DeclaredRows, Loading, Result, Schema, TableName, Value, error,
};

use crate::{Action, Write};

pub(crate) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub(crate) fn join(parts: impl IntoIterator<Item = String>, between: &str) -> String {
    parts.into_iter().collect::<Vec<_>>().join(between)
}

/// What differs between the origins' SQL, and the statements that are made of it.
pub(crate) trait Dialect {
    /// What goes before `values` so that an identity column can be given.
    const OVERRIDING: &'static str = "";

    /// The table, quoted.
    fn table(&self, name: &TableName) -> String;

    /// The parameter with this number, as a value for this column.
    fn parameter(&self, number: usize, column: &Column) -> String;

    /// The same in a user's statement, which may have it where a subquery cannot stand.
    fn placeholder(&self, number: usize, column: &Column) -> String {
        self.parameter(number, column)
    }

    /// A comparison operator for this column's values.
    fn operator(&self, symbol: &str, _column: &Column) -> String {
        symbol.to_owned()
    }

    /// What to select a table's rows from, as `t`.
    fn relation(&self, schema: &Schema) -> String {
        match &schema.loading {
            Loading::Declared(declared) => format!("({}) t", self.select(declared)),
            _ => format!("{} t", self.table(&schema.name)),
        }
    }

    /// A declared loader's rows. The user's SQL gets a line of its own, in case it ends in a comment.
    fn select(&self, declared: &Declared) -> String {
        match &declared.rows {
            DeclaredRows::Query(select) => format!("{select}\n"),
            DeclaredRows::Table { from, columns, filter } => {
                let named = join(columns.iter().map(|column| quote(column)), ", ");
                let columns = if named.is_empty() { "*" } else { &named };
                format!(
                    "select {columns} from {} where {}\n",
                    self.table(from),
                    filter.as_deref().unwrap_or("true")
                )
            }
        }
    }

    /// The next page of the distinct values of `columns`, each spelled by `cell`. With `is_first`
    /// it has no parameters, and otherwise the last values of the page before.
    fn keys(
        &self,
        schema: &Schema,
        columns: &[u16],
        is_first: bool,
        limit: usize,
        cell: fn(&str) -> String,
    ) -> String {
        let names =
            || columns.iter().map(|&index| format!("t.{}", quote(&schema.column(index).name)));
        let list = join(names(), ", ");
        let mut conditions: Vec<_> = names().map(|name| format!("{name} is not null")).collect();
        if !is_first {
            conditions.push(self.follows(columns.iter().map(|&at| schema.column(at)).collect()));
        }
        format!(
            "select {} from {} where {} group by {list} order by {list} limit {limit}",
            join(names().map(|name| cell(&name)), ", "),
            self.relation(schema),
            conditions.join(" and "),
        )
    }

    /// The condition that these columns of `t` sort after the parameters.
    fn follows(&self, columns: Vec<&Column>) -> String {
        let name = |at: usize| format!("t.{}", quote(&columns[at].name));
        let last = |at: usize| self.parameter(at + 1, columns[at]);
        let (all, greater) = (|| 0..columns.len(), self.operator(">", columns[0]));
        if columns.iter().all(|column| self.operator(">", column) == greater) {
            let (names, last) = (join(all().map(name), ", "), join(all().map(last), ", "));
            return format!("({names}) {greater} ({last})");
        }
        // Rows are compared by one operator. The first term lets an index be used all the same.
        let is = |symbol, at| {
            format!("{} {} {}", name(at), self.operator(symbol, columns[at]), last(at))
        };
        let differs_at = |at| join((0..at).map(|tied| is("=", tied)).chain([is(">", at)]), " and ");
        format!("{} and ({})", is(">=", 0), join(all().map(differs_at), " or "))
    }

    /// The statement for a write, and its parameters.
    fn write(&self, write: &Write) -> Result<(String, Vec<Value>)> {
        let Loading::Declared(declared) = &write.schema.loading else {
            return Ok((self.plain_write(write, &write.schema.name, None), write.values.clone()));
        };
        let (key, custom) = match write.action {
            Action::Remove => ("delete", &declared.delete),
            _ => ("store", &declared.store),
        };
        match (custom, &declared.rows) {
            (Some(sql), _) => self.bind(sql, write),
            (None, DeclaredRows::Table { from, filter, .. }) => {
                Ok((self.plain_write(write, from, filter.as_deref()), write.values.clone()))
            }
            (None, DeclaredRows::Query(_)) => Err(error!(
                Invalid,
                "the loader of {} has no `{key}` statement; give it one in the config",
                write.schema.name
            )),
        }
    }

    fn plain_write(&self, write: &Write, table: &TableName, filter: Option<&str>) -> String {
        let (schema, table) = (&*write.schema, self.table(table));
        let name = |index: u16| quote(&schema.column(index).name);
        let given = || {
            let parameter = |(at, &index)| (index, self.parameter(at + 1, schema.column(index)));
            write.columns.iter().enumerate().map(parameter)
        };
        let assign = |(index, parameter): (u16, String)| format!("{} = {parameter}", name(index));
        let equals = |(index, parameter): (u16, String)| {
            format!("{} {} {parameter}", name(index), self.operator("=", schema.column(index)))
        };
        let in_key = |(index, _): &(u16, String)| schema.key.contains(index);
        let filter = filter.map(|filter| format!("({filter}\n)"));
        let insert = || match write.columns.is_empty() {
            true => format!("insert into {table} default values"),
            false => format!(
                "insert into {table} ({}) {}values ({})",
                join(given().map(|(index, _)| name(index)), ", "),
                Self::OVERRIDING,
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
                join(given().filter(|column| !in_key(column)).map(assign), ", "),
                join(given().filter(in_key).map(equals).chain(filter), " and "),
            ),
            Action::Remove => {
                format!(
                    "delete from {table} where {}",
                    join(given().map(equals).chain(filter), " and ")
                )
            }
        }
    }

    /// Makes a parameter of each `:column` in a user's statement.
    fn bind(&self, sql: &str, write: &Write) -> Result<(String, Vec<Value>)> {
        let (mut bound, mut values) = (String::new(), Vec::new());
        for piece in pieces(sql) {
            let Some(name) = placeholder(piece) else {
                bound.push_str(piece);
                continue;
            };
            let index = write.schema.index_of(name)?;
            let given = write.columns.iter().position(|given| *given == index);
            values.push(given.map_or(Value::Null, |at| write.values[at].clone()));
            bound.push_str(&format!(
                "({})",
                self.placeholder(values.len(), write.schema.column(index))
            ));
        }
        Ok((bound, values))
    }
}

/// The columns that a user's statement names as `:column`.
pub fn placeholders(sql: &str) -> impl Iterator<Item = &str> {
    pieces(sql).filter_map(placeholder)
}

fn placeholder(piece: &str) -> Option<&str> {
    piece.strip_prefix(':').filter(|name| name.starts_with(|c: char| c.is_alphabetic() || c == '_'))
}

/// Cuts SQL so that each string, quoted name, comment, cast sign and placeholder is one piece.
fn pieces(mut sql: &str) -> impl Iterator<Item = &str> {
    const SPANS: [(&str, &str); 6] =
        [("'", "'"), ("\"", "\""), ("--", "\n"), ("/*", "*/"), ("$$", "$$"), ("::", "")];
    std::iter::from_fn(move || {
        let first = sql.chars().next()?;
        let end = match SPANS.iter().find(|(open, _)| sql.starts_with(open)) {
            Some((open, close)) => {
                sql[open.len()..].find(close).map(|at| open.len() + at + close.len())
            }
            None if first == ':' => {
                sql[1..].find(|c: char| !c.is_alphanumeric() && c != '_').map(|at| at + 1)
            }
            None => Some(first.len_utf8()),
        };
        let piece;
        (piece, sql) = sql.split_at(end.unwrap_or(sql.len()));
        Some(piece)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colon_in_a_string_a_comment_or_a_cast_is_no_placeholder() {
        let sql = "update \":a\" set b = :b::text || 'it''s :c', x = y[1:2] /* :d */ -- :e\n where é = :é";
        assert_eq!(placeholders(sql).collect::<Vec<_>>(), ["b", "é"]);
        assert_eq!(pieces(sql).collect::<String>(), sql);
    }
}
