//! Reads the tree that PostgreSQL prints for a query under `debug_print_rewritten`.
//!
//! The text is made of nodes, `{TAG :field value ...}`, and lists, `(value ...)`. Which fields a node
//! has depends on PostgreSQL's version, so they are looked up by name.

use std::str::FromStr;

use super::Refusal;

const BYTES_MAX: usize = 4 << 20;
const DEPTH_MAX: usize = 200;

/// PostgreSQL breaks lines at spaces, but breaks a word too if it fills a line of this length.
const LINE_BYTES: usize = 78;

/// A query after PostgreSQL has resolved its names, expanded its views and applied row security.
#[derive(Debug)]
pub struct Tree(pub(super) Node);

#[derive(Debug)]
pub(super) struct Node {
    pub tag: String,
    pub fields: Vec<(String, Part)>,
}

#[derive(Debug)]
pub(super) enum Part {
    Nothing,
    Word(String),
    Node(Node),
    List(Vec<Part>),
    /// A constant's bytes, as they are in the server's memory.
    Datum(Vec<u8>),
}

impl Tree {
    /// Reads the detail of PostgreSQL's log message.
    pub fn read(text: &str) -> Result<Self, Refusal> {
        if text.len() > BYTES_MAX {
            return Err("its tree is over 4 MiB".into());
        }
        let has_broken_word = text.lines().any(|it| it.len() >= LINE_BYTES && !it.contains(' '));
        match Reader(text).part(0)? {
            Part::List(mut queries) if !has_broken_word => match (queries.pop(), queries.pop()) {
                (Some(Part::Node(query)), None) if query.tag == "QUERY" => Ok(Self(query)),
                _ => Err(unreadable()),
            },
            _ => Err(unreadable()),
        }
    }
}

pub(super) fn unreadable() -> Refusal {
    "PostgreSQL's tree of it has a form that is not known".into()
}

impl Node {
    pub fn get(&self, name: &str) -> &Part {
        let field = self.fields.iter().find(|(own, _)| own == name);
        field.map_or(&Part::Nothing, |(_, part)| part)
    }

    /// The field's text, which is empty if it has none.
    pub fn word(&self, name: &str) -> &str {
        if let Part::Word(word) = self.get(name) { word } else { "" }
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<T, Refusal> {
        self.word(name).parse().map_err(|_| unreadable())
    }

    pub fn is(&self, name: &str) -> bool {
        self.word(name) == "true"
    }

    pub fn has(&self, name: &str) -> bool {
        !matches!(self.get(name), Part::Nothing)
    }

    pub fn node(&self, name: &str) -> Result<&Self, Refusal> {
        if let Part::Node(node) = self.get(name) { Ok(node) } else { Err(unreadable()) }
    }

    /// The outermost nodes in one field.
    pub fn nodes(&self, name: &str) -> Vec<&Self> {
        let mut nodes = Vec::new();
        self.get(name).gather(&mut nodes);
        nodes
    }

    /// The outermost nodes in all fields.
    pub fn children(&self) -> Vec<&Self> {
        let mut nodes = Vec::new();
        self.fields.iter().for_each(|(_, part)| part.gather(&mut nodes));
        nodes
    }

    /// This node and all that are under it.
    pub fn descendants(&self) -> impl Iterator<Item = &Self> {
        let mut waiting = vec![self];
        std::iter::from_fn(move || waiting.pop().inspect(|node| waiting.extend(node.children())))
    }
}

impl Part {
    /// The elements of a list.
    pub fn elements(&self) -> &[Self] {
        if let Self::List(parts) = self { parts } else { &[] }
    }

    fn gather<'a>(&'a self, nodes: &mut Vec<&'a Node>) {
        match self {
            Self::Node(node) => nodes.push(node),
            other => other.elements().iter().for_each(|part| part.gather(nodes)),
        }
    }
}

struct Reader<'a>(&'a str);

impl<'a> Reader<'a> {
    fn part(&mut self, depth: usize) -> Result<Part, Refusal> {
        if depth > DEPTH_MAX {
            return Err(format!("its tree is nested over {DEPTH_MAX} deep").into());
        }
        Ok(match self.token()? {
            "<>" => Part::Nothing,
            "(" => {
                let mut parts = Vec::new();
                while !self.skip(')') {
                    parts.push(self.part(depth + 1)?);
                }
                Part::List(parts)
            }
            "{" => {
                let (tag, mut fields) = (self.token()?.to_owned(), Vec::new());
                while !self.skip('}') {
                    let name = self.token()?.strip_prefix(':').ok_or_else(unreadable)?;
                    let part = self.part(depth + 1)?;
                    let has_datum = name == "constvalue" && self.skip('[');
                    fields.push((name.to_owned(), if has_datum { self.datum()? } else { part }));
                }
                Part::Node(Node { tag, fields })
            }
            ")" | "}" => return Err(unreadable()),
            word => Part::Word(word.to_owned()),
        })
    }

    /// Whether the bytes are printed with signs depends on the server's processor.
    fn datum(&mut self) -> Result<Part, Refusal> {
        let mut bytes = Vec::new();
        while !self.skip(']') {
            bytes.push(self.token()?.parse::<i16>().map_err(|_| unreadable())? as u8);
        }
        Ok(Part::Datum(bytes))
    }

    fn skip(&mut self, mark: char) -> bool {
        self.0.trim_ascii_start().strip_prefix(mark).map(|rest| self.0 = rest).is_some()
    }

    /// A backslash makes the next character part of a word, and stays in it.
    fn token(&mut self) -> Result<&'a str, Refusal> {
        let (text, mut is_escaped) = (self.0.trim_start_matches([' ', '\n']), false);
        let ends_word = |character| {
            let was_escaped = is_escaped;
            is_escaped = !was_escaped && character == '\\';
            !was_escaped && " \n(){}".contains(character)
        };
        let token;
        (token, self.0) = text.split_at(text.find(ends_word).ok_or_else(unreadable)?.max(1));
        Ok(token)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_pass_for_a_field_or_a_node() {
        let tree = Tree::read("({QUERY :a :b :c x\\\n\\}\\ :d :constvalue 2 [ -1\n7 ] :e <>})");
        let query = tree.unwrap().0;
        assert_eq!((query.word("a"), query.word("c")), (":b", "x\\\n\\}\\ :d"));
        assert!(matches!(query.get("constvalue"), Part::Datum(bytes) if bytes == &[255, 7]));
        assert!(!query.has("b") && !query.has("d") && !query.has("e"));
    }

    #[test]
    fn a_text_that_is_cut_or_deep_or_broken_is_refused() {
        let broken = format!("({{QUERY :a\n{}\n:b 1}})", "x".repeat(LINE_BYTES));
        for text in ["", "({QUERY :a", "({QUERY} {QUERY})", "({X})", &"(".repeat(9999), &broken] {
            assert!(Tree::read(text).is_err(), "{text}");
        }
    }
}
