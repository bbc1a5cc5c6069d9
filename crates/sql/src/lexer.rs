//! PostgreSQL's tokens, with `standard_conforming_strings` on.

use std::borrow::Cow;

/// PostgreSQL cuts a longer name short.
const NAME_BYTES_MAX: usize = 63;

const OPERATOR_BYTES: &[u8] = b"+-*/<>=~!@#%^&|`?";

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Token<'a> {
    /// A keyword or a bare name, in lower case.
    Word(Cow<'a, str>),
    Quoted(Cow<'a, str>),
    Literal(Literal<'a>),
    /// A parameter, by its index: `$1` is zero.
    Parameter(usize),
    Operator(&'a str),
    /// Punctuation, or `::`.
    Mark(&'a str),
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Literal<'a> {
    pub class: Class,
    /// Its value or, for [`Class::Other`], just as it is written.
    pub text: Cow<'a, str>,
}

/// Literals of one class start out with the same type.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Class {
    /// An integer that fits in 32 bits.
    Integer,
    Number,
    String,
    /// Bits, a national string, or a string with escapes.
    Other,
}

/// `None` for text that PostgreSQL would refuse, or that versions or spacing make it read
/// differently.
pub(crate) fn tokens(mut text: &str) -> Option<Vec<Token<'_>>> {
    let mut tokens = Vec::with_capacity(text.len().min(256) / 4);
    loop {
        text = skip_space(text)?;
        if text.is_empty() {
            return Some(tokens);
        }
        let (token, length) = token(text)?;
        // Two strings are one if a line break comes between them.
        if matches!((tokens.last(), &token), (Some(Token::Literal(_)), Token::Literal(_))) {
            return None;
        }
        tokens.push(token);
        text = &text[length..];
    }
}

impl Token<'_> {
    /// Whether this is the keyword, operator or mark.
    pub fn is(&self, text: &str) -> bool {
        match self {
            Self::Word(word) => word == text,
            Self::Operator(symbol) | Self::Mark(symbol) => *symbol == text,
            _ => false,
        }
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    /// The name that this could be.
    pub fn name(&self) -> Option<&str> {
        if let Self::Word(name) | Self::Quoted(name) = self { Some(name) } else { None }
    }
}

fn skip_space(mut text: &str) -> Option<&str> {
    loop {
        text = text.trim_start_matches([' ', '\t', '\n', '\r', '\x0c']);
        if text.starts_with("--") {
            text = &text[text.find(['\n', '\r']).unwrap_or(text.len())..];
        } else if text.starts_with("/*") {
            let (mut depth, mut at) = (1, 2);
            while depth > 0 {
                (depth, at) = match text.as_bytes().get(at..at + 2)? {
                    b"/*" => (depth + 1, at + 2),
                    b"*/" => (depth - 1, at + 2),
                    _ => (depth, at + 1),
                };
            }
            text = &text[at..];
        } else {
            return Some(text);
        }
    }
}

/// The token at the start of the text, and its length.
fn token(text: &str) -> Option<(Token<'_>, usize)> {
    let literal = |class, text, length| Some((Token::Literal(Literal { class, text }), length));
    match text.as_bytes() {
        [b'\'', ..] => {
            quoted(text, "'").and_then(|(value, length)| literal(Class::String, value, length))
        }
        [b'"', ..] => {
            let (name, length) = quoted(text, "\"")?;
            (1..=NAME_BYTES_MAX).contains(&name.len()).then_some((Token::Quoted(name), length))
        }
        [b'e' | b'E', b'\'', ..] => {
            let length = escaped_length(text.as_bytes())?;
            match text[..length].contains('\\') {
                true => literal(Class::Other, text[..length].into(), length),
                false => literal(Class::String, quoted(&text[1..], "'")?.0, length),
            }
        }
        [b'b' | b'B' | b'x' | b'X' | b'n' | b'N', b'\'', ..] => {
            let length = 1 + quoted(&text[1..], "'")?.1;
            literal(Class::Other, text[..length].into(), length)
        }
        [b'u' | b'U', b'&', b'\'' | b'"', ..] => None,
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let number = &text[..number_length(text.as_bytes())?];
            let class = if number.parse::<i32>().is_ok() { Class::Integer } else { Class::Number };
            literal(class, number.into(), number.len())
        }
        [b'$', b'0'..=b'9', ..] => {
            let length = 1 + number_length(&text.as_bytes()[1..])?;
            Some((
                Token::Parameter(usize::from(text[1..length].parse::<u16>().ok()?).checked_sub(1)?),
                length,
            ))
        }
        [b'$', rest @ ..] => {
            let tag = text.get(..2 + count(rest, |byte| is_name(byte) && byte != b'$'))?;
            let (value, _) = text[tag.len()..].split_once(tag).filter(|_| tag.ends_with('$'))?;
            literal(Class::String, value.into(), value.len() + 2 * tag.len())
        }
        [b':', b':', ..] => Some((Token::Mark(&text[..2]), 2)),
        [b'(' | b')' | b'[' | b']' | b',' | b';' | b':' | b'.', ..] => {
            Some((Token::Mark(&text[..1]), 1))
        }
        [first, ..] if OPERATOR_BYTES.contains(first) => {
            let operator = operator(text);
            Some((Token::Operator(operator), operator.len()))
        }
        bytes => {
            let word = &text[..count(bytes, is_name)];
            let folded = match word.bytes().any(|byte| byte.is_ascii_uppercase()) {
                true => word.to_ascii_lowercase().into(),
                false => word.into(),
            };
            (1..=NAME_BYTES_MAX).contains(&word.len()).then_some((Token::Word(folded), word.len()))
        }
    }
}

fn is_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

fn count(bytes: &[u8], is_wanted: impl Fn(u8) -> bool) -> usize {
    bytes.iter().take_while(|byte| is_wanted(**byte)).count()
}

/// What is between two quotes, within which a doubled one stands for itself.
fn quoted<'a>(text: &'a str, quote: &str) -> Option<(Cow<'a, str>, usize)> {
    let mut end = 1 + text[1..].find(quote)?;
    let first_end = end;
    while text[end + 1..].starts_with(quote) {
        end += 2 + text[end + 2..].find(quote)?;
    }
    let inner = &text[1..end];
    Some((
        if end == first_end { inner.into() } else { inner.replace(&quote.repeat(2), quote).into() },
        end + 1,
    ))
}

fn escaped_length(bytes: &[u8]) -> Option<usize> {
    let mut at = 2;
    loop {
        at += match bytes.get(at..)? {
            [b'\\', ..] | [b'\'', b'\'', ..] => 2,
            [b'\'', ..] => return Some(at + 1),
            _ => 1,
        };
    }
}

/// `None` if a letter or a dot follows, as in `0x1f` and `1_000`, which only later versions take.
fn number_length(bytes: &[u8]) -> Option<usize> {
    let digits_from = |at: usize| at + count(&bytes[at..], |byte| byte.is_ascii_digit());
    let mut end = digits_from(0);
    if bytes.get(end) == Some(&b'.') {
        end = digits_from(end + 1);
    }
    end = match &bytes[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] => digits_from(end + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => digits_from(end + 2),
        _ => end,
    };
    bytes.get(end).is_none_or(|next| !is_name(*next) && *next != b'.').then_some(end)
}

/// An operator ends where a comment begins. One made only of SQL's own signs does not end in a
/// plus or a minus, so `a=-1` is three tokens and a number.
fn operator(text: &str) -> &str {
    let bytes = text.as_bytes();
    let is_end = |at: &usize| {
        !OPERATOR_BYTES.contains(&bytes[*at])
            || matches!(bytes[*at..], [b'-', b'-', ..] | [b'/', b'*', ..])
    };
    let run = &text[..(1..bytes.len()).find(is_end).unwrap_or(bytes.len())];
    match run.bytes().all(|byte| b"+-*/<>=".contains(&byte)) {
        true => &run[..run.trim_end_matches(['+', '-']).len().max(1)],
        false => run,
    }
}
