//! What a program that embeds a node gives it. All of this is public, and stays compatible.

mod loader;
mod options;

pub use self::loader::{ColumnType, Edit, Loader, Shape};
pub use self::options::Options;
