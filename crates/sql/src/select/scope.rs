//! What names mean in a query's `FROM`, and which conditions its joins come to.

use std::fmt;
use std::sync::Arc;

use rowhouse_types::resolution::Relation;
use rowhouse_types::{Dialect, Equality, Kind, Schema, TableName};
use serde::{Deserialize, Serialize};

use super::Unsure;
use super::expression::{EQUAL, Expr, Name, Op};
use super::syntax::{Item, Rule, Side};
use crate::types::Type;

pub(super) const NO_COLUMN: Unsure = "it uses a name that is not a column";

/// Why a shape has no plan.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Unplanned {
    /// The reason, without the name that caused it.
    pub reason: Unsure,
    name: Option<String>,
}

/// A column of one of a query's tables, and what is known of how it compares.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Place {
    pub table: usize,
    pub column: u16,
    pub of: Type,
    pub kind: Kind,
    pub collation: u32,
    pub has_equality: bool,
    pub has_order: bool,
}

/// The tables of a `FROM` that have been read so far, in which column names are looked up.
pub(super) struct Scope<'a> {
    dialect: Dialect,
    schemas: &'a [Arc<Schema>],
    /// What PostgreSQL says of the tables. It is empty unless the query came to the SQL port.
    relations: &'a [&'a Relation],
    aliases: Vec<&'a str>,
    /// The columns that `*` and bare names stand for.
    visible: Vec<Place>,
    pub conditions: Vec<Expr<Place>>,
    pub outer: Vec<(usize, Vec<Expr<Place>>)>,
}

impl<'a> Scope<'a> {
    pub fn new(
        from: &'a [Item],
        schemas: &'a [Arc<Schema>],
        relations: &'a [&'a Relation],
        dialect: Dialect,
    ) -> Result<Self, Unplanned> {
        let (aliases, visible, conditions, outer) = Default::default();
        let mut scope = Self { dialect, schemas, relations, aliases, visible, conditions, outer };
        // A join sees only the tables since the last comma.
        let (mut earlier, mut first) = (Vec::new(), 0);
        for (table, item) in from.iter().enumerate() {
            if scope.aliases.contains(&&*item.alias) {
                return Err(Unplanned::of("it has two tables of one name", &item.alias));
            }
            scope.aliases.push(&item.alias);
            match &item.join {
                Some((side, rule)) => scope.join(first, *side, rule)?,
                None => {
                    let own = scope.columns_of(table);
                    earlier.extend(std::mem::replace(&mut scope.visible, own));
                    first = table;
                }
            }
        }
        scope.visible.splice(..0, earlier);
        Ok(scope)
    }

    pub fn resolve(&self, expression: &Expr<Name>) -> Result<Expr<Place>, Unplanned> {
        expression.map(&|name| self.place(name))
    }

    /// What `*` or `table.*` stands for.
    pub fn star(&self, table: Option<&str>) -> Result<Vec<Place>, Unplanned> {
        let Some(alias) = table else { return Ok(self.visible.clone()) };
        let table = self.aliases.iter().position(|known| *known == alias);
        table
            .map(|table| self.columns_of(table))
            .ok_or(Unplanned::of("it names a table that is not in its FROM", alias))
    }

    pub fn name_of(&self, place: Place) -> &'a str {
        &self.schemas[place.table].column(place.column).name
    }

    pub fn place(&self, name: &Name) -> Result<Place, Unplanned> {
        let place = self.only(&self.star(name.table.as_deref())?, &name.column)?;
        match name.schema.as_ref().zip(name.table.as_ref()) {
            Some((schema, table))
                if TableName::new(schema, table) != self.schemas[place.table].name =>
            {
                Err(Unplanned::of("it names a table that is not in its FROM", schema))
            }
            _ => Ok(place),
        }
    }

    /// Makes an inner join of each outer one whose missing rows a condition would reject anyway.
    pub fn tighten(&mut self) {
        while let Some(needless) = self.outer.iter().position(|(table, _)| {
            self.conditions.iter().flat_map(Expr::compared).any(|place| place.table == *table)
        }) {
            self.conditions.extend(self.outer.remove(needless).1);
        }
    }

    /// Joins the last table to those from `first` on.
    fn join(&mut self, first: usize, side: Side, rule: &Rule) -> Result<(), Unplanned> {
        let (table, is_sqlite) = (self.aliases.len() - 1, self.dialect == Dialect::Sqlite);
        let (mut left, mut right) = (std::mem::take(&mut self.visible), self.columns_of(table));
        let shared: Vec<&str> = match rule {
            Rule::On(_) => Vec::new(),
            Rule::Using(names) => names.iter().map(String::as_str).collect(),
            Rule::Natural => {
                let names = left.iter().map(|place| self.name_of(*place));
                names.filter(|name| self.schemas[table].index_of(name).is_ok()).collect()
            }
        };
        // In SQLite a comma is a join like any other, and merged columns stay where they are.
        let is_plain =
            matches!(rule, Rule::On(_)) || matches!(rule, Rule::Using(it) if it.is_empty());
        let is_odd = is_sqlite
            && (first > 0 && side == Side::Right
                || !is_plain && (first > 0 || side == Side::Right));
        if is_odd || side == Side::Right && table != first + 1 {
            return Err("it has a kind of join that is not evaluated".into());
        }
        let mut conditions = Vec::new();
        for name in shared {
            let both = [self.only(&left, name)?, self.only(&right, name)?];
            right.retain(|place| *place != both[1]);
            if !is_sqlite {
                left.retain(|place| *place != both[0]);
                self.visible.push(both[usize::from(side == Side::Right)]);
            }
            // Which side's spelling and collation it takes can depend on their lengths.
            let is_in_doubt = matches!(both[0].of, Type::Numeric | Type::Padded)
                || both[0].collation != both[1].collation;
            if both[0].of != both[1].of || is_in_doubt {
                return Err(Unplanned::of(
                    "it merges columns that may differ in type, which ON would not",
                    name,
                ));
            }
            conditions.push(Expr::Call(Op::Compare(EQUAL), both.map(Expr::Column).into()));
        }
        self.visible.extend(left.into_iter().chain(right));
        if let Rule::On(condition) = rule {
            let within = |name: &Name| match self.place(name)? {
                place if place.table < first => {
                    Err(Unplanned::of("its ON reaches past a comma", &name.column))
                }
                place => Ok(place),
            };
            conditions = condition.map(&within)?.conjuncts();
        }
        match side {
            Side::Neither => self.conditions.extend(conditions),
            Side::Left => self.outer.push((table, conditions)),
            Side::Right => self.outer.push((first, conditions)),
        }
        Ok(())
    }

    fn only(&self, places: &[Place], name: &str) -> Result<Place, Unplanned> {
        let mut found = places.iter().filter(|place| self.name_of(**place) == name);
        let is_readable = |place: &Place| {
            let relation = self.relations.get(place.table);
            relation.is_none_or(|it| it.columns[usize::from(place.column)].is_readable)
        };
        match (found.next(), found.next()) {
            (Some(place), None) if is_readable(place) => Ok(*place),
            (Some(_), None) => Err(Unplanned::of("the role may not read one of its columns", name)),
            (Some(_), Some(_)) => Err(Unplanned::of("it uses a name that two columns have", name)),
            (None, _) => Err(Unplanned::of(NO_COLUMN, name)),
        }
    }

    fn columns_of(&self, table: usize) -> Vec<Place> {
        let place = |(index, column): (u16, &rowhouse_types::Column)| {
            let of = match (self.dialect, self.relations.get(table)) {
                (Dialect::Sqlite, _) => Type::Loose,
                (_, Some(relation)) => Type::of(&relation.columns[usize::from(index)]),
                (_, None) => Type::stored(&column.type_name),
            };
            let has_equality = match of {
                Type::Loose => column.sorts_by_bytes,
                _ => of.is_comparable() && column.equality != Equality::Opaque,
            };
            let has_order = match of {
                Type::Text | Type::Padded | Type::Loose => has_equality && column.sorts_by_bytes,
                _ => of.is_comparable(),
            };
            Place {
                table,
                column: index,
                of,
                kind: column.kind,
                collation: column.collation,
                has_equality,
                has_order,
            }
        };
        (0..).zip(&self.schemas[table].columns).map(place).collect()
    }
}

impl Unplanned {
    pub(super) fn of(reason: Unsure, name: &str) -> Self {
        Self { reason, name: Some(name.to_owned()) }
    }
}

impl From<Unsure> for Unplanned {
    fn from(reason: Unsure) -> Self {
        Self { reason, name: None }
    }
}

impl fmt::Display for Unplanned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.reason)?;
        self.name.iter().try_for_each(|name| write!(f, " ({name:?})"))
    }
}
