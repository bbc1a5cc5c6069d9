//! Recognises statements that do nothing but give values to settings, as an application's
//! `SET LOCAL app.tenant = 7` does at the start of each transaction.

use crate::lexer::{Class, Token};
use crate::template::Source;
use crate::wire::Bind;

/// A setting and its new value.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Assignment {
    /// The setting's name, in lower case.
    pub name: String,
    /// Its value, as `current_setting` will give it if the setting is a custom one.
    pub value: String,
    /// Whether the value lasts only until the transaction ends.
    pub is_local: bool,
}

/// The name, the value and the scope of each assignment in a statement.
#[derive(Debug, Default)]
pub struct Assignments(Vec<[Given; 3]>);

#[derive(Debug)]
enum Given {
    Word(String),
    Value(Source),
    /// A literal that `SET` may spell otherwise than it is written.
    Integer(usize),
    Unreadable,
}

impl Assignments {
    /// It is empty unless the statement is one `SET`, or selects only calls of `set_config`.
    pub(crate) fn new(tokens: &[Token<'_>]) -> Self {
        let mut reader = Reader { tokens, literals: 0 };
        let found = if reader.skip("set") { reader.set() } else { reader.calls() };
        Self(found.filter(|_| reader.tokens.is_empty()).unwrap_or_default())
    }

    /// Whether the statement is of some other kind.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What one execution assigns, if that is certain.
    pub fn of(&self, literals: &[&str], bind: &Bind) -> Option<Vec<Assignment>> {
        let text = |given: &Given| match *given {
            Given::Word(ref word) => Some(word.clone()),
            Given::Value(Source::Literal(index)) => Some(literals[index].to_owned()),
            Given::Value(Source::Parameter(index)) => {
                let text = str::from_utf8(bind.values.get(index)?.as_ref()?).ok()?;
                Some(text.to_owned())
            }
            Given::Integer(index) => Some(literals[index].parse::<i32>().ok()?.to_string()),
            Given::Value(Source::Escaped(_)) | Given::Unreadable => None,
        };
        let assignment = |[name, value, scope]: &[Given; 3]| {
            let is_local = match &*text(scope)? {
                "true" | "t" | "\u{1}" => true,
                "false" | "f" | "\0" => false,
                _ => return None,
            };
            Some(Assignment {
                name: text(name)?.to_ascii_lowercase(),
                value: text(value)?,
                is_local,
            })
        };
        self.0.iter().map(assignment).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
    }
}

struct Reader<'a, 't> {
    tokens: &'a [Token<'t>],
    /// How many literals have been read.
    literals: usize,
}

impl Reader<'_, '_> {
    fn set(&mut self) -> Option<Vec<[Given; 3]>> {
        let is_local = !self.skip("session") && self.skip("local");
        let mut name = self.tokens.split_off_first()?.name()?.to_owned();
        while self.skip(".") {
            name.extend([".", self.tokens.split_off_first()?.name()?]);
        }
        let has_value = (self.skip("=") || self.skip("to")) && !self.skip("default");
        let value = self.given().filter(|_| has_value)?;
        Some(vec![[Given::Word(name), value, Given::Word(is_local.to_string())]])
    }

    fn calls(&mut self) -> Option<Vec<[Given; 3]>> {
        let mut calls = Vec::new();
        while self.skip(if calls.is_empty() { "select" } else { "," }) {
            _ = self.skip("pg_catalog") && self.skip(".");
            self.skip("set_config").then_some(())?;
            calls.push([self.argument("(")?, self.argument(",")?, self.argument(",")?]);
            self.skip(")").then_some(())?;
            if self.skip("as") {
                self.tokens.split_off_first()?.name()?;
            }
        }
        Some(calls)
    }

    fn argument(&mut self, before: &str) -> Option<Given> {
        let is_value =
            |token: &Token<'_>| token.name().is_none() || token.is_any(&["true", "false"]);
        (self.skip(before) && is_value(self.tokens.first()?)).then_some(())?;
        let given = self.given()?;
        (!self.skip("::") || self.skip("text")).then_some(given)
    }

    fn given(&mut self) -> Option<Given> {
        Some(match self.tokens.split_off_first()? {
            Token::Parameter(index) => Given::Value(Source::Parameter(*index)),
            Token::Literal(literal) => {
                self.literals += 1;
                match literal.class {
                    Class::String => Given::Value(Source::Literal(self.literals - 1)),
                    Class::Integer => Given::Integer(self.literals - 1),
                    Class::Number | Class::Other => Given::Unreadable,
                }
            }
            other => Given::Word(other.name()?.to_owned()),
        })
    }

    fn skip(&mut self, text: &str) -> bool {
        self.tokens.first().is_some_and(|first| first.is(text))
            && self.tokens.split_off_first().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Statement;

    fn assigned(text: &str) -> Option<String> {
        let statement = Statement::read(text).unwrap();
        let bind = Bind { values: vec![Some("seven".into()), None], ..Bind::default() };
        let all = Assignments::new(&statement.tokens).of(&statement.literals().values(), &bind)?;
        let show = |it: &Assignment| format!("{}={} {};", it.name, it.value, it.is_local);
        Some(all.iter().map(show).collect())
    }

    #[test]
    fn every_spelling_of_an_assignment_gives_the_value_that_postgresql_stores() {
        for (text, expected) in [
            ("SET LOCAL App.Tenant = 007", "app.tenant=7 true;"),
            ("set session a.b.c to Word", "a.b.c=word false;"),
            ("set \"a.b\" = 'it''s'", "a.b=it's false;"),
            (
                "select set_config('A.b', $1::text, true) as x, pg_catalog.set_config('c.d', '', false)",
                "a.b=seven true;c.d= false;",
            ),
        ] {
            assert_eq!(assigned(text).as_deref(), Some(expected), "{text}");
        }
    }

    #[test]
    fn what_is_not_certain_is_no_assignment() {
        for text in [
            "set a.b = default",
            "set a.b = 1, 2",
            "set a.b = -1",
            "set a.b = 1.50",
            "set time zone 'UTC'",
            "select set_config('a.b', $2, true)",
            "select set_config('a.b', user, true)",
            "select set_config('a.b', 'c', true) from t",
            "select set_config('a.b', 'c', true), f()",
        ] {
            assert_eq!(assigned(text), None, "{text}");
        }
    }
}
