//! A query's names, resolved to the columns of one table.

use std::cmp::Ordering;
use std::sync::Arc;

use rowhouse_proto::survey::{Attribute, Relation};
use rowhouse_proto::{Columns, Equality, Schema};

use super::{Filter, Operand, Select, Sort, SortKey, Unsure};
use crate::environment::Spelling;
use crate::types::Type;
use crate::wire::Description;
use crate::{Environment, Shape};

const UNKNOWN_NAME: Unsure = "it uses a name that is not a column";
pub(super) const UNKNOWN_ORDER: Unsure = "only PostgreSQL can compare or sort one of its columns";

/// How to answer a shape from the sets of one table.
#[derive(Debug)]
pub struct Plan {
    /// The table.
    pub schema: Arc<Schema>,
    /// The lists of columns whose sets would each be enough. The first names the smallest.
    pub lookups: Vec<Columns>,
    table_oid: u32,
    pub(super) spelling: Spelling,
    pub(super) outputs: Vec<Column>,
    pub(super) filter: Filter<Column, Operand>,
    /// A column, or else the literal that gives an output's number.
    pub(super) order: Vec<Sort<Result<Column, usize>>>,
    pub(super) limit: Option<Operand>,
    pub(super) offset: Option<Operand>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Column {
    pub index: u16,
    pub of: Type,
    number: i16,
    type_oid: u32,
    has_equality: bool,
    pub has_order: bool,
}

impl Plan {
    /// Plans a shape whose one relation the store has with this schema.
    pub fn new(
        shape: &Shape,
        relation: &Relation,
        schema: Arc<Schema>,
        environment: &Environment,
    ) -> Result<Self, Unsure> {
        let select = shape.select.as_ref().filter(|select| select.table == relation.name.parts().1);
        let Select { outputs, filter, order, limit, offset, .. } =
            select.ok_or("it is more than a plain query of one table")?;
        let stored = schema.columns.iter().map(|column| (&column.name, &column.type_name));
        if !stored.eq(relation.columns.iter().map(|column| (&column.name, &column.type_name))) {
            return Err("its table is being altered");
        }
        if !environment.is_utf8() {
            return Err("the client's or the server's encoding is not UTF-8");
        }
        let column = |name: &String| -> Result<_, Unsure> {
            let index = schema.index_of(name).map_err(|_| UNKNOWN_NAME)?;
            Ok(Column::new(
                index,
                &relation.columns[usize::from(index)],
                schema.column(index).equality,
            ))
        };
        let mut labelled = Vec::new();
        for output in outputs {
            match output {
                Some(output) => labelled.push((&output.label, &output.column)),
                None => labelled
                    .extend(schema.columns.iter().map(|column| (&column.name, &column.name))),
            }
        }
        let sort =
            |Sort { key, is_descending, are_nulls_first }: &Sort<SortKey>| -> Result<_, Unsure> {
                let key = match key {
                    SortKey::Bare(name) => {
                        Ok(column(labelled.iter().find(|it| it.0 == name).map_or(name, |it| it.1))?)
                    }
                    SortKey::Qualified(name) => Ok(column(name)?),
                    SortKey::Place(literal) => Err(*literal),
                };
                Ok(Sort { key, is_descending: *is_descending, are_nulls_first: *are_nulls_first })
            };
        let filter = filter.map(&column, &|column: &Column, orders, values| {
            let is_ordered =
                orders.contains(&Ordering::Less) != orders.contains(&Ordering::Greater);
            let is_known = if is_ordered { column.has_order } else { column.has_equality };
            is_known.then(|| values.to_vec()).ok_or(UNKNOWN_ORDER)
        })?;
        // A composite value is null if all of its fields are, and not null only if none is.
        if filter.tests_null(&|column| column.of == Type::Other) {
            return Err(UNKNOWN_ORDER);
        }
        Ok(Self {
            lookups: lookups(&filter, &schema)?,
            table_oid: relation.oid,
            spelling: environment.spelling(),
            outputs: labelled.iter().map(|(_, name)| column(name)).collect::<Result<_, _>>()?,
            filter,
            order: order.iter().map(sort).collect::<Result<_, _>>()?,
            limit: limit.clone(),
            offset: offset.clone(),
            schema,
        })
    }

    /// Whether PostgreSQL takes the query's outputs for the same columns.
    pub fn agrees_with(&self, description: &Description) -> bool {
        let ours =
            self.outputs.iter().map(|column| (self.table_oid, column.number, column.type_oid));
        ours.eq(description
            .fields
            .iter()
            .map(|field| (field.table_oid, field.number, field.type_oid)))
    }
}

impl Column {
    fn new(index: u16, attribute: &Attribute, equality: Equality) -> Self {
        let (of, &Attribute { number, type_oid, sorts_by_bytes, .. }) =
            (Type::of(attribute), attribute);
        let has_equality = of.is_comparable() && equality != Equality::Opaque;
        let has_order = match of {
            Type::Text | Type::Padded => has_equality && sorts_by_bytes,
            _ => of.is_comparable(),
        };
        Self { index, of, number, type_oid, has_equality, has_order }
    }
}

fn lookups(filter: &Filter<Column, Operand>, schema: &Schema) -> Result<Vec<Columns>, Unsure> {
    let mut named: Columns = filter.equalities().iter().map(|(column, _)| column.index).collect();
    named.sort_unstable();
    named.dedup();
    match named.len() {
        0 => Err("it names no key or set with =, IN or = ANY"),
        _ if schema.key.iter().all(|column| named.contains(column)) => Ok(vec![schema.key.clone()]),
        1 => Ok(vec![named]),
        _ => Ok([named.clone()].into_iter().chain(named.chunks(1).map(Columns::from)).collect()),
    }
}
