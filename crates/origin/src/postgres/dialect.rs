//! How statements about users' tables name types and operators.
//!
//! They run under the role's own search path, which triggers and policies may need. Any role may
//! have put a function, an operator or a cast there, so these statements leave nothing to be found.

use std::collections::{HashMap, HashSet};
use std::sync::LazyLock;

use rowhouse_types::{Column, Kind, Result, TableName, error};
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use super::connection::failure;
use crate::statement::{Dialect, quote};

/// One connection remembers this many of the users' types.
const TYPES_MAX: usize = 4096;

/// The first oid that PostgreSQL's own source does not assign.
const FIXED_OIDS: u32 = 10_000;

/// SQL's own names for types, which no search path can change. Each may have `[]` after it.
const KEYWORDS: [&str; 12] = [
    "bigint",
    "bit varying",
    "boolean",
    "character varying",
    "double precision",
    "integer",
    "real",
    "smallint",
    "time with time zone",
    "time without time zone",
    "timestamp with time zone",
    "timestamp without time zone",
];

/// For the type named in `$1`, or else in `$2`: its qualified name, and the schema of its equality.
/// Only a base type has one of its own, and only one that its owner made is believed.
const FIND_TYPE: &str = "
    select pg_catalog.format('%I.%I', n.nspname, t.typname),
        (select pg_catalog.quote_ident(s.nspname)
         from pg_catalog.pg_operator o
         join pg_catalog.pg_namespace s on s.oid operator(pg_catalog.=) o.oprnamespace
         where (o.oprname, o.oprleft, o.oprright, o.oprowner, t.typtype, t.typelem)
             operator(pg_catalog.=) ('=', t.oid, t.oid, t.typowner, 'b', '0')
         order by o.oid limit 1)
    from pg_catalog.pg_type t
    join pg_catalog.pg_namespace n on n.oid operator(pg_catalog.=) t.typnamespace
    where t.oid operator(pg_catalog.=)
        coalesce(pg_catalog.to_regtype($1), pg_catalog.to_regtype($2))::pg_catalog.oid";

/// The users' types that one connection has met, by [`Column::type_name`].
#[derive(Debug, Default)]
pub(super) struct Types(HashMap<String, UserType>);

#[derive(Debug)]
struct UserType {
    qualified: String,
    /// The schema of its comparison operators, if that is not `pg_catalog`.
    operators: Option<String>,
}

impl Types {
    /// Looks up those of the columns' types that are not built in, unless they are known.
    pub async fn learn(&mut self, client: &Client, columns: &[Column]) -> Result<()> {
        if self.0.len() >= TYPES_MAX {
            self.0.clear();
        }
        for name in columns.iter().map(|column| &column.type_name) {
            if self.0.contains_key(name) || is_built_in(name) {
                continue;
            }
            let preferred =
                if is_qualified(name) { name.clone() } else { format!("public.{name}") };
            let found = client
                .query_typed(FIND_TYPE, &[(&preferred, Type::TEXT), (name, Type::TEXT)])
                .await;
            let found = found.map_err(failure)?.pop();
            let found = found.ok_or_else(|| error!(Invalid, "the type {name} no longer exists"))?;
            self.0.insert(
                name.clone(),
                UserType { qualified: found.get(0), operators: found.get(1) },
            );
        }
        Ok(())
    }

    /// Reads an expression of type `text` as a value for a column.
    pub fn read(&self, text: &str, column: &Column) -> String {
        match self.0.get(&column.type_name) {
            // A cast would prefer a function that the type's owner has named to the type's own input.
            Some(UserType { qualified, .. }) => format!(
                "(select v from pg_catalog.json_to_record(pg_catalog.json_build_object('v', {text})) \
                 r(v {qualified}))"
            ),
            None => format!("{text}::{}", self.name(column)),
        }
    }

    /// Integers are read as the widest type, so that a key out of its column's range is just absent.
    fn name(&self, column: &Column) -> String {
        let name = if column.kind == Kind::Int { "bigint" } else { &column.type_name };
        match self.0.get(name) {
            Some(user_type) => user_type.qualified.clone(),
            None if KEYWORDS.contains(&name.trim_end_matches("[]")) => name.to_owned(),
            None => format!("pg_catalog.{name}"),
        }
    }
}

impl Dialect for Types {
    const OVERRIDING: &'static str = "overriding system value ";

    fn table(&self, name: &TableName) -> String {
        table(name)
    }

    fn parameter(&self, number: usize, column: &Column) -> String {
        self.read(&format!("${number}::pg_catalog.text"), column)
    }

    fn placeholder(&self, number: usize, column: &Column) -> String {
        format!("${number}::pg_catalog.text::{}", self.name(column))
    }

    fn operator(&self, symbol: &str, column: &Column) -> String {
        let schema = self.0.get(&column.type_name).and_then(|found| found.operators.as_deref());
        format!("operator({}.{symbol})", schema.unwrap_or("pg_catalog"))
    }
}

pub(super) fn table(name: &TableName) -> String {
    let (namespace, name) = name.parts();
    format!("{}.{}", quote(&namespace), quote(&name))
}

/// A type's name as a [`Column`] has it, given what `format_type` says under the pinned search path.
/// The schema `public` is left out, unless the rest would then name a built-in type.
pub(super) fn type_name(formatted: &str) -> &str {
    formatted.strip_prefix("public.").filter(|rest| !is_built_in(rest)).unwrap_or(formatted)
}

fn is_built_in(name: &str) -> bool {
    static NAMES: LazyLock<HashSet<String>> = LazyLock::new(|| {
        let fixed = (0..FIXED_OIDS).filter_map(Type::from_oid).map(|it| it.name().to_owned());
        fixed.chain(KEYWORDS.map(str::to_owned)).collect()
    });
    match name.trim_end_matches("[]") {
        // These are keywords too, and only the quotes keep a length from being implied.
        "\"bit\"" | "\"char\"" => true,
        name => NAMES.contains(name),
    }
}

/// Whether there is a dot outside the quotes.
fn is_qualified(name: &str) -> bool {
    name.split('"').step_by(2).any(|unquoted| unquoted.contains('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_users_type_is_never_named_like_a_built_in_one() {
        let names = ["public.mood[]", "public.text", "public.\"char\"[]", "app.mood", "text"];
        assert_eq!(
            names.map(type_name),
            ["mood[]", "public.text", "public.\"char\"[]", "app.mood", "text"]
        );
        assert!(is_qualified("\"a.b\".c") && !is_qualified("\"a\"\".b\""));
    }
}
