//! A query in just the terms that its footprint depends on.
//!
//! Everything that yields rows is an [`Item`] with a number of its own. A table that is read twice is
//! two items, and so is a `WITH` query that is named twice.

use std::sync::Arc;

use rowhouse_types::objects::Table;
use rowhouse_types::selection::{Case, Comparison, Scalar};
use rowhouse_types::{Schema, Value};

pub(crate) type ItemId = usize;

/// The first item is the query itself, and every item comes after the one that it is part of.
#[derive(Default)]
pub(super) struct Query<'a> {
    pub items: Vec<Item<'a>>,
}

pub(super) enum Item<'a> {
    Table(&'a Table, Arc<Schema>),
    Block(Block),
    /// Rows that are computed from these expressions, as by `VALUES` or `unnest`.
    Computed(Vec<Expr>),
}

/// One `SELECT`, or a set operation.
#[derive(Default)]
pub(super) struct Block {
    /// What it has in its `FROM`.
    pub members: Vec<Member>,
    /// The queries that a set operation combines.
    pub branches: Vec<ItemId>,
    /// The parts of its `WHERE`, its `ON` clauses and its tables' policies.
    pub quals: Vec<Qual>,
    pub outputs: Vec<Expr>,
    /// All else that decides which rows it gives, even if none of its outputs is used.
    pub always: Vec<Expr>,
    /// Whether it may give a row even though no row passes its quals, as `count(*)` does.
    pub is_aggregated: bool,
    /// Whether a row that fails a condition on its outputs has no bearing on the other rows.
    pub is_open: bool,
    /// Set if its `LIMIT` counts the rows of its `FROM` that pass its quals.
    pub limit: Option<Limit>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Member {
    pub item: ItemId,
    /// Whether an outer join may put NULLs in place of its row.
    pub is_nullable: bool,
}

pub(super) struct Qual {
    pub expr: Expr,
    /// The members whose rows matter only where it is true.
    pub scope: Vec<Member>,
    /// Whether it is true of every row of its block.
    pub is_required: bool,
}

pub(super) struct Limit {
    /// The count, and the offset if there is one.
    pub amounts: Vec<Given>,
    pub order: Vec<Sort>,
}

pub(super) struct Sort {
    pub column: Column,
    pub scalar: Scalar,
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

/// A table's column by its index in the schema, or a block's output.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Column {
    pub item: ItemId,
    pub index: u16,
}

#[derive(Clone)]
pub(super) enum Expr {
    Column(Column),
    WholeRow(ItemId),
    Given(Given),
    Array(Vec<Expr>),
    Now(Shift),
    Compare(Box<Compare>),
    /// `lower` or `upper`, under this collation.
    Fold(Case, u32, Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    IsNull(Box<Expr>),
    Exists(ItemId),
    /// Whether the test is true of any row of the item.
    In(ItemId, Box<Expr>),
    /// Some other function of these.
    Other(Vec<Expr>),
}

/// A value that is known before the query is run, to be read as the type with this oid.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Given {
    Constant(Value),
    /// The literals or parameters that one slot of the sample stands for.
    Slot {
        slot: usize,
        oid: u32,
        is_negated: bool,
        is_text: bool,
    },
    /// A custom setting, by its place in the reading's list.
    Setting {
        index: usize,
        oid: u32,
    },
}

/// An interval that is added to the present time.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Shift {
    pub micros: i64,
    pub days: i64,
    pub months: i64,
}

#[derive(Clone)]
pub(super) struct Compare {
    pub comparison: Comparison,
    pub quantifier: Quantifier,
    pub scalars: [Scalar; 2],
    pub collation: u32,
    pub sides: [Expr; 2],
}

/// How many of the values on the right a comparison must be true of.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Quantifier {
    /// There is just one.
    One,
    Any,
    All,
}

impl Expr {
    /// The expressions that it is made of, but for those inside other items.
    pub fn parts(&self) -> &[Self] {
        match self {
            Self::Array(parts) | Self::And(parts) | Self::Or(parts) | Self::Other(parts) => parts,
            Self::Fold(.., part) | Self::Not(part) | Self::IsNull(part) | Self::In(_, part) => {
                std::slice::from_ref(part)
            }
            Self::Compare(compare) => &compare.sides,
            _ => &[],
        }
    }

    /// The item that it takes something from.
    pub fn item(&self) -> Option<ItemId> {
        match *self {
            Self::Column(Column { item, .. })
            | Self::WholeRow(item)
            | Self::Exists(item)
            | Self::In(item, _) => Some(item),
            _ => None,
        }
    }

    /// How many expressions it comes to.
    pub fn size(&self) -> usize {
        1 + self.parts().iter().map(Self::size).sum::<usize>()
    }
}

impl Query<'_> {
    pub fn block(&self, item: ItemId) -> Option<&Block> {
        if let Item::Block(block) = &self.items[item] { Some(block) } else { None }
    }

    /// Follows a block's output to what it is made of. Whenever `expr` is not NULL, it has a value that
    /// the result has too: for a table's column, in one of that table's rows.
    pub fn origin<'e>(&'e self, mut expr: &'e Expr) -> &'e Expr {
        while let Expr::Column(Column { item, index }) = *expr
            && let Some(block) = self.block(item).filter(|block| block.branches.is_empty())
            && let Some(output) = block.outputs.get(usize::from(index))
        {
            expr = output;
        }
        expr
    }

    /// The type of a table's column, if a holder can compare its values.
    pub fn scalar(&self, Column { item, index }: Column) -> Option<Scalar> {
        let Item::Table(table, schema) = &self.items[item] else { return None };
        let column = Some(schema.column(index)).filter(|column| !column.generated)?;
        if table.columns.values().any(|it| it.name == column.name && it.is_enum) {
            return Some(Scalar::Label);
        }
        let scalar = rowhouse_sql::scalar::stored(&column.type_name)?;
        (scalar != Scalar::Text || column.equality.is_exact()).then_some(scalar)
    }
}
