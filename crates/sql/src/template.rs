//! Makes the *sample* of a query: a text that PostgreSQL parses just as it does the query, and whose
//! tree then stands for many executions.
//!
//! A sample differs from its query in two ways:
//!
//! - A string becomes `NULL` wherever the grammar allows. Both start out with no type, so they get
//!   the same one, and no user's text reaches the server's log with the tree.
//! - An `IN` list is cut to two elements, so that lists of every length share one tree.
//!
//! The tree says where in the text each constant stood. A [`Slot`] leads from there back to the
//! literals and parameters of an execution.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::lexer::{Class, Token};
use crate::statement::spell;

/// A string after one of these words is a value by itself. After any other, it may be a type's, as
/// in `date '2020-01-01'`.
const BEFORE_VALUES: &[&str] = &[
    "and", "between", "case", "else", "ilike", "like", "or", "select", "then", "when", "(", ",",
    "[",
];

/// A query's tokens, without the values of its literals.
#[derive(Debug, Default)]
pub struct Template(Vec<Part>);

#[derive(Debug)]
enum Part {
    Text(String),
    /// With the literal's index, and whether a sample leaves its value out.
    Literal(usize, Class, bool),
    Parameter(usize),
}

/// Where one of an execution's values is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// The literal with this index.
    Literal(usize),
    /// The same, for one that has escapes or a prefix. Its value is not known.
    Escaped(usize),
    /// The parameter with this index.
    Parameter(usize),
}

/// The text to have parsed.
#[derive(Debug, Default)]
pub struct Sample {
    /// The query.
    pub text: String,
    /// The declared types of its parameters.
    pub types: Vec<u32>,
    /// The text with only the kind of each literal. Samples with the same form and types have the
    /// same tree, but for their constants and for literals that become no constant, as in `ORDER BY 1`.
    pub form: String,
    /// Its literals and parameters, in order.
    pub slots: Vec<Slot>,
}

/// One literal of a sample, or one use of a parameter.
#[derive(Debug, Clone)]
pub struct Slot {
    /// Its offset in the text.
    pub location: usize,
    /// The offset of a minus sign just before it, which PostgreSQL may take into a number.
    pub sign_location: Option<usize>,
    /// Whether it is a literal whose value could shape the tree, as that of `ORDER BY 1` does.
    pub may_shape_tree: bool,
    /// The values that it stands for. The second element of a list stands for all but the first.
    pub sources: Vec<Source>,
}

impl Sample {
    /// Makes PostgreSQL send the tree of each statement that it parses in the rest of a transaction.
    /// Its parameter is a search path, or NULL for the session's own. Only a superuser can keep the
    /// trees out of the server's log.
    pub const PREPARATION: &str = "select pg_catalog.set_config('transaction_read_only', 'on', true), \
        pg_catalog.set_config('lock_timeout', '100ms', true), \
        pg_catalog.set_config('search_path', coalesce($1, pg_catalog.current_setting('search_path')), true), \
        case when pg_catalog.texteq(pg_catalog.current_setting('is_superuser'), 'on') \
            then pg_catalog.set_config('log_min_messages', 'fatal', true) end, \
        pg_catalog.set_config('client_min_messages', 'log', true), \
        pg_catalog.set_config('debug_pretty_print', 'off', true), \
        pg_catalog.set_config('debug_print_rewritten', 'on', true)";
}

impl Template {
    pub(crate) fn new(tokens: &[Token<'_>]) -> Self {
        // PostgreSQL turns `IS DISTINCT FROM NULL` into another test altogether.
        let is_null_test = |three: &[Token<'_>]| {
            three[0].is_any(&["is", "not"]) && three[1].is("distinct") && three[2].is("from")
        };
        let (mut literals, may_hide) = (0.., !tokens.windows(3).any(is_null_test));
        let mut part = |(at, token): (usize, &Token<'_>)| match token {
            Token::Literal(literal) => {
                let is_string =
                    literal.class == Class::String || literal.text.starts_with(['e', 'E']);
                let is_hidden =
                    is_string && may_hide && may_be_null(&tokens[..at], &tokens[at + 1..]);
                Part::Literal(literals.next().unwrap_or_default(), literal.class, is_hidden)
            }
            Token::Parameter(index) => Part::Parameter(*index),
            other => Part::Text(spell(other)),
        };
        Self(tokens.iter().enumerate().map(&mut part).collect())
    }

    /// For each literal whose class does not tell its type, a letter that does. Two executions with
    /// the same letters can share a sample.
    pub fn kinds<'a>(&'a self, literals: &'a [&str]) -> impl Iterator<Item = char> {
        self.0.iter().filter_map(|part| match *part {
            Part::Literal(index, class @ (Class::Number | Class::Other), _) => {
                Some(kind(class, literals[index]))
            }
            _ => None,
        })
    }

    /// The sample of an execution with these literals, and these declared types of parameters.
    pub fn sample(&self, literals: &[&str], declared: &[u32]) -> Sample {
        let (mut sample, mut numbers) = (Sample::default(), BTreeMap::new());
        let (mut at, mut rest_of_list) = (0, None);
        while let Some(part) = self.0.get(at) {
            let location = sample.text.len();
            let (text, form) = match *part {
                Part::Text(ref text) => (text.clone(), None),
                Part::Literal(index, class, is_hidden) => {
                    let (text, kind) = (literals[index], kind(class, literals[index]));
                    let text = match class {
                        _ if is_hidden && kind == 'e' => "null".to_owned(),
                        Class::String => format!("'{}'", text.replace('\'', "''")),
                        _ => text.to_owned(),
                    };
                    (text, Some(kind))
                }
                Part::Parameter(index) => {
                    let number = *numbers.entry(index).or_insert_with(|| {
                        sample.types.push(declared.get(index).copied().unwrap_or_default());
                        sample.types.len()
                    });
                    (format!("${number}"), None)
                }
            };
            let last = rest_of_list.take_if(|(second, _)| *second == at).map_or(at, |it| it.1);
            if part.source().is_some() {
                let is_signed = at > 0 && self.0[at - 1].is("-");
                let is_number = matches!(part, Part::Literal(_, Class::Integer | Class::Number, _));
                let is_operand = at > 0 && self.0[at - 1].takes_operand() || self.begins_list(at);
                sample.slots.push(Slot {
                    location,
                    sign_location: is_signed.then(|| location - "- ".len()),
                    may_shape_tree: form.is_some() && text != "null" && !(is_number && is_operand),
                    sources: self.0[at..=last].iter().filter_map(Part::source).collect(),
                });
            }
            if part.is("in") {
                rest_of_list = self.list_end(at, literals, declared).map(|last| (at + 4, last));
            }
            _ = write!(sample.text, "{text} ");
            _ = match form {
                Some(kind) => write!(sample.form, "${kind} "),
                None => write!(sample.form, "{text} "),
            };
            at = last + 1;
        }
        sample
    }

    /// Whether the part at `at` is one of the first two elements of an `IN` list.
    fn begins_list(&self, at: usize) -> bool {
        match &self.0[..at] {
            [.., word, open] if word.is("in") && open.is("(") => true,
            [.., word, open, _, comma] => word.is("in") && open.is("(") && comma.is(","),
            _ => false,
        }
    }

    /// The place of the last element of the list after the `IN` at `at`, if it has several and all
    /// would be given the same type.
    fn list_end(&self, at: usize, literals: &[&str], declared: &[u32]) -> Option<usize> {
        let sort = |part: &Part| match *part {
            Part::Literal(index, class, _) => Some((kind(class, literals[index]), 0)),
            Part::Parameter(index) => Some(('$', declared.get(index).copied().unwrap_or_default())),
            Part::Text(_) => None,
        };
        let inside = self.0.get(at + 2..).filter(|_| self.0[at + 1].is("("))?;
        let first = sort(inside.first()?).filter(|(kind, _)| "ilne$".contains(*kind))?;
        let length = inside.iter().position(|part| part.is(")"))?;
        let is_regular = |(place, part): (usize, &Part)| match place % 2 {
            0 => sort(part) == Some(first),
            _ => part.is(","),
        };
        let list = &inside[..length];
        // A parameter that is also used elsewhere gets its type from both places.
        let listed: Vec<_> = list.iter().filter_map(Part::source).collect();
        let mut others = self.0[..at].iter().chain(&inside[length..]).filter_map(Part::source);
        let is_apart = first.0 != '$' || others.all(|source| !listed.contains(&source));
        (length >= 3 && length % 2 == 1 && is_apart && list.iter().enumerate().all(is_regular))
            .then_some(at + 1 + length)
    }
}

impl Part {
    fn is(&self, text: &str) -> bool {
        matches!(self, Self::Text(own) if own == text)
    }

    /// Whether a number after it can only be a value.
    fn takes_operand(&self) -> bool {
        ["=", "<>", "!=", "<", "<=", ">", ">=", "+", "*", "/", "when", "then", "else"]
            .iter()
            .any(|it| self.is(it))
    }

    fn source(&self) -> Option<Source> {
        match *self {
            Self::Text(_) => None,
            Self::Literal(index, Class::Other, _) => Some(Source::Escaped(index)),
            Self::Literal(index, ..) => Some(Source::Literal(index)),
            Self::Parameter(index) => Some(Source::Parameter(index)),
        }
    }
}

/// A letter for the type that PostgreSQL first gives a literal.
fn kind(class: Class, text: &str) -> char {
    match (class, text) {
        (Class::Integer, _) => 'i',
        // With a minus sign, these two fit a narrower type than they do without.
        (Class::Number, _) if text.parse() == Ok(1_u64 << 31) => 'I',
        (Class::Number, _) if text.parse() == Ok(1_u64 << 63) => 'L',
        (Class::Number, _) if text.parse::<i64>().is_ok() => 'l',
        (Class::Number, _) => 'n',
        (Class::String, _) => 'e',
        (Class::Other, _) if text.starts_with(['e', 'E']) => 'e',
        (Class::Other, _) if text.starts_with(['n', 'N']) => 'c',
        (Class::Other, _) => 'b',
    }
}

/// Whether `NULL` can stand for a string between these tokens. The name of a setting and the length
/// of an interval stay, because a footprint depends on them.
fn may_be_null(before: &[Token<'_>], after: &[Token<'_>]) -> bool {
    let is_needed = matches!(before, [.., name, _] if name.is_any(&["extract", "current_setting"]))
        || matches!(after, [_, name, ..] if name.is("interval"));
    let is_free =
        |last: &Token<'_>| matches!(last, Token::Operator(_)) || last.is_any(BEFORE_VALUES);
    !is_needed && before.last().is_some_and(is_free)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Statement;

    fn sample(text: &str, declared: &[u32]) -> Sample {
        let statement = Statement::read(text).unwrap();
        Template::new(&statement.tokens).sample(&statement.literals().values(), declared)
    }

    #[test]
    fn strings_are_left_out_where_the_grammar_allows() {
        let text = r"select 'a' || e'\\', date '2020-01-01', current_setting('x.y'), b'1' limit 5";
        assert_eq!(
            sample(text, &[]).text,
            "select null || null , date '2020-01-01' , current_setting ( 'x.y' ) , b'1' limit 5 "
        );
    }

    #[test]
    fn lists_of_every_length_have_one_form() {
        let long = sample("select a in ($1, $2, $3, $4) and b in (7, 8, 9) limit $5", &[23; 5]);
        assert_eq!(long.text, "select a in ( $1 , $2 ) and b in ( 7 , 8 ) limit $3 ");
        assert_eq!(long.slots[1].sources, [1, 2, 3].map(Source::Parameter));
        assert_eq!(long.slots[4].sources, [Source::Parameter(4)]);
        let short = sample("select a in ($1, $2) and b in (1, 2) limit $3", &[23; 3]);
        assert_eq!((long.form, long.types), (short.form, short.types));
    }

    #[test]
    fn a_list_of_unlike_elements_is_left_whole() {
        for (text, declared) in [
            ("a in (1, 2, 1.5)", &[][..]),
            ("a in ($1, $2, $3)", &[21, 21, 23]),
            ("a in ($1, $2, $3) and b = $3", &[]),
            ("a in (1, 2, 3 + b)", &[]),
        ] {
            assert!(sample(text, declared).slots.iter().all(|it| it.sources.len() == 1), "{text}");
        }
    }
}
