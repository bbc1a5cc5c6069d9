//! Finds the tables that a migration may leave without a key, or change in another way that PostgreSQL
//! does not allow while they are published.
//!
//! It reads the raw text, and so sees into `DO` blocks and the strings that they execute. A table that
//! is named needlessly only has its cached rows dropped, which `ALTER TABLE` does anyway.

use std::collections::BTreeSet;

use rowhouse_types::resolution::MIGRATION_LOCK;

use crate::statement::quote;

/// The most names that are taken from one text.
const NAMES_MAX: usize = 1000;

/// What follows `DROP` when that only changes a column.
const COLUMN_TRAITS: [&str; 4] = ["not", "default", "identity", "expression"];

/// The statement that takes a migration's tables out of Rowhouse's publication, if it has any. It runs
/// in the client's session, so that the names mean what they will mean to the migration, and it cannot
/// fail but by being cancelled.
pub fn release_for(text: &str) -> Option<String> {
    let names: Vec<_> = names(text).into_iter().take(NAMES_MAX).map(quote).collect();
    (!names.is_empty()).then(|| {
        format!(
            "do $$ begin perform _rowhouse.release(array(select pg_catalog.to_regclass(name) \
             from pg_catalog.unnest(array[{}]) as name)); exception when others then null; end $$",
            names.join(", ")
        )
    })
}

/// The statement that lets a session's released tables be published again.
pub fn end_of_release() -> String {
    format!(
        "select pg_catalog.pg_advisory_unlock_shared({MIGRATION_LOCK}, objid::pg_catalog.int4) \
         from pg_catalog.pg_locks where (pid, locktype, classid, objsubid) \
         operator(pg_catalog.=) (pg_catalog.pg_backend_pid(), 'advisory', {MIGRATION_LOCK}, 2)"
    )
}

/// The names of tables and of indexes, as they are written.
fn names(text: &str) -> BTreeSet<&str> {
    let (mut tables, mut indexes) = (BTreeSet::new(), BTreeSet::new());
    let (mut is_risky, mut is_dynamic, mut rest) = (false, false, text);
    while let Some(start) = rest.find(is_letter) {
        let word;
        (word, rest) = split_word(&rest[start..]);
        let is = |keyword: &str| word.eq_ignore_ascii_case(keyword);
        if let Some(after) = skip(rest, "table").filter(|_| is("alter")) {
            let name = name_at(skip_all(after, &["if", "exists", "only"]));
            is_dynamic |= name.is_none();
            tables.extend(name);
        } else if let Some(after) = skip(rest, "index").filter(|_| is("drop")) {
            indexes.extend(name_at(skip_all(after, &["concurrently", "if", "exists"])));
        } else {
            is_risky |= is("drop") && COLUMN_TRAITS.iter().all(|next| skip(rest, next).is_none())
                || is("replica")
                || is("set")
                    && ["unlogged", "expression"].iter().any(|next| skip(rest, next).is_some());
        }
        if tables.len() + indexes.len() > NAMES_MAX {
            break;
        }
    }
    // A name that is put in by `format` or `||` is most likely a string somewhere in the same text.
    let strings = text.split('\'').filter(|_| is_dynamic).filter(|it| name_at(it) == Some(it));
    tables.extend(strings.take(NAMES_MAX));
    indexes.extend(tables.into_iter().filter(|_| is_risky));
    indexes
}

fn is_letter(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_' || !character.is_ascii()
}

fn split_word(text: &str) -> (&str, &str) {
    text.split_at(text.find(|it| !is_letter(it)).unwrap_or(text.len()))
}

/// What follows a keyword, if that is the next word.
fn skip<'a>(text: &'a str, keyword: &str) -> Option<&'a str> {
    let (word, rest) = split_word(text.trim_start());
    word.eq_ignore_ascii_case(keyword).then_some(rest)
}

fn skip_all<'a>(text: &'a str, optional: &[&str]) -> &'a str {
    optional.iter().fold(text, |text, keyword| skip(text, keyword).unwrap_or(text)).trim_start()
}

/// The name at the start of a text, with its schema if it has one.
fn name_at(text: &str) -> Option<&str> {
    let mut rest = after_part(text)?;
    if let Some(after) = rest.strip_prefix('.') {
        rest = after_part(after)?;
    }
    Some(&text[..text.len() - rest.len()])
}

fn after_part(mut text: &str) -> Option<&str> {
    if !text.starts_with('"') {
        return Some(split_word(text)).filter(|(word, _)| !word.is_empty()).map(|(_, rest)| rest);
    }
    while let Some(quoted) = text.strip_prefix('"') {
        text = quoted.split_once('"')?.1;
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::names;

    #[test]
    fn a_table_is_named_only_if_it_may_lose_its_key_or_the_like() {
        for (text, expected) in [
            (r#"ALTER TABLE "a""b" DROP CONSTRAINT "a_pkey""#, r#""a""b""#),
            ("alter table if exists only s.t drop id; alter table u add x int", "s.t u"),
            ("alter table t replica identity nothing", "t"),
            ("alter table t alter g set expression as (1)", "t"),
            ("Alter\nTable é Set Unlogged", "é"),
            ("drop index concurrently if exists i", "i"),
            ("do $$ begin execute 'alter table t drop constraint ' || c; end $$", "t"),
            ("do $$ begin execute format('alter table %I drop id', 's.t'); end $$", "s.t"),
            ("alter table t alter v drop not null, alter v drop default, add w int", ""),
            ("drop view v; create view v as table t", ""),
        ] {
            assert_eq!(Vec::from_iter(names(text)).join(" "), expected, "{text}");
        }
    }
}
