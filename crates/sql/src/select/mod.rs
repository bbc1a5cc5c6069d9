//! Queries that are answered from sets: of one table, or of several that equalities join.
//!
//! 1. `syntax` parses a shape into a [`Select`] of names.
//! 2. `plan` and `scope` resolve those to columns, in a [`Plan`].
//! 3. `bind` and `operands` give that the types and values of one execution. This [`Query`] is made
//!    of `term`s, and can be sent to another node.
//! 4. `probe` finds its entry points in `memory`, and joins the tables that are anchored to them.
//! 5. `arrange` groups, sorts and cuts the joined rows, and `write` makes messages of them.
//!
//! A hit of one row `by_key` skips the last three.

mod arrange;
mod bind;
mod by_key;
mod expression;
mod memory;
mod operands;
mod plan;
mod probe;
mod scope;
mod syntax;
mod term;
mod view;
mod write;

use rowhouse_types::TableName;
use serde::{Deserialize, Serialize};

pub use self::memory::Memory;
pub use self::operands::Arguments;
pub use self::plan::{Outline, Plan};
pub use self::probe::{Joined, Missing, Probe};
pub use self::scope::Unplanned;
pub(crate) use self::syntax::Select;
use self::term::Term;
pub use self::view::{Layout, Restriction};
pub use self::write::Rows;

/// Why a query cannot be answered from sets with certainty.
pub type Unsure = &'static str;

const UNKNOWN_ORDER: Unsure = "only the origin can compare or sort one of its columns";

/// One execution of a [`Plan`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Query {
    /// Its tables, in the order of its `FROM`.
    pub tables: Vec<TableName>,
    /// What every joined row must meet.
    conditions: Vec<Term>,
    /// Each table whose rows may be missing from a joined row, and what those that are there meet.
    outer: Vec<(usize, Vec<Term>)>,
    /// The terms of its `GROUP BY`. It is empty if all the rows are aggregated together, and `None`
    /// if they are not aggregated.
    grouping: Option<Vec<Term>>,
    having: Vec<Term>,
    outputs: Vec<Term>,
    is_distinct: bool,
    order: Vec<Sort<Term>>,
    limit: usize,
    offset: usize,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Sort<K> {
    key: K,
    is_descending: bool,
    /// Whether NULLs sort first. `None` leaves that to the dialect.
    are_nulls_first: Option<bool>,
}

impl<K> Sort<K> {
    fn by<L>(&self, key: L) -> Sort<L> {
        Sort { key, is_descending: self.is_descending, are_nulls_first: self.are_nulls_first }
    }
}
