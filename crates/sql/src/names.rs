//! Finds every name in a query that could be a relation, a function, an operator or a type.
//!
//! It goes by position and does not parse. A name that is taken for what it is not costs little:
//! the origin finds nothing by it, or the query is passed on.

use rowhouse_types::resolution::Names;

use crate::lexer::{Class, Literal, Token};
use crate::place::Place;

/// What `IN`, `LIKE`, `BETWEEN`, `CASE`, joins and sorts use without a sign.
const IMPLIED_OPERATORS: [&str; 12] =
    ["=", "<>", "<", "<=", ">", ">=", "~", "!~", "~~", "!~~", "~~*", "!~~*"];

/// The keywords that a string often follows, and that a table may well be named after.
const STRING_TAKERS: &[&str] = &["case", "escape", "ilike", "like", "limit", "offset", "zone"];

/// A conversion to a type, in any of its spellings: `x::t`, `cast(x as t)`, `t 'x'`, `t(x)` or `(x).t`.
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

/// What [`find`] found.
pub(crate) struct Found {
    pub names: Names,
    pub casts: Vec<Cast>,
    /// As [`Place::has_renaming`].
    pub has_renaming: bool,
}

pub(crate) fn find(tokens: &[Token<'_>]) -> Found {
    let (mut names, mut casts, mut place) = (Names::default(), Vec::new(), Place::default());
    let mut fields = Vec::new();
    for (at, token) in tokens.iter().enumerate() {
        let (before, after) = (&tokens[..at], &tokens[at + 1..]);
        let follows = |words: &[&str]| before.last().is_some_and(|last| last.is_any(words));
        if let Some(name) = token.name() {
            let (qualifier, last, rest) = dotted(name, after);
            if place.expects_relation {
                names.relations.push((qualifier.map(str::to_owned), last.to_owned()));
            }
            let is_call = after.first().is_some_and(|next| next.is("("));
            names.functions.extend((is_call || follows(&["."])).then(|| name.to_owned()));
            names
                .qualifiers
                .extend(after.first().filter(|next| next.is(".")).map(|_| name.to_owned()));
            let (source, may_be_row) = match (rest, place.cast_start()) {
                _ if follows(&["::"]) => (Some(source(&before[..at - 1])), true),
                (_, Some(start)) if follows(&["as"]) => {
                    (Some(operand(&before[start..at - 1])), true)
                }
                ([Token::Literal(Literal { class, .. }), ..], _) => {
                    let is_string = matches!(class, Class::String | Class::Other);
                    (Some(Source::Value), is_string && !token.is_any(STRING_TAKERS))
                }
                ([open, inside @ ..], _) if open.is("(") => (Some(sole_argument(inside)), false),
                _ => (None, false),
            };
            casts.extend(source.map(|from| Cast { to: last.to_owned(), from }));
            names.row_types.extend(may_be_row.then(|| last.to_owned()));
            fields.extend(follows(&["."]).then(|| (name, is_of_expression(before))));
        }
        if let Token::Operator(operator) = token {
            names.operators.push((*operator).to_owned());
        }
        place.pass(tokens, at);
    }
    // `x.t` converts `x` unless `x` is a row, as every relation is that is not a function.
    let fields = fields.into_iter().filter(|(_, is_cast)| *is_cast || place.has_renaming);
    casts.extend(fields.map(|(to, _)| Cast { to: to.to_owned(), from: Source::Expression }));
    names.types = casts.iter().map(|cast| cast.to.clone()).collect();
    names
        .operators
        .extend(IMPLIED_OPERATORS.iter().filter(|_| !tokens.is_empty()).map(|it| (*it).to_owned()));
    for list in [
        &mut names.functions,
        &mut names.operators,
        &mut names.types,
        &mut names.row_types,
        &mut names.qualifiers,
    ] {
        list.sort_unstable();
        list.dedup();
    }
    Found { names, casts, has_renaming: place.has_renaming }
}

/// Whether these tokens end in dots and names that select from an expression, as in `(x).a.`.
fn is_of_expression(before: &[Token<'_>]) -> bool {
    let mut steps = before.rchunks_exact(2).take_while(|step| step[1].is("."));
    // No relation's name has more than three parts, so the search is short.
    steps.by_ref().take(4).any(|step| step[0].name().is_none()) || steps.next().is_some()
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
        [start @ .., last] if last.is("end") || is_of_expression(start) => Source::Expression,
        [.., last] => {
            last.name().map_or(Source::Expression, |name| Source::Column(name.to_owned()))
        }
        [] => Source::Expression,
    }
}

/// What all of these tokens are, as the operand of a `CAST`.
fn operand(tokens: &[Token<'_>]) -> Source {
    match tokens {
        [_] => source(tokens),
        [_, dot, _] if dot.is(".") => source(tokens),
        // A column in another zone is a time if the column is.
        [column @ .., at, time, zone, _]
            if at.is("at") && time.is("time") && zone.is("zone") && column.len() <= 3 =>
        {
            operand(column)
        }
        [open, _, _, _, _, _, _, _, _] if open.is("(") => source(tokens),
        _ => Source::Expression,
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
            let relations = find(&tokens(text).unwrap()).names.relations.into_iter();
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
            ("cast(h -> 'k' as date)", Source::Expression),
            ("case when a then b end::date", Source::Expression),
            ("(t.r).a::date", Source::Expression),
            ("(a).date", Source::Expression),
            ("(a).text.date", Source::Expression),
            ("select x.date from t, lower(t.a) x", Source::Expression),
        ] {
            let casts = find(&tokens(text).unwrap()).casts;
            assert_eq!(
                casts.into_iter().find(|cast| cast.to == "date").unwrap().from,
                from,
                "{text}"
            );
        }
    }
}
