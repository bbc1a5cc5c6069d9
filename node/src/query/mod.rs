//! The library's `query`, and the record of statements that it shares with the SQL port.

mod library;
mod shapes;

pub(crate) use self::library::Queries;
pub(crate) use self::shapes::{KnownShape, Shapes};
