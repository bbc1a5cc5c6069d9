//! The film example, for the demo and the benchmark: generated tables, and a cache group of them.

/// The config with the cache group.
pub const GROUP: &str = include_str!("films.toml");
/// The tables, each ahead of those that it refers to.
pub const NAMES: &str = "casting, film, actor, director, genre, place";

/// SQL that either origin takes.
pub fn tables(directors: u32) -> String {
    include_str!("films.sql").replace(":directors", &directors.to_string())
}
