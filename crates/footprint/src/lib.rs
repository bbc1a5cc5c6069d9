//! Works out what a query's result depends on, and keeps the result until that changes. It does no
//! I/O, and is internal.
//!
//! PostgreSQL computes every answer. This crate decides only how long one holds. A result's
//! *footprint* is the rows and columns that could change it. It may be too large, but never too small.
//!
//! 1. PostgreSQL prints a [`Tree`] of the query, and a [`Reading`] is derived from that.
//! 2. The values of one [`Execution`] make a [`Footprint`] of the reading.
//! 3. [`Results`] has the footprint's rows loaded, and tests every change against them.
//!
//! The scripts in `tests/scripts` show queries, their footprints, and which writes drop them.

mod bind;
mod derive;
mod describe;
mod matching;
mod results;
mod times;

pub use bind::{Execution, Footprint};
pub use derive::{Evidence, Reading, Refusal, Tree, body_query};
pub use results::{Absence, Effort, Kept, LoadId, Results, Ticket, Traced};
pub use times::{Span, Times};
