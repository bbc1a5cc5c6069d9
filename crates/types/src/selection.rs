//! The rows of a table that a kept result depends on, in a form that the origin can load and that a
//! holder can test a changed row against.

use std::sync::Arc;

use crate::{Columns, Key, Schema};

/// A type whose values a holder can compare just as PostgreSQL does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Scalar {
    Bool,
    Int,
    Numeric,
    /// `text` and `varchar`, under a deterministic collation.
    Text,
    Uuid,
    Date,
    Timestamp,
    TimestampTz,
    /// An enum, of which only equality is known.
    Label,
}

/// One of PostgreSQL's built-in comparison operators.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Like,
    ILike,
}

/// A call of `lower` or `upper`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Case {
    Lower,
    Upper,
}

/// How a column is compared with a value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Test {
    /// The column's index in its schema.
    pub column: u16,
    /// The column's type.
    pub scalar: Scalar,
    /// The operator, with the column on its left.
    pub comparison: Comparison,
    /// The function that is applied to the column first.
    pub case: Option<Case>,
    /// Whether that function is applied to the value too.
    pub is_case_of_both: bool,
}

/// What a row must meet. It has no `NOT`, so that a part which is left out can only widen it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Condition {
    /// Every part is met. With no parts, every row meets it.
    All(Vec<Condition>),
    /// Some part is met. With no parts, no row meets it.
    Any(Vec<Condition>),
    /// The column with this index is NULL.
    IsNull(u16),
    /// The column with this index is not NULL.
    IsNotNull(u16),
    /// The test passes for one of these values, none of which is NULL.
    Passes(Test, Key),
}

/// One column of an `ORDER BY`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub struct SortKey {
    pub column: u16,
    pub scalar: Scalar,
    pub is_descending: bool,
    pub has_nulls_first: bool,
}

/// The first rows in some order, and those that tie with the last of them.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub struct Page {
    pub order: Vec<SortKey>,
    pub rows: usize,
}

/// Some selections of one table, which are to be loaded from one snapshot.
#[derive(Debug, Clone)]
pub struct SelectionLoad {
    /// The table.
    pub schema: Arc<Schema>,
    /// The columns that are wanted. The others come as NULL.
    pub columns: Columns,
    /// What every row must meet.
    pub condition: Condition,
    /// An equality, with a value for each selection. Without one, there is a single selection.
    pub source: Option<(Test, Key)>,
    /// If this is set, each selection needs only these rows. More may come.
    pub page: Option<Page>,
    /// The load ends at this many rows in all, whichever they are.
    pub rows_max: usize,
}

impl Comparison {
    const ALL: [Self; 8] = [
        Self::Equal,
        Self::NotEqual,
        Self::Less,
        Self::LessOrEqual,
        Self::Greater,
        Self::GreaterOrEqual,
        Self::Like,
        Self::ILike,
    ];

    /// The operator's name in PostgreSQL.
    pub fn symbol(self) -> &'static str {
        ["=", "<>", "<", "<=", ">", ">=", "~~", "~~*"][self as usize]
    }

    /// The reverse of [`Comparison::symbol`].
    pub fn with_symbol(symbol: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|comparison| comparison.symbol() == symbol)
    }

    /// The one that is true just where this is false.
    pub fn negated(self) -> Option<Self> {
        Some(match self {
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::Less => Self::GreaterOrEqual,
            Self::LessOrEqual => Self::Greater,
            Self::Greater => Self::LessOrEqual,
            Self::GreaterOrEqual => Self::Less,
            Self::Like | Self::ILike => return None,
        })
    }

    /// The one that means the same with its two sides swapped.
    pub fn swapped(self) -> Option<Self> {
        Some(match self {
            Self::Equal | Self::NotEqual => self,
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            Self::Like | Self::ILike => return None,
        })
    }

    /// Whether it is one of `<`, `<=`, `>` and `>=`.
    pub fn is_range(self) -> bool {
        matches!(self, Self::Less | Self::LessOrEqual | Self::Greater | Self::GreaterOrEqual)
    }
}

impl Case {
    /// The function's name in PostgreSQL.
    pub fn name(self) -> &'static str {
        if self == Self::Lower { "lower" } else { "upper" }
    }
}

impl Scalar {
    /// Whether its values are points in time.
    pub fn is_time(self) -> bool {
        matches!(self, Self::Date | Self::Timestamp | Self::TimestampTz)
    }
}

impl Test {
    /// Plain equality with a column.
    pub fn equality(column: u16, scalar: Scalar) -> Self {
        Self { column, scalar, comparison: Comparison::Equal, case: None, is_case_of_both: false }
    }

    /// Whether it ignores case, which a holder can do only roughly.
    pub fn is_folded(&self) -> bool {
        self.case.is_some() || self.comparison == Comparison::ILike
    }
}

impl Condition {
    /// The condition that every row meets.
    pub const ALWAYS: Self = Self::All(Vec::new());

    /// Whether `is_wanted` holds for every column that it looks at.
    pub fn has_only(&self, is_wanted: &dyn Fn(u16) -> bool) -> bool {
        match self {
            Self::All(parts) | Self::Any(parts) => parts.iter().all(|it| it.has_only(is_wanted)),
            Self::IsNull(column) | Self::IsNotNull(column) => is_wanted(*column),
            Self::Passes(test, _) => is_wanted(test.column),
        }
    }

    /// Roughly the memory that it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::All(parts) | Self::Any(parts) => parts.iter().map(Self::size).sum(),
                Self::IsNull(_) | Self::IsNotNull(_) => 0,
                Self::Passes(_, values) => values.as_bytes().len(),
            }
    }
}
