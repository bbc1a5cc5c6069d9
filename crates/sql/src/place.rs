//! Follows where in a query each token stands, by its brackets and its reserved words.

use crate::lexer::Token;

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

/// Where the next token stands.
#[derive(Default)]
pub(crate) struct Place {
    /// Whether a name here would be a relation's.
    pub expects_relation: bool,
    /// Whether a `FROM` list so far has a function, or new names for a relation's columns.
    pub has_renaming: bool,
    level: Level,
    outer: Vec<Level>,
}

/// One level of brackets.
#[derive(Clone, Copy, Default)]
struct Level {
    is_in_from: bool,
    /// In a relation of the `FROM` list, as opposed to the condition that joins it.
    is_in_item: bool,
    /// For the brackets of a `CAST`, the index of the first token inside.
    cast_start: Option<usize>,
}

impl Place {
    /// Where the operand starts, if this is directly inside the brackets of a `CAST`.
    pub fn cast_start(&self) -> Option<usize> {
        self.level.cast_start
    }

    /// Moves past the token at `at`.
    pub fn pass(&mut self, tokens: &[Token<'_>], at: usize) {
        let (token, level) = (&tokens[at], &mut self.level);
        let follows = |words: &[&str]| at > 0 && tokens[at - 1].is_any(words);
        // Any word can be a label after these.
        let is_keyword = |words| token.is_any(words) && !follows(&[".", "as"]);
        if token.is_any(&["(", "["]) {
            self.has_renaming |= level.is_in_item && !self.expects_relation;
            self.outer.push(*level);
            *level = Level {
                is_in_from: self.expects_relation,
                is_in_item: false,
                cast_start: follows(&["cast", "treat"]).then_some(at + 1),
            };
        } else if token.is_any(&[")", "]"]) {
            (*level, self.expects_relation) = (self.outer.pop().unwrap_or_default(), false);
        } else if token.is_any(&["from", "join", "table"]) {
            (level.is_in_from, self.expects_relation) = (true, true);
        } else if is_keyword(CLAUSES) {
            (level.is_in_from, level.is_in_item, self.expects_relation) = (false, false, false);
        } else if !token.is_any(&["only", "lateral"]) {
            level.is_in_item &= !is_keyword(&["on", "using"]);
            self.expects_relation = level.is_in_from && token.is(",");
        }
        level.is_in_item |= self.expects_relation;
    }
}
