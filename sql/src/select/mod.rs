//! Queries of one table that name a key or a set, and are answered from the store's rows.
//!
//! The parser makes a [`Select`] of names. A [`Plan`] has those resolved for one table. A [`Query`]
//! has the values of one execution, names the sets that it needs, and makes the answer from them.

mod bind;
mod evaluate;
mod parser;
mod plan;

use std::cmp::Ordering;

use crate::lexer::Class;
use crate::types::Type;

pub use self::bind::Arguments;
pub use self::evaluate::{Query, Rows};
pub use self::plan::Plan;

/// Why a query cannot be answered from sets with certainty.
pub type Unsure = &'static str;

#[derive(Debug)]
pub(crate) struct Select {
    table: String,
    /// `None` is `*`.
    outputs: Vec<Option<Output>>,
    filter: Filter<String, Operand>,
    order: Vec<Sort<SortKey>>,
    limit: Option<Operand>,
    offset: Option<Operand>,
}

#[derive(Debug)]
struct Output {
    column: String,
    label: String,
}

/// A condition on columns `C`, with values `V`.
#[derive(Debug)]
enum Filter<C, V> {
    And(Vec<Self>),
    Or(Vec<Self>),
    Not(Box<Self>),
    IsNull(C),
    /// True if the column stands in one of these orders to any of the values.
    Compare(C, &'static [Ordering], Vec<V>),
}

const EQUAL: &[Ordering] = &[Ordering::Equal];

/// A value in a query or, if `is_array`, a list of them.
#[derive(Debug, Clone)]
struct Operand {
    source: Source,
    cast: Option<Type>,
    is_negated: bool,
    is_array: bool,
}

#[derive(Debug, Clone, Copy)]
enum Source {
    Null,
    Bool(bool),
    /// By its place among the literals.
    Literal(usize, Class),
    Parameter(usize),
}

#[derive(Debug)]
struct Sort<K> {
    key: K,
    is_descending: bool,
    are_nulls_first: bool,
}

#[derive(Debug)]
enum SortKey {
    /// An output's label, or else a column.
    Bare(String),
    Qualified(String),
    /// The literal that gives an output's number.
    Place(usize),
}

impl<C, V> Filter<C, V> {
    /// The same condition in other terms. `values` is given each comparison.
    fn map<D, W>(
        &self,
        column: &impl Fn(&C) -> Result<D, Unsure>,
        values: &impl Fn(&D, &[Ordering], &[V]) -> Result<Vec<W>, Unsure>,
    ) -> Result<Filter<D, W>, Unsure> {
        let all = |parts: &[Self]| {
            parts.iter().map(|part| part.map(column, values)).collect::<Result<_, _>>()
        };
        Ok(match self {
            Self::And(parts) => Filter::And(all(parts)?),
            Self::Or(parts) => Filter::Or(all(parts)?),
            Self::Not(part) => Filter::Not(Box::new(part.map(column, values)?)),
            Self::IsNull(name) => Filter::IsNull(column(name)?),
            Self::Compare(name, orders, given) => {
                let column = column(name)?;
                let values = values(&column, orders, given)?;
                Filter::Compare(column, orders, values)
            }
        })
    }

    /// Whether it tests a column for NULL that is one of these.
    fn tests_null(&self, is_such: &impl Fn(&C) -> bool) -> bool {
        match self {
            Self::And(parts) | Self::Or(parts) => parts.iter().any(|part| part.tests_null(is_such)),
            Self::Not(part) => part.tests_null(is_such),
            Self::IsNull(column) => is_such(column),
            Self::Compare(..) => false,
        }
    }

    /// The columns that every matching row has one of some values in.
    fn equalities(&self) -> Vec<(&C, &[V])> {
        match self {
            Self::And(parts) => parts.iter().flat_map(Self::equalities).collect(),
            Self::Compare(column, EQUAL, values) => vec![(column, values)],
            _ => Vec::new(),
        }
    }
}
