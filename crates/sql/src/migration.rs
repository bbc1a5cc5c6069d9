//! Finds the tables that a migration may leave without a key, or change in another way that PostgreSQL
//! does not allow while they are published.
//!
//! It reads the raw text, and so sees into `DO` blocks and the strings that they execute. A table that
//! is named needlessly only has its cached rows dropped, which `ALTER TABLE` does anyway.

use std::collections::BTreeSet;

use rowhouse_types::resolution::MIGRATION_LOCK;

/// The most names that are taken from one text.
const NAMES_MAX: usize = 1000;

/// The longest comment that is skipped between two words.
const COMMENT_BYTES_MAX: usize = 1000;

/// What follows `DROP` when that only changes a column.
const COLUMN_TRAITS: [&str; 4] = ["not", "default", "identity", "expression"];

/// What takes a migration's tables out of Rowhouse's publication.
pub struct Release {
    /// It runs in the client's session, so that the names mean what they will mean to the migration. It
    /// fails only as the migration itself would, by being cancelled or by not getting a lock.
    pub statement: String,
    /// Whether the migration sets its transaction's mode, which no statement in it may come ahead of.
    pub must_be_outside_transaction: bool,
}

impl Release {
    /// `None` if a text, in the client's encoding, alters no table in such a way.
    pub fn of(text: &[u8]) -> Option<Self> {
        // Each byte stands as one character, so that the names are found in any encoding.
        let text: String = text.iter().copied().map(char::from).collect();
        let names = with_schemas(&text, names(&text));
        let hex = |name: &String| name.chars().map(|it| format!("{:02x}", it as u8)).collect();
        let names: Vec<String> = names.iter().take(NAMES_MAX).map(hex).collect();
        (!names.is_empty()).then(|| Self {
            statement: format!(
                "do $$ declare hex pg_catalog.text; relations pg_catalog.regclass[]; begin \
                   foreach hex in array '{{{}}}'::pg_catalog.text[] loop begin \
                     relations := pg_catalog.array_append(relations, pg_catalog.to_regclass(pg_catalog.convert_from(\
                       pg_catalog.decode(hex, 'hex'), pg_catalog.pg_client_encoding()))); \
                   exception when others then null; end; end loop; \
                   perform _rowhouse.release(relations); \
                 exception when lock_not_available or deadlock_detected then raise; when others then null; end $$",
                names.join(",")
            ),
            must_be_outside_transaction: words(&text)
                .any(|(word, rest)| word.eq_ignore_ascii_case("set") && skip(rest, "transaction").is_some()),
        })
    }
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
    let (mut is_risky, mut is_dynamic) = (false, false);
    for (word, rest) in words(text) {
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

/// Adds the names as they would be in each schema that the text puts in the search path.
fn with_schemas(text: &str, names: BTreeSet<&str>) -> Vec<String> {
    let mut schemas = BTreeSet::new();
    for (word, rest) in words(text).filter(|_| !names.is_empty()) {
        let list = match word.eq_ignore_ascii_case("set") {
            true => skip(rest, "schema"),
            false => word.eq_ignore_ascii_case("search_path").then_some(rest),
        };
        let list = list.into_iter().flat_map(|list| list.split([';', ')']).next());
        let parts = list.flat_map(|list| list.split([',', '\'', '=']).take(NAMES_MAX));
        schemas.extend(parts.filter_map(|part| name_at(skip_all(part, &["to"]))));
        if schemas.len() > NAMES_MAX {
            break;
        }
    }
    let qualified =
        schemas.iter().flat_map(|schema| names.iter().map(move |name| format!("{schema}.{name}")));
    names.iter().map(|name| (*name).to_owned()).chain(qualified).take(NAMES_MAX).collect()
}

/// Each word, with all that follows it.
fn words(mut rest: &str) -> impl Iterator<Item = (&str, &str)> {
    std::iter::from_fn(move || {
        let word;
        (word, rest) = split_word(&rest[rest.find(is_letter)?..]);
        Some((word, rest))
    })
}

/// What follows any spaces and comments. A comment is only looked for in the next few bytes, so that a
/// text full of unclosed ones takes no longer than another.
fn trim(mut text: &str) -> &str {
    loop {
        text = text.trim_ascii_start();
        let closer = match text.get(..2) {
            Some("--") => "\n",
            Some("/*") => "*/",
            _ => return text,
        };
        match text[..text.floor_char_boundary(COMMENT_BYTES_MAX)].find(closer) {
            Some(end) => text = &text[end + closer.len()..],
            None => return text,
        }
    }
}

fn is_letter(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_' || !character.is_ascii()
}

fn split_word(text: &str) -> (&str, &str) {
    text.split_at(text.find(|it| !is_letter(it)).unwrap_or(text.len()))
}

/// What follows a keyword, if that is the next word.
fn skip<'a>(text: &'a str, keyword: &str) -> Option<&'a str> {
    let (word, rest) = split_word(trim(text));
    word.eq_ignore_ascii_case(keyword).then_some(rest)
}

fn skip_all<'a>(text: &'a str, optional: &[&str]) -> &'a str {
    trim(optional.iter().fold(text, |text, keyword| skip(text, keyword).unwrap_or(text)))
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
        // A dollar sign may be part of a name, but two of them more likely end a `DO` block.
        let rest = text.trim_start_matches(|it| is_letter(it) || it == '$');
        let length = text[..text.len() - rest.len()].find("$$").unwrap_or(text.len() - rest.len());
        return text.starts_with(is_letter).then(|| &text[length..]);
    }
    while let Some(quoted) = text.strip_prefix('"') {
        text = quoted.split_once('"')?.1;
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::{names, with_schemas};

    #[test]
    fn a_table_is_named_only_if_it_may_lose_its_key_or_the_like() {
        for (text, expected) in [
            (r#"ALTER TABLE "a""b" DROP CONSTRAINT "a_pkey""#, r#""a""b""#),
            ("alter table if exists only s.t drop id; alter table u add x int", "s.t u"),
            ("alter table t replica identity nothing", "t"),
            ("alter table t alter g set expression as (1)", "t"),
            ("Alter\nTable é Set Unlogged", "é"),
            ("alter /* a */ table -- b\n t$1 drop id", "t$1"),
            ("set search_path to a, \"B\"; alter table t drop id", "t \"B\".t a.t"),
            ("select set_config('search_path', 'a', true); alter table t drop id", "t a.t true.t"),
            ("drop index concurrently if exists i", "i"),
            ("do $$ begin execute 'alter table t drop constraint ' || c; end $$", "t"),
            ("do $$ begin execute format('alter table %I drop id', 's.t'); end $$", "s.t"),
            ("alter table t alter v drop not null, alter v drop default, add w int", ""),
            ("drop view v; create view v as table t", ""),
        ] {
            assert_eq!(with_schemas(text, names(text)).join(" "), expected, "{text}");
        }
    }
}
