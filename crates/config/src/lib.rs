//! The cluster's config: its tables, cache groups and tokens, the rules that they must meet, and
//! how the file is read so that each mistake is shown at its line.
//!
//! This crate is internal. `rowhouse-client` re-exports the types that are public, and
//! `docs/configuration.md` describes the keys.

mod config;
pub mod file;
pub mod group;
mod token;
pub mod toml_file;

pub use config::*;
pub use token::TokenConfig;
