//! The rows that the workload uses. Every table is `(id, shelf, stamp)`.

use std::collections::BTreeMap;
use std::fmt;

/// The tables' names. A run uses the first few.
pub const TABLES: [&str; 3] = ["a", "b", "c"];

/// A view that reads no table. Its one row changes only when it is defined anew.
pub const VIEW: &str = "v";

/// The row that [`VIEW`] shows.
pub const VIEW_ROW: RowId = RowId { table: TABLES.len(), id: 0 };

/// Names a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RowId {
    /// An index into [`TABLES`], or one more for the view.
    pub table: usize,
    /// The primary key.
    pub id: i64,
}

/// What a row holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Cells {
    /// The set that the row is in.
    pub shelf: i64,
    /// No two writes give the same one, so it names the write.
    pub stamp: i64,
}

/// What some rows become. `None` removes one.
pub type Edits = BTreeMap<RowId, Option<Cells>>;

/// Shows a row and what it holds, like `a3 = #41 on shelf 2`.
pub(crate) struct Shown(pub RowId, pub Option<Cells>);

impl fmt::Display for RowId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", TABLES.get(self.table).unwrap_or(&VIEW), self.id)
    }
}

impl fmt::Display for Shown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self(row, Some(Cells { shelf, stamp })) => {
                write!(f, "{row} = #{stamp} on shelf {shelf}")
            }
            Self(row, None) => write!(f, "no {row}"),
        }
    }
}

/// The stamps that some edits give, which name their write.
pub(crate) fn stamps(edits: &Edits) -> impl Iterator<Item = i64> {
    edits.values().flatten().map(|cells| cells.stamp)
}

/// Some things in brackets, with commas between them.
pub(crate) fn list(items: impl IntoIterator<Item: fmt::Display>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    format!("[{}]", items.join(", "))
}
