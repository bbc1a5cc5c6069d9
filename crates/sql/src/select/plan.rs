//! A query's names, resolved to the columns of its tables.

use std::sync::Arc;

use rowhouse_types::resolution::{Relation, Resolution};
use rowhouse_types::{ColumnName, Dialect, Schema, TableName};
use serde::{Deserialize, Serialize};

use super::by_key::ByKey;
use super::expression::{EQUAL, Expr, FUNCTIONS, Name, Op, Operand};
use super::scope::{NO_COLUMN, Place, Scope, Unplanned};
use super::syntax::{Output, Select};
use super::{Sort, Unsure};
use crate::environment::Spelling;
use crate::{Environment, Shape};

const UNPARSED: Unsure = "it is more than a plain query of tables that equalities join";

/// The most columns in a result, as in PostgreSQL.
const OUTPUTS_MAX: usize = 1664;

/// How to answer a shape from sets.
#[derive(Debug)]
pub struct Plan {
    /// The schemas of the tables in its `FROM`, in order.
    pub schemas: Vec<Arc<Schema>>,
    pub(super) dialect: Dialect,
    /// What only a query that came to the SQL port has. It is `None` for the library's queries.
    pub(super) port: Option<Port>,
    pub(super) conditions: Vec<Expr<Place>>,
    pub(super) outer: Vec<(usize, Vec<Expr<Place>>)>,
    pub(super) is_distinct: bool,
    /// The columns of the result, each with its label.
    pub(super) outputs: Vec<(String, Expr<Place>)>,
    /// The keys of its `GROUP BY`. Here and in `order`, a constant stands for the output with that
    /// number.
    pub(super) grouping: Vec<Expr<Place>>,
    pub(super) having: Vec<Expr<Place>>,
    pub(super) order: Vec<Sort<Expr<Place>>>,
    pub(super) limit: Option<Operand>,
    pub(super) offset: Option<Operand>,
}

#[derive(Debug)]
pub(super) struct Port {
    pub spelling: Spelling,
    /// For each output that is a column, PostgreSQL's ids for its table, itself and its type.
    pub origins: Vec<Option<(u32, i16, u32)>>,
    pub by_key: Option<ByKey>,
}

/// What a query asks for, as far as that bears on which groups would serve it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Outline {
    /// The columns that it gives values for.
    pub named: Vec<ColumnName>,
    /// The columns that it joins by.
    pub joins: Vec<[ColumnName; 2]>,
}

impl Plan {
    /// Plans a query of the library's. `schemas` are those of [`Shape::tables`].
    pub fn new(
        shape: &Shape,
        schemas: Vec<Arc<Schema>>,
        dialect: Dialect,
    ) -> Result<Self, Unplanned> {
        Self::resolve(shape.select.as_ref().ok_or(UNPARSED)?, schemas, &[], dialect)
    }

    /// Plans a query that has come to the SQL port. `schema_of` knows the tables that are cached.
    pub fn for_port(
        shape: &Shape,
        resolution: &Resolution,
        environment: &Environment,
        schema_of: impl Fn(&TableName) -> Option<Arc<Schema>>,
    ) -> Result<Self, Unplanned> {
        let select = shape.select.as_ref().ok_or(UNPARSED)?;
        let (mut relations, mut schemas) = (Vec::new(), Vec::new());
        for item in &select.from {
            let path =
                item.schema.as_ref().map_or(&environment.search_path[..], std::slice::from_ref);
            let mut names = path.iter().map(|schema| TableName::new(schema, &item.table));
            let relation =
                names.find_map(|name| resolution.relations.iter().find(|it| it.name == name));
            let relation = relation.ok_or(UNPARSED)?;
            let schema = schema_of(&relation.name).ok_or("one of its tables is not cached yet")?;
            let stored = schema.columns.iter().map(|column| (&column.name, &column.type_name));
            if !stored.eq(relation.columns.iter().map(|column| (&column.name, &column.type_name))) {
                return Err("one of its tables is being altered".into());
            }
            relations.push(relation);
            schemas.push(schema);
        }
        if !environment.is_utf8() {
            return Err("the client's or the server's encoding is not UTF-8".into());
        }
        if environment.has_unknown_settings() {
            return Err("the session has a setting that is not known to be harmless".into());
        }
        if resolution.has_overrides {
            return Err("a built-in aggregate or operator has been overloaded or restricted".into());
        }
        let plan = Self::resolve(select, schemas, &relations, Dialect::Postgres)?;
        let origin = |(_, output): &(String, Expr<Place>)| {
            let Expr::Column(place) = output else { return None };
            let relation = relations[place.table];
            let attribute = &relation.columns[usize::from(place.column)];
            Some((relation.oid, attribute.number, attribute.type_oid))
        };
        let origins = plan.outputs.iter().map(origin).collect();
        let by_key = ByKey::of(&plan);
        Ok(Self { port: Some(Port { spelling: environment.spelling(), origins, by_key }), ..plan })
    }

    /// The labels of its outputs.
    pub fn labels(&self) -> impl Iterator<Item = &str> {
        self.outputs.iter().map(|(label, _)| label.as_str())
    }

    /// For each output that is a plain column, the index of its table and its index in that table.
    pub fn sources(&self) -> impl Iterator<Item = Option<(usize, u16)>> {
        self.outputs.iter().map(|(_, output)| match output {
            Expr::Column(place) => Some((place.table, place.column)),
            _ => None,
        })
    }

    /// An outline of the equalities in its conditions.
    pub fn outline(&self) -> Outline {
        let name = |place: &Place| {
            let schema = &self.schemas[place.table];
            ColumnName {
                table: schema.name.clone(),
                column: schema.column(place.column).name.clone(),
            }
        };
        let outer = self.outer.iter().flat_map(|(_, on)| on).map(|condition| (condition, false));
        let mut outline = Outline::default();
        for (condition, is_required) in self.conditions.iter().map(|it| (it, true)).chain(outer) {
            let Expr::Call(Op::Compare(EQUAL), operands) = condition else { continue };
            match &operands[..] {
                [Expr::Column(a), Expr::Column(b)] => outline.joins.push([name(a), name(b)]),
                [Expr::Column(a), Expr::Value(_), ..] if is_required => outline.named.push(name(a)),
                _ => {}
            }
        }
        outline
    }

    pub(super) fn resolve(
        select: &Select,
        schemas: Vec<Arc<Schema>>,
        relations: &[&Relation],
        dialect: Dialect,
    ) -> Result<Self, Unplanned> {
        let mut scope = Scope::new(&select.from, &schemas, relations, dialect)?;
        let conjuncts = |scope: &Scope<'_>, condition: &Option<Expr<Name>>| {
            condition.as_ref().map_or(Ok(Vec::new()), |it| scope.resolve(it).map(Expr::conjuncts))
        };
        let filter = conjuncts(&scope, &select.filter)?;
        scope.conditions.extend(filter);
        scope.tighten();

        // SQLite does not know an output by a label that it has only by default.
        let (mut outputs, mut unlabelled) = (Vec::new(), Vec::new());
        for output in &select.outputs {
            if outputs.len() >= OUTPUTS_MAX {
                return Err("it has too many outputs".into());
            }
            match output {
                Output::All(table) => {
                    let labelled = |place| (scope.name_of(place).to_owned(), Expr::Column(place));
                    outputs.extend(scope.star(table.as_deref())?.into_iter().map(labelled));
                }
                Output::One(value, label) => {
                    unlabelled.extend(
                        (label.is_none() && dialect == Dialect::Sqlite).then_some(outputs.len()),
                    );
                    outputs.push((
                        label.clone().unwrap_or_else(|| label_of(value)),
                        scope.resolve(value)?,
                    ));
                }
            }
        }
        let labelled = |key: &Expr<Name>| {
            let Expr::Column(Name { table: None, column, .. }) = key else { return None };
            let known = outputs.iter().enumerate().filter(|(at, _)| !unlabelled.contains(at));
            let mut found = known.map(|(_, output)| output).filter(|(label, _)| label == column);
            let first = &found.next()?.1;
            let is_same = |(_, other): &(String, Expr<Place>)| matches!((first, other), (Expr::Column(a), Expr::Column(b)) if a == b);
            // A constant that stood here by its label would be taken for an output's number.
            Some(match found.all(is_same) && !matches!(first, Expr::Value(_)) {
                true => Ok(first.clone()),
                false => {
                    Err(Unplanned::of("it sorts or groups by a label that is in doubt", column))
                }
            })
        };
        // A bare name is first a label in ORDER BY, and first a column in GROUP BY.
        let group = |key| match scope.resolve(key) {
            Err(unknown) if unknown.reason == NO_COLUMN => labelled(key).unwrap_or(Err(unknown)),
            resolved => resolved,
        };
        let sort = |sort: &Sort<_>| {
            Ok(sort.by(labelled(&sort.key).unwrap_or_else(|| scope.resolve(&sort.key))?))
        };
        let grouping = select.grouping.iter().map(group).collect::<Result<_, _>>()?;
        let order = select.order.iter().map(sort).collect::<Result<_, Unplanned>>()?;
        let having = conjuncts(&scope, &select.having)?;
        let Scope { conditions, outer, .. } = scope;
        let (is_distinct, limit, offset) =
            (select.is_distinct, select.limit.clone(), select.offset.clone());
        Ok(Self {
            schemas,
            dialect,
            port: None,
            conditions,
            outer,
            is_distinct,
            outputs,
            grouping,
            having,
            order,
            limit,
            offset,
        })
    }
}

/// The label that PostgreSQL gives to an output that has no `AS`.
fn label_of(output: &Expr<Name>) -> String {
    let function = |op| FUNCTIONS.iter().find(|(_, known)| *known == op).map(|(name, _)| *name);
    let label = match output {
        Expr::Column(name) => Some(name.column.as_str()),
        Expr::Call(op, _) => function(*op),
        Expr::Value(_) => None,
    };
    label.unwrap_or("?column?").to_owned()
}
