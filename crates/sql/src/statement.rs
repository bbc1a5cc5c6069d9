//! A statement's text, split into a shape and the literals that fill it.

use std::fmt::Write;

use rowhouse_types::Dialect;

use crate::lexer::{Class, Literal, Token, tokens};
use crate::place::Place;
use crate::types::names_the_time;

/// A longer statement is passed on unread.
const TEXT_BYTES_MAX: usize = 64 << 10;

/// The text of a simple query or of a prepared statement.
#[derive(Debug)]
pub struct Statement<'a> {
    /// The tokens in one spelling, with no comments, and only the class of each literal.
    pub shape: String,
    pub(crate) tokens: Vec<Token<'a>>,
}

/// The values of a statement's literals, in order.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Literals {
    /// The values, each followed by a zero byte, which no value can contain.
    joined: String,
    /// Whether any is a string, and so may be read by the settings in force when it is parsed.
    pub has_strings: bool,
    /// Whether any could be read as the present time, like `'today'`.
    pub may_name_the_time: bool,
}

impl<'a> Statement<'a> {
    /// Splits a text into its shape and its literals. Returns `None` if the text is too long, or
    /// might not be read just as PostgreSQL reads it.
    pub fn read(text: &'a str) -> Option<Self> {
        let mut tokens =
            tokens(Some(text).filter(|_| text.len() <= TEXT_BYTES_MAX && !text.contains('\0'))?)?;
        while tokens.pop_if(|last| last.is(";")).is_some() {}
        Some(Self::of(tokens, text.len()))
    }

    fn of(tokens: Vec<Token<'a>>, size_hint: usize) -> Self {
        let (mut shape, mut is_attached) = (String::with_capacity(size_hint + 16), true);
        for token in &tokens {
            let mark = if let Token::Mark(mark) = token { *mark } else { "" };
            if !is_attached && !matches!(mark, "." | "," | ")" | "[" | "]" | "::" | ";") {
                shape.push(' ');
            }
            is_attached = matches!(mark, "." | "(" | "[" | "::");
            match token {
                Token::Word(word) => shape.push_str(word),
                Token::Quoted(name) => shape.extend(["\"", &name.replace('"', "\"\""), "\""]),
                Token::Operator(symbol) | Token::Mark(symbol) => shape.push_str(symbol),
                Token::Parameter(index) => _ = write!(shape, "${}", index + 1),
                Token::Literal(Literal { class: Class::Integer, .. }) => shape.push_str("$int"),
                Token::Literal(Literal { class: Class::Number, .. }) => shape.push_str("$number"),
                Token::Literal(Literal { class: Class::String, .. }) => shape.push_str("$string"),
                Token::Literal(Literal { class: Class::Other, .. }) => shape.push_str("$other"),
            }
        }
        Self { shape, tokens }
    }

    /// A parsed query's text for the origin: with no comments, with only built-in functions, and in
    /// PostgreSQL with every table's schema.
    /// `None` if it has a literal with no plain spelling, or something that the dialect lacks.
    pub fn plain_text(&self, dialect: Dialect) -> Option<String> {
        let (has, mut words) =
            (|words: &[&str]| self.tokens.iter().any(|it| it.is_any(words)), Vec::new());
        if dialect == Dialect::Sqlite
            && (has(&["fetch", "any", "::", "rows"]) || has(&["offset"]) && !has(&["limit"]))
        {
            return None;
        }
        let mut place = Place::default();
        for (at, token) in self.tokens.iter().enumerate() {
            let precedes = |mark| self.tokens.get(at + 1).is_some_and(|next| next.is(mark));
            let is_call =
                token.is_any(&["count", "sum", "min", "max", "avg", "round"]) && precedes("(");
            let is_table = place.expects_relation && token.name().is_some();
            place.pass(&self.tokens, at);
            let spelled = || spell(token);
            words.push(match (token, dialect) {
                (Token::Literal(Literal { class: Class::Other, .. }), _) => return None,
                (Token::Literal(Literal { class: Class::String, text }), _) => {
                    format!("'{}'", text.replace('\'', "''"))
                }
                (Token::Literal(Literal { text, .. }), _) => text.to_string(),
                (_, Dialect::Postgres) if is_call => format!("pg_catalog.{}", token.name()?),
                (_, Dialect::Postgres) if is_table && !precedes(".") => {
                    format!("public.{}", spelled())
                }
                (_, Dialect::Sqlite)
                    if is_table && token.name() == Some("public") && precedes(".") =>
                {
                    "main".to_owned()
                }
                _ => spelled(),
            });
        }
        Some(words.join(" "))
    }

    /// Its words and its quoted names.
    pub fn words(&self) -> impl Iterator<Item = &str> {
        self.tokens.iter().filter_map(Token::name)
    }

    /// Its literals.
    pub fn literals(&self) -> Literals {
        let mut literals = Literals::default();
        for token in &self.tokens {
            let Token::Literal(Literal { class, text }) = token else { continue };
            literals.joined.extend([text, "\0"]);
            if matches!(class, Class::String | Class::Other) {
                // An escape such as `\x6e` could spell any word.
                let has_escape = *class == Class::Other && text.replace("\\\\", "").contains('\\');
                literals.has_strings = true;
                literals.may_name_the_time |= has_escape || names_the_time(text.as_bytes());
            }
        }
        literals
    }

    /// If this is `EXPLAIN ROWHOUSE`, the statement that it asks about.
    pub fn explained(&self) -> Option<Self> {
        match &self.tokens[..] {
            [explain, rowhouse, rest @ ..]
                if explain.is("explain")
                    && rowhouse.is("rowhouse")
                    && !rest.iter().any(|token| token.is(";")) =>
            {
                Some(Self::of(rest.to_vec(), self.shape.len()))
            }
            _ => None,
        }
    }

    /// If this is `SET rowhouse.NAME = VALUE`, the name and the value. `DEFAULT` is left out.
    pub fn rowhouse_setting(&self) -> Option<(&str, String)> {
        let (set, rest) = self.tokens.split_first()?;
        let rest = &rest[usize::from(rest.first()?.is_any(&["local", "session"]))..];
        let [prefix, dot, name, _to, value @ ..] = rest else { return None };
        let is_ours = set.is("set") && prefix.name() == Some("rowhouse") && dot.is(".");
        let value = match value {
            [Token::Literal(literal)] => &literal.text,
            [Token::Operator(_), Token::Literal(_)] => "a signed number",
            [word] if !word.is_any(&["default", "current"]) => word.name()?,
            _ => return None,
        };
        is_ours.then_some((name.name()?, value.to_owned()))
    }
}

/// A literal that means the same under any settings and in any client encoding.
pub fn quote(text: &str) -> String {
    let spell = |character: char| match character {
        '\'' => "''".to_owned(),
        ' '..='~' if !matches!(character, '\\' | '$') => character.to_string(),
        _ => format!("\\U{:08x}", u32::from(character)),
    };
    format!("e'{}'", text.chars().map(spell).collect::<String>())
}

/// One token, as a shape has it.
pub(crate) fn spell(token: &Token<'_>) -> String {
    Statement::of(vec![token.clone()], 0).shape
}

impl Literals {
    /// All of them, in a form that tells any two lists apart.
    pub fn as_bytes(&self) -> &[u8] {
        self.joined.as_bytes()
    }

    /// Each of them. One with escapes is just as it is written.
    pub fn values(&self) -> Vec<&str> {
        self.joined.split_terminator('\0').collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn assert_reads(text: &str, shape: &str, literals: &[&str]) {
        let statement = Statement::read(text).unwrap();
        assert_eq!(
            (statement.shape.as_str(), &statement.literals().values()[..]),
            (shape, literals)
        );
    }

    #[test]
    fn spelling_comments_and_values_are_not_part_of_a_shape() {
        assert_reads(
            "SELECT/*a/*b*/c*/\"A\"\"b\" . *--x\nFROM T;;",
            "select \"A\"\"b\".* from t",
            &[],
        );
        assert_reads("a=-1 and b<>.5e3", "a = - $int and b <> $number", &["1", ".5e3"]);
        assert_reads("a@-2147483648*/**/$12", "a @- $number * $12", &["2147483648"]);
        assert_reads(
            "f('it''s', e'a''b', '')",
            "f ($string, $string, $string)",
            &["it's", "a'b", ""],
        );
        assert_reads("$x$ $$ ; $x$::a$b", "$string::a$b", &[" $$ ; "]);
        assert_reads(
            r"E'\'; drop', x'1f', 'a\'",
            "$other, $other, $string",
            &[r"E'\'; drop'", "x'1f'", r"a\"],
        );
    }

    #[test]
    fn what_could_be_misread_is_not_read() {
        let long_name = "n".repeat(64);
        for text in [
            "'no'\n'w'",
            "'open",
            "/* /* */",
            "U&'a'",
            "0x1f",
            "1_000",
            "$0",
            "$a",
            "\"\"",
            "{",
            &long_name,
        ] {
            assert!(Statement::read(text).is_none(), "{text}");
        }
        assert!(Statement::read(&" ".repeat(TEXT_BYTES_MAX + 1)).is_none());
    }

    #[test]
    fn a_string_that_could_be_the_time_is_noticed() {
        let may = |text| Statement::read(text).unwrap().literals().may_name_the_time;
        assert!(
            ["'NOW'", "'[today,)'", "'tomorrow 10:00'", r"e'\x6eow'", r"'{n\ow}'"]
                .into_iter()
                .all(may)
        );
        assert!(!["'snow'", "'unknown'", r"e'a\\b'", "now"].into_iter().any(may));
    }
}
