//! A random workload, the history of what its clients saw, and the checkers that judge it.
//!
//! This crate is internal. The simulator and `ops/chaos` share it. It knows Rowhouse only through
//! the public client and the SQL port, and the origin only as a list of [`Commit`]s and a count of
//! the statements that it ran, so no checker can be misled by what a node believes.

mod check;
mod history;
mod joins;
mod recovery;
mod rows;
mod sql;
mod tally;
mod worker;
mod workload;

pub use check::{Promise, Violation, check, check_changing};
pub use history::{Commit, Kind, Operation, Outcome, Route, Seen};
pub use joins::random_group;
pub use recovery::Recovery;
pub use rows::{Cells, Edits, RowId, TABLES, VIEW, VIEW_ROW};
pub use sql::{Ports, READ_COLUMNS};
pub use tally::{Needs, Tally};
pub use workload::{Mix, Workload};
