//! The grammar of the queries that are answered from sets. Anything else gives `None`.
//!
//! It may take a text that PostgreSQL refuses. No harm follows, because no shape is answered from
//! sets until PostgreSQL has run it and described the same columns.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use super::{EQUAL, Filter, Operand, Output, Select, Sort, SortKey, Source};
use crate::lexer::{Class, Token};
use crate::types::Type;

/// How deeply brackets and `NOT` may nest.
const DEPTH_MAX: usize = 32;

/// Each sign, what it accepts, and what it accepts with its sides swapped.
const COMPARISONS: [(&str, &[Ordering], &[Ordering]); 7] = [
    ("=", EQUAL, EQUAL),
    ("<>", &[Less, Greater], &[Less, Greater]),
    ("!=", &[Less, Greater], &[Less, Greater]),
    ("<", &[Less], &[Greater]),
    (">", &[Greater], &[Less]),
    ("<=", &[Less, Equal], &[Greater, Equal]),
    (">=", &[Greater, Equal], &[Less, Equal]),
];

type Condition = Filter<String, Operand>;

struct Parser<'a> {
    rest: &'a [Token<'a>],
    /// How many literals have been passed.
    literals: usize,
}

impl Select {
    pub fn parse(tokens: &[Token<'_>]) -> Option<Self> {
        let mut parser = Parser { rest: tokens, literals: 0 };
        parser.select().filter(|_| parser.rest.is_empty())
    }
}

impl Parser<'_> {
    fn select(&mut self) -> Option<Select> {
        self.expect(&["select"])?;
        let outputs = self.list(",", Self::output)?;
        self.expect(&["from"])?;
        let (table, _) = self.column()?;
        if !self.eat(&["where"]) {
            self.eat(&["as"]);
            self.name()?;
            self.expect(&["where"])?;
        }
        let filter = self.or(0)?;
        let order =
            if self.eat(&["order", "by"]) { self.list(",", Self::sort)? } else { Vec::new() };
        let (mut limit, mut offset) = (None, None);
        loop {
            if limit.is_none() && self.eat(&["limit"]) {
                limit = Some(self.operand()?);
            } else if limit.is_none()
                && (self.eat(&["fetch", "first"]) || self.eat(&["fetch", "next"]))
            {
                limit = Some(self.operand()?);
                self.expect(&["rows", "only"]).or_else(|| self.expect(&["row", "only"]))?;
            } else if offset.is_none() && self.eat(&["offset"]) {
                offset = Some(self.operand()?);
                self.eat(&["rows"]);
            } else {
                return Some(Select { table, outputs, filter, order, limit, offset });
            }
        }
    }

    fn output(&mut self) -> Option<Option<Output>> {
        if let [_, dot, star, rest @ ..] = self.rest
            && self.rest[0].name().is_some()
            && dot.is(".")
            && star.is("*")
        {
            self.rest = rest;
            return Some(None);
        }
        if self.eat(&["*"]) {
            return Some(None);
        }
        let (column, _) = self.column()?;
        let has_label = self.eat(&["as"]) || !self.rest.first()?.is_any(&[",", "from"]);
        let label = if has_label { self.name()? } else { column.clone() };
        Some(Some(Output { column, label }))
    }

    fn or(&mut self, depth: usize) -> Option<Condition> {
        let and =
            |parser: &mut Self| parser.list("and", |parser| parser.term(depth)).map(Filter::And);
        let mut parts = self.list("or", and)?;
        if parts.len() == 1 { parts.pop() } else { Some(Filter::Or(parts)) }
    }

    fn term(&mut self, depth: usize) -> Option<Condition> {
        match () {
            () if depth > DEPTH_MAX => None,
            () if self.eat(&["not"]) => Some(not(self.term(depth + 1)?, true)),
            () if self.eat(&["("]) => self.or(depth + 1).filter(|_| self.eat(&[")"])),
            () if self.rest.first()?.name().is_some() => self.predicate(),
            () => {
                let (value, (_, swapped)) = (self.operand()?, self.comparison()?);
                Some(Filter::Compare(self.column()?.0, swapped, vec![value]))
            }
        }
    }

    fn predicate(&mut self) -> Option<Condition> {
        let (column, _) = self.column()?;
        if self.eat(&["is"]) {
            let is_negated = self.eat(&["not"]);
            return self.expect(&["null"]).map(|()| not(Filter::IsNull(column), is_negated));
        }
        if let Some((orders, _)) = self.comparison() {
            let values = match self.eat(&["any", "("]) {
                true => self.array().filter(|_| self.eat(&[")"]))?,
                false => vec![self.operand()?],
            };
            return Some(Filter::Compare(column, orders, values));
        }
        let is_negated = self.eat(&["not"]);
        let condition = if self.eat(&["in", "("]) {
            Filter::Compare(
                column,
                EQUAL,
                self.list(",", Self::operand).filter(|_| self.eat(&[")"]))?,
            )
        } else if self.eat(&["between"]) {
            let low = Filter::Compare(column.clone(), &[Greater, Equal], vec![self.operand()?]);
            self.expect(&["and"])?;
            Filter::And(vec![low, Filter::Compare(column, &[Less, Equal], vec![self.operand()?])])
        } else {
            let truth = Operand {
                source: Source::Bool(true),
                cast: None,
                is_negated: false,
                is_array: false,
            };
            Some(Filter::Compare(column, EQUAL, vec![truth])).filter(|_| !is_negated)?
        };
        Some(not(condition, is_negated))
    }

    fn comparison(&mut self) -> Option<(&'static [Ordering], &'static [Ordering])> {
        COMPARISONS
            .into_iter()
            .find(|(sign, ..)| self.eat(&[sign]))
            .map(|(_, orders, swapped)| (orders, swapped))
    }

    fn array(&mut self) -> Option<Vec<Operand>> {
        if self.eat(&["array", "["]) {
            return self.list(",", Self::operand).filter(|_| self.eat(&["]"]));
        }
        let operand = Operand { is_array: true, ..self.operand()? };
        (operand.cast.is_some() == self.eat(&["[", "]"])).then(|| vec![operand])
    }

    fn operand(&mut self) -> Option<Operand> {
        let is_negated = self.eat(&["-"]);
        let source = match self.rest.split_off_first()? {
            Token::Literal(literal) => {
                self.literals += 1;
                Source::Literal(self.literals - 1, literal.class)
            }
            Token::Parameter(index) => Source::Parameter(*index),
            word if word.is("null") => Source::Null,
            word => word.is_any(&["true", "false"]).then(|| Source::Bool(word.is("true")))?,
        };
        let cast = if self.eat(&["::"]) { Some(self.type_name()?) } else { None };
        Some(Operand { source, cast, is_negated, is_array: false })
    }

    fn type_name(&mut self) -> Option<Type> {
        if self.eat(&["timestamp", "with", "time", "zone"]) {
            return Some(Type::TimestampTz);
        }
        let Token::Word(name) = self.rest.split_off_first()? else { return None };
        self.eat(&["without", "time", "zone"]);
        Type::named(name)
    }

    fn sort(&mut self) -> Option<Sort<SortKey>> {
        let key = match self.rest.first()?.name() {
            Some(_) => match self.column()? {
                (name, true) => SortKey::Qualified(name),
                (name, false) => SortKey::Bare(name),
            },
            None => match self.operand()? {
                Operand {
                    source: Source::Literal(index, Class::Integer),
                    cast: None,
                    is_negated: false,
                    ..
                } => SortKey::Place(index),
                _ => return None,
            },
        };
        let is_descending = !self.eat(&["asc"]) && self.eat(&["desc"]);
        let are_nulls_first =
            self.eat(&["nulls", "first"]) || !self.eat(&["nulls", "last"]) && is_descending;
        Some(Sort { key, is_descending, are_nulls_first })
    }

    /// The last part of a name, and whether there were others.
    fn column(&mut self) -> Option<(String, bool)> {
        if self.rest.first()?.is_any(&["null", "true", "false"]) {
            return None;
        }
        let mut parts = self.list(".", Self::name)?;
        Some((parts.pop()?, !parts.is_empty()))
    }

    fn name(&mut self) -> Option<String> {
        self.rest.split_off_first()?.name().map(str::to_owned)
    }

    fn list<T>(
        &mut self,
        between: &str,
        mut item: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(&[between]) {
            items.push(item(self)?);
        }
        Some(items)
    }

    /// Takes these tokens if they all come next.
    fn eat(&mut self, texts: &[&str]) -> bool {
        let is_next = texts
            .iter()
            .enumerate()
            .all(|(at, text)| self.rest.get(at).is_some_and(|it| it.is(text)));
        is_next && self.rest.split_off(..texts.len()).is_some()
    }

    fn expect(&mut self, texts: &[&str]) -> Option<()> {
        self.eat(texts).then_some(())
    }
}

fn not(condition: Condition, is_negated: bool) -> Condition {
    if is_negated { Filter::Not(Box::new(condition)) } else { condition }
}
