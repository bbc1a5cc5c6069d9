//! Recognises, plans and evaluates SQL, and frames PostgreSQL's wire protocol. It does no I/O.
//!
//! This crate is internal. It has one rule: **what is not certain is left to PostgreSQL.** So it
//! is no general SQL parser. It reads tokens as PostgreSQL does, finds every name that a statement
//! could use, and parses only the few forms that it can evaluate exactly.
//!
//! 1. [`Statement::read`] splits a text into a shape and its literals.
//! 2. [`Shape::new`] says what kind of statement the shape is, and which names it has.
//! 3. The origin resolves those names, and [`judge()`] says whether the statement can be cached.
//! 4. If sets could answer it, a [`Plan`] makes a [`Query`] of each execution. That probes a
//!    holder's [`Memory`], and makes the answer from the rows that it finds.
//! 5. If its result is to be kept instead, its [`Template`] makes a text for PostgreSQL to parse.

mod assignment;
mod environment;
mod judge;
mod lexer;
pub mod migration;
mod names;
mod place;
pub mod scalar;
mod select;
mod settings;
mod shape;
mod statement;
mod tag;
mod template;
mod types;
pub mod wire;

pub use assignment::{Assignment, Assignments};
pub use environment::{Environment, Preferences};
pub use judge::{Verdict, is_settled, is_worth_parsing, judge};
pub use select::{
    Arguments, Joined, Layout, Memory, Missing, Outline, Plan, Probe, Query, Restriction, Rows,
    Unplanned, Unsure,
};
pub use shape::{Deallocation, Kind, Shape};
pub use statement::{Literals, Statement, quote};
pub use tag::Tag;
pub use template::{Sample, Slot, Source, Template};
pub use types::names_the_time;
