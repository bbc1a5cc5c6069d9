//! What can be told of a statement from its tokens alone.
//!
//! A *shape* is a statement without its literals: `where id = 1` and `where id = 2` have the same
//! one. All that is worked out here therefore holds for every execution, and is done once.
//!
//! Most statements are never parsed, so each test errs on the safe side. A statement is a
//! [`Kind::Write`] unless its first word is known to be something less, and a query counts as one
//! if a word such as `into` or `update` is anywhere in it. The names that are collected may be more
//! than it uses, but never fewer. [`crate::judge()`] goes on from there, once the origin has
//! resolved them.

use std::collections::BTreeSet;

use rowhouse_types::resolution::Names;

use crate::assignment::Assignments;
use crate::lexer::Token;
use crate::names::{self, Cast, Found};
use crate::select::Select;
use crate::statement::Statement;
use crate::template::Template;

/// What a statement can do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// It reads, unless something that it names writes.
    Query,
    /// It starts a transaction at the session's own level, or at READ COMMITTED.
    Begin,
    /// It ends a transaction or goes back to a savepoint, which may undo a setting.
    End,
    /// It changes settings, but no data.
    Setting,
    /// It changes neither settings nor data.
    Harmless,
    /// It may do anything.
    Write,
}

/// Which of a session's prepared statements a statement drops.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Deallocation {
    /// It drops none.
    Nothing,
    /// It drops the one with this name.
    Named(String),
    /// It may drop any of them, or all.
    Any,
    /// It holds code that has not been read, so only its text can tell.
    Unknown,
}

/// All statements that differ only in their literals.
#[derive(Debug)]
pub struct Shape {
    /// What it can do.
    pub kind: Kind,
    /// Why it is passed on, if that is known already.
    pub objection: Option<String>,
    /// The highest `$n` in it.
    pub parameters: usize,
    /// Whether it is one query, insert, update, delete or merge. Such a statement cannot end its
    /// transaction, and does not mind what else is in that.
    pub is_plain: bool,
    /// Whether it declares a cursor or fetches from one, and does nothing else.
    pub is_cursor: bool,
    /// Whether it is a `COMMIT` of the session's own transaction.
    pub is_commit: bool,
    /// Whether it may meet another's commit, as a duplicate key or a lock, and so tell of that even
    /// if it changes nothing itself.
    pub meets_others: bool,
    /// Which prepared statements it drops.
    pub deallocates: Deallocation,
    /// What the origin must look up.
    pub names: Names,
    /// Every word and quoted name of a plain statement.
    pub words: BTreeSet<String>,
    /// The words that an opening bracket follows, and so may be calls.
    pub(crate) called: BTreeSet<String>,
    /// The words that follow `AS`.
    pub(crate) labels: BTreeSet<String>,
    /// What it assigns to settings, if that is all that it does.
    pub assignments: Assignments,
    /// The tokens of a query, from which its sample is made.
    pub template: Template,
    /// Whether it selects `*`.
    pub(crate) has_star: bool,
    /// Whether it has no subquery, and no other way to give a column's name to something else.
    pub(crate) is_flat: bool,
    pub(crate) casts: Vec<Cast>,
    pub(crate) select: Option<Select>,
}

/// Keywords whose values differ between sessions or moments.
const CHANGING_WORDS: &[&str] = &[
    "current_catalog",
    "current_date",
    "current_role",
    "current_schema",
    "current_time",
    "current_timestamp",
    "current_user",
    "localtime",
    "localtimestamp",
    "session_user",
    "system_user",
    "tablesample",
    "user",
];

/// Calls that are not in the system catalogs, and that convert text to any type, a time included.
const CONVERTING_CALLS: &[&str] = &["json_query", "json_table", "json_value", "xmltable"];

/// PostgreSQL's system columns, whose values can change with no change in the stream.
const SYSTEM_COLUMNS: &[&str] = &["cmax", "cmin", "ctid", "xmax", "xmin"];

impl Shape {
    /// The shape of a statement.
    pub fn new(statement: &Statement<'_>) -> Self {
        let tokens = &statement.tokens[..];
        let (kind, objection) = classify(tokens);
        let number =
            |token: &Token<'_>| if let Token::Parameter(index) = token { index + 1 } else { 0 };
        let query = if kind == Kind::Query { tokens } else { &[] };
        let Found { names, casts, has_renaming } = names::find(query);
        let beside = |word, side: usize| {
            let pairs = query.windows(2).filter(|pair| pair[side].is(word));
            pairs.filter_map(|pair| pair[1 - side].name()).map(str::to_owned).collect()
        };
        let is_star = |pair: &[Token<'_>]| pair[1].is("*") && !pair[0].is("(");
        let is_plain = is_plain(tokens);
        let words = tokens.iter().filter(|_| is_plain).filter_map(Token::name);
        let words: BTreeSet<_> = words.map(str::to_owned).collect();
        Self {
            kind,
            is_plain,
            is_cursor: tokens
                .first()
                .is_some_and(|first| first.is_any(&["declare", "fetch", "move"]))
                && !tokens.iter().any(|token| token.is_any(&[";", "set_config"])),
            is_commit: kind == Kind::End && tokens[0].is_any(&["commit", "end"]),
            meets_others: kind != Kind::Query || words.iter().any(|it| it.contains("advisory")),
            objection: objection.map(str::to_owned).or_else(|| changing_word(query)),
            parameters: tokens.iter().map(number).max().unwrap_or_default(),
            deallocates: deallocation(tokens),
            names,
            words,
            called: beside("(", 1),
            labels: beside("as", 0),
            assignments: Assignments::new(tokens),
            template: Template::new(query),
            has_star: query.windows(2).any(is_star) || query.iter().any(|token| token.is("table")),
            is_flat: !has_renaming
                && query
                    .iter()
                    .filter(|token| token.is_any(&["select", "values", "table", "unnest"]))
                    .count()
                    == 1,
            casts,
            select: Select::parse(query),
        }
    }

    /// The shape of all that [`Statement::read`] refuses.
    pub fn unreadable() -> Self {
        let objection =
            Some("it is too long, or is written in a way that is not analysed".to_owned());
        let empty = Self::new(&Statement { shape: String::new(), tokens: Vec::new() });
        Self { kind: Kind::Write, objection, deallocates: Deallocation::Unknown, ..empty }
    }

    /// The tables in its `FROM`, each with its schema if that is given. `None` unless it is a query
    /// that has been parsed whole.
    pub fn tables(&self) -> Option<Vec<(Option<&str>, &str)>> {
        let from = self.select.as_ref()?.from.iter();
        Some(from.map(|item| (item.schema.as_deref(), &*item.table)).collect())
    }

    /// Whether a query has this name anywhere in it.
    pub fn mentions(&self, name: &str) -> bool {
        self.words.contains(name)
    }
}

fn classify(tokens: &[Token<'_>]) -> (Kind, Option<&'static str>) {
    let has = |words: &[&str]| tokens.iter().any(|token| token.is_any(words));
    let first = match tokens.iter().find(|token| !token.is("(")) {
        Some(Token::Word(word)) => &**word,
        Some(_) => "?",
        None => "",
    };
    let kind = match first {
        _ if has(&[";"]) => {
            let kinds = || tokens.split(|token| token.is(";")).map(|part| classify(part).0);
            let may_write = kinds().any(|kind| matches!(kind, Kind::Write | Kind::Query));
            return (
                if may_write { Kind::Write } else { Kind::Setting },
                Some("it is several statements"),
            );
        }
        "select" | "with" | "values" | "table" => {
            let is_lock = |pair: &[Token<'_>]| {
                pair[0].is("for") && pair[1].is_any(&["update", "share", "no", "key"])
            };
            return match () {
                () if tokens.windows(2).any(is_lock) => (Kind::Write, Some("it locks rows")),
                () if has(&["into", "update", "delete"]) => (Kind::Write, Some("it writes")),
                () => (Kind::Query, None),
            };
        }
        "begin" | "start" if has(&["serializable", "repeatable"]) => Kind::Setting,
        "begin" | "start" => Kind::Begin,
        "commit" | "end" | "rollback" | "abort" if !has(&["prepared"]) => Kind::End,
        "explain" if tokens.get(1).is_some_and(|next| next.is("rowhouse")) => Kind::Harmless,
        "set" | "reset" | "discard" => Kind::Setting,
        "" | "show" | "savepoint" | "release" | "listen" | "unlisten" | "deallocate" | "close" => {
            Kind::Harmless
        }
        _ => Kind::Write,
    };
    (kind, Some("it is not a query"))
}

fn is_plain(tokens: &[Token<'_>]) -> bool {
    const VERBS: &[&str] =
        &["select", "with", "values", "table", "insert", "update", "delete", "merge"];
    let makes_table =
        |pair: &[Token<'_>]| pair[1].is("into") && !pair[0].is_any(&["insert", "merge"]);
    tokens.iter().find(|token| !token.is("(")).is_some_and(|first| first.is_any(VERBS))
        && !tokens.iter().any(|token| token.is(";"))
        && !tokens.windows(2).any(makes_table)
}

fn deallocation(tokens: &[Token<'_>]) -> Deallocation {
    let statements = || tokens.split(|token| token.is(";"));
    let drops = |statement: &[Token<'_>]| match statement {
        [first, second, ..] => first.is("deallocate") || first.is("discard") && second.is("all"),
        _ => false,
    };
    match tokens {
        [first, name] if first.is("deallocate") && !name.is("all") => {
            Deallocation::Named(name.name().unwrap_or_default().to_owned())
        }
        _ if statements().any(drops) => Deallocation::Any,
        _ if statements().any(|it| it.first().is_some_and(|first| first.is("do"))) => {
            Deallocation::Unknown
        }
        _ => Deallocation::Nothing,
    }
}

fn changing_word(tokens: &[Token<'_>]) -> Option<String> {
    let is_changing = |token: &&Token<'_>| {
        token.is_any(CHANGING_WORDS)
            || token.name().is_some_and(|name| SYSTEM_COLUMNS.contains(&name))
    };
    let converts = |pair: &&[Token<'_>]| pair[0].is_any(CONVERTING_CALLS) && pair[1].is("(");
    let call = || tokens.windows(2).find(converts)?.first();
    let word = tokens.iter().find(is_changing).or_else(call)?.name()?;
    Some(format!("it uses {word}, which can change while the rows do not"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape(text: &str) -> Shape {
        Shape::new(&Statement::read(text).unwrap())
    }

    #[test]
    fn whatever_is_not_known_to_be_harmless_is_a_write() {
        let cases: [(Kind, &[&str]); 6] = [
            (
                Kind::Query,
                &["(select 1) union select 2", "table t", "select substring(a from 1 for 2)"],
            ),
            (
                Kind::Begin,
                &["BEGIN", "start transaction isolation level read committed, read only"],
            ),
            (Kind::End, &["commit and chain", "rollback to savepoint s"]),
            (
                Kind::Setting,
                &["begin isolation level serializable", "set role constraints", "begin; set a = 1"],
            ),
            (Kind::Harmless, &["", "show all", "deallocate all"]),
            (
                Kind::Write,
                &[
                    "with d as (delete from t returning *) select * from d",
                    "with i as (insert into t values (1)) select 1",
                    "select * into u from t",
                    "select * from t for no key update",
                    "select 1; select 2",
                    "commit prepared 'x'",
                    "explain analyze select f()",
                    "fetch all from c",
                    "execute p",
                ],
            ),
        ];
        for (kind, texts) in cases {
            texts.iter().for_each(|text| assert_eq!(shape(text).kind, kind, "{text}"));
        }
    }

    #[test]
    fn only_one_query_or_change_of_rows_is_plain() {
        for text in
            ["(select f())", "with d as (delete from t) insert into u values (1)", "merge into t"]
        {
            assert!(shape(text).is_plain, "{text}");
        }
        for text in ["select 1; select 2", "select 1 into t", "call p()", "do $$ $$", "vacuum", ""]
        {
            assert!(!shape(text).is_plain, "{text}");
        }
        assert!(shape("commit and chain").is_commit && !shape("commit prepared 'x'").is_commit);
        assert!(
            shape("select pg_advisory_lock(1)").meets_others && !shape("select f()").meets_others
        );
    }

    #[test]
    fn the_time_the_user_and_system_columns_are_objections() {
        for text in
            ["select current_date", "select * from t where a = user", "select \"xmin\" from t"]
        {
            assert!(shape(text).objection.is_some(), "{text}");
        }
        assert_eq!(shape("select \"user\" from t").objection, None);
    }
}
