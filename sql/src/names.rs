//! Finds every name in a query that could be a relation, a function, an operator or a type.
//!
//! It goes by position and does not parse. A name that is taken for what it is not costs little:
//! the origin finds nothing by it, or the query is passed on.

use rowhouse_proto::survey::Names;

use crate::lexer::Token;

/// What `IN`, `LIKE`, `BETWEEN`, `CASE`, joins and sorts use without a sign.
const IMPLIED_OPERATORS: [&str; 12] =
    ["=", "<>", "<", "<=", ">", ">=", "~", "!~", "~~", "!~~", "~~*", "!~~*"];

/// The reserved words that end a `FROM` list.
const CLAUSES: &[&str] = &[
    "select",
    "where",
    "group",
    "having",
    "window",
    "order",
    "limit",
    "offset",
    "fetch",
    "union",
    "intersect",
    "except",
];

/// A conversion to a type, in any of its three spellings.
#[derive(Debug, PartialEq)]
pub(crate) struct Cast {
    pub to: String,
    pub from: Source,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Source {
    /// A literal or a parameter.
    Value,
    Column(String),
    Expression,
}

/// One level of brackets.
#[derive(Clone, Copy, Default)]
struct Level {
    is_in_from: bool,
    is_cast: bool,
}

pub(crate) fn find(tokens: &[Token<'_>]) -> (Names, Vec<Cast>) {
    let (mut names, mut casts) = (Names::default(), Vec::new());
    let (mut level, mut outer, mut expects_relation) = (Level::default(), Vec::new(), false);
    for (at, token) in tokens.iter().enumerate() {
        let (before, after) = (&tokens[..at], &tokens[at + 1..]);
        let follows = |words: &[&str]| before.last().is_some_and(|last| last.is_any(words));
        if let Some(name) = token.name() {
            let (qualifier, last, rest) = dotted(name, after);
            if expects_relation {
                names.relations.push((qualifier.map(str::to_owned), last.to_owned()));
            }
            let is_call = after.first().is_some_and(|next| next.is("("));
            names.functions.extend((is_call || follows(&["."])).then(|| name.to_owned()));
            names
                .qualifiers
                .extend(after.first().filter(|next| next.is(".")).map(|_| name.to_owned()));
            let source = match rest {
                _ if follows(&["::"]) || level.is_cast && follows(&["as"]) => {
                    Some(source(&before[..at - 1]))
                }
                [Token::Literal(_), ..] => Some(Source::Value),
                [open, inside @ ..] if open.is("(") => Some(sole_argument(inside)),
                _ => None,
            };
            casts.extend(source.map(|from| Cast { to: last.to_owned(), from }));
        }
        if let Token::Operator(operator) = token {
            names.operators.push((*operator).to_owned());
        }
        // Any word can be a label after these.
        let is_keyword = |words| token.is_any(words) && !follows(&[".", "as"]);
        if token.is_any(&["(", "["]) {
            outer.push(level);
            level = Level { is_in_from: expects_relation, is_cast: follows(&["cast", "treat"]) };
        } else if token.is_any(&[")", "]"]) {
            (level, expects_relation) = (outer.pop().unwrap_or_default(), false);
        } else if token.is_any(&["from", "join", "table"]) {
            (level.is_in_from, expects_relation) = (true, true);
        } else if is_keyword(CLAUSES) {
            (level.is_in_from, expects_relation) = (false, false);
        } else if !token.is_any(&["only", "lateral"]) {
            expects_relation = level.is_in_from && token.is(",");
        }
    }
    names.types = casts.iter().map(|cast| cast.to.clone()).collect();
    names
        .operators
        .extend(IMPLIED_OPERATORS.iter().filter(|_| !tokens.is_empty()).map(|it| (*it).to_owned()));
    for list in
        [&mut names.functions, &mut names.operators, &mut names.types, &mut names.qualifiers]
    {
        list.sort_unstable();
        list.dedup();
    }
    (names, casts)
}

/// The last two parts of a name with dots in it, and the tokens after it.
fn dotted<'a, 't>(
    first: &'a str,
    mut rest: &'a [Token<'t>],
) -> (Option<&'a str>, &'a str, &'a [Token<'t>]) {
    let (mut qualifier, mut last) = (None, first);
    // No name has more than four parts.
    for _ in 0..3 {
        if let [dot, next, after @ ..] = rest
            && let Some(name) = next.name().filter(|_| dot.is("."))
        {
            (qualifier, last, rest) = (Some(last), name, after);
        }
    }
    (qualifier, last, rest)
}

/// What the last of these tokens is, as the operand of a cast that follows them.
fn source(before: &[Token<'_>]) -> Source {
    let is_joined = |token: &Token<'_>| token.is_any(&["::", "||", "->>", "#>>", "collate"]);
    let is_zoned = |end: &[Token<'_>]| {
        ["at", "time", "zone"].iter().zip(end).all(|(word, token)| token.is(word))
    };
    match before {
        // A column in another zone, as Django writes it, is a time if the column is.
        [.., open, _, dot, column, _, _, _, _, close]
            if open.is("(")
                && dot.is(".")
                && close.is(")")
                && is_zoned(&before[before.len() - 5..]) =>
        {
            source(std::slice::from_ref(column))
        }
        [.., joint, _] if is_joined(joint) => Source::Expression,
        [.., joint, _, dot, _] if is_joined(joint) && dot.is(".") => Source::Expression,
        [.., Token::Literal(_) | Token::Parameter(_)] => Source::Value,
        [.., last] => {
            last.name().map_or(Source::Expression, |name| Source::Column(name.to_owned()))
        }
        [] => Source::Expression,
    }
}

fn sole_argument(inside: &[Token<'_>]) -> Source {
    match inside {
        [_, close, ..] if close.is(")") => source(&inside[..1]),
        [_, dot, _, close, ..] if dot.is(".") && close.is(")") => source(&inside[..3]),
        _ => Source::Expression,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lexer::tokens;

    #[test]
    fn every_relation_is_found_and_few_other_names_are() {
        for (text, found) in [
            ("select a, b from t, s.u x, only (v) where c in (d, e) order by f, g", "t s.u only v"),
            (
                "select * from (t join u on t.where = f(a, b), v), lateral (select c, d from w) x, y",
                "t u v lateral select w y",
            ),
            (
                "select (select 1 from t as where, u), a from v left join db.s.w using (b, c), x",
                "t u v s.w x",
            ),
            ("with c as (table t) select array[a, b] from c union select d, e from u", "t c u"),
        ] {
            let relations = find(&tokens(text).unwrap()).0.relations.into_iter();
            let spelled = relations
                .map(|(schema, name)| schema.map_or(name.clone(), |it| format!("{it}.{name}")));
            assert_eq!(spelled.collect::<Vec<_>>().join(" "), found, "{text}");
        }
    }

    #[test]
    fn a_cast_is_found_with_what_it_converts() {
        let column = |name: &str| Source::Column(name.to_owned());
        for (text, from) in [
            ("t.a::date", column("a")),
            ("cast(a as pg_catalog.date)", column("a")),
            ("date(t.a)", column("a")),
            ("(t.a at time zone $1)::date", column("a")),
            ("date '2020-01-01'", Source::Value),
            ("$1::date", Source::Value),
            ("a::text::date", Source::Expression),
            ("cast('no' || 'w' as date)", Source::Expression),
            ("(a)::date", Source::Expression),
        ] {
            let (_, casts) = find(&tokens(text).unwrap());
            assert_eq!(
                casts.into_iter().find(|cast| cast.to == "date").unwrap().from,
                from,
                "{text}"
            );
        }
    }
}
