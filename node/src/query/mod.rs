//! The library's `query`, and the record of statements that it shares with the SQL port.

mod library;
mod shapes;
mod usage;

pub(crate) use self::library::Queries;
pub(crate) use self::shapes::{KnownShape, Pass, Purpose, Shapes};
pub(crate) use self::usage::{ShapeUsage, Usage};
