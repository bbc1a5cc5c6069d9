//! The clauses of the queries that are answered from sets. Anything else gives `None`.
//!
//! It may take a text that PostgreSQL refuses. No harm follows on the SQL port, where no shape is
//! answered from sets until PostgreSQL has described the same columns for it.

use super::Sort;
use super::expression::{Expr, Name, Operand};
use crate::lexer::Token;

const TABLES_MAX: usize = 16;

/// The most keys in a `GROUP BY` or an `ORDER BY`. Each may be a copy of a large output.
const KEYS_MAX: usize = 32;

/// The words that are never taken for a name unless they are quoted, or follow a dot or `AS`.
const RESERVED: &str = "all and any array as asc between case cast collate cross desc distinct \
    else end except exists false fetch filter for from full group having ilike in inner intersect \
    into is isnull join lateral left like limit natural not notnull null offset on only or order \
    outer over right select some table tablesample then true union using when where window with";

#[derive(Debug)]
pub(crate) struct Select {
    pub(super) is_distinct: bool,
    pub(super) outputs: Vec<Output>,
    pub from: Vec<Item>,
    pub(super) filter: Option<Expr<Name>>,
    pub(super) grouping: Vec<Expr<Name>>,
    pub(super) having: Option<Expr<Name>>,
    pub(super) order: Vec<Sort<Expr<Name>>>,
    pub(super) limit: Option<Operand>,
    pub(super) offset: Option<Operand>,
}

#[derive(Debug)]
pub(super) enum Output {
    /// `*`, perhaps of one table.
    All(Option<String>),
    One(Expr<Name>, Option<String>),
}

/// A table in `FROM`.
#[derive(Debug)]
pub(crate) struct Item {
    pub schema: Option<String>,
    pub table: String,
    pub(super) alias: String,
    /// How it is joined to those before it. `None` if it is first, or follows a comma.
    pub(super) join: Option<(Side, Rule)>,
}

/// The side of a join whose rows are kept when they have no partner.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Side {
    Neither,
    Left,
    Right,
}

#[derive(Debug)]
pub(super) enum Rule {
    On(Expr<Name>),
    /// The columns of a `USING` clause. A cross join has none.
    Using(Vec<String>),
    Natural,
}

pub(super) struct Parser<'a> {
    pub rest: &'a [Token<'a>],
    /// How many literals have been passed.
    pub literals: usize,
}

impl Select {
    pub fn parse(tokens: &[Token<'_>]) -> Option<Self> {
        let mut parser = Parser { rest: tokens, literals: 0 };
        parser.select().filter(|select| parser.rest.is_empty() && select.from.len() <= TABLES_MAX)
    }
}

impl Parser<'_> {
    fn select(&mut self) -> Option<Select> {
        self.expect(&["select"])?;
        let is_distinct = !self.eat(&["all"]) && self.eat(&["distinct"]);
        let outputs = self.list(",", Self::output)?;
        self.expect(&["from"])?;
        let from = self.list(",", Self::joins)?.into_iter().flatten().collect();
        let filter = self.clause(&["where"], Self::expression)?.pop();
        let grouping = self.clause(&["group", "by"], Self::expression)?;
        let having = self.clause(&["having"], Self::expression)?.pop();
        let order = self.clause(&["order", "by"], Self::sort)?;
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
                return Some(Select {
                    is_distinct,
                    outputs,
                    from,
                    filter,
                    grouping,
                    having,
                    order,
                    limit,
                    offset,
                });
            }
        }
    }

    /// A clause that may be left out. Only one whose keyword has two words is a list.
    fn clause<T>(&mut self, keyword: &[&str], item: fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        match self.eat(keyword) {
            true => {
                let most = if keyword.len() > 1 { KEYS_MAX } else { 1 };
                self.list(",", item).filter(|items| items.len() <= most)
            }
            false => Some(Vec::new()),
        }
    }

    fn output(&mut self) -> Option<Output> {
        if let [table, dot, star, rest @ ..] = self.rest
            && dot.is(".")
            && star.is("*")
        {
            self.rest = rest;
            return Some(Output::All(Some(table.name()?.to_owned())));
        }
        match self.eat(&["*"]) {
            true => Some(Output::All(None)),
            false => Some(Output::One(self.expression()?, self.alias()?)),
        }
    }

    /// Tables up to the next comma. Brackets may only say what the order of the joins says anyway.
    fn joins(&mut self) -> Option<Vec<Item>> {
        let mut open = std::iter::from_fn(|| self.expect(&["("])).count();
        let mut items = vec![self.item()?];
        loop {
            while open > 0 && items.len() > 1 && self.eat(&[")"]) {
                open -= 1;
            }
            let (is_cross, is_natural) = (self.eat(&["cross", "join"]), self.eat(&["natural"]));
            let side = [("left", Side::Left), ("right", Side::Right)].into_iter().find_map(
                |(word, side)| {
                    (self.eat(&[word, "join"]) || self.eat(&[word, "outer", "join"]))
                        .then_some(side)
                },
            );
            let is_inner = side.is_none() && (self.eat(&["join"]) || self.eat(&["inner", "join"]));
            match (is_cross, is_natural, side.is_some() || is_inner) {
                (false, false, false) => return (open == 0).then_some(items),
                (true, false, false) | (false, _, true) => {}
                _ => return None,
            }
            let item = self.item()?;
            let rule = match () {
                () if is_cross => Rule::Using(Vec::new()),
                () if is_natural => Rule::Natural,
                () if self.eat(&["on"]) => Rule::On(self.expression()?),
                () => {
                    self.expect(&["using", "("])?;
                    Rule::Using(self.list(",", Self::name).filter(|_| self.eat(&[")"]))?)
                }
            };
            items.push(Item { join: Some((side.unwrap_or(Side::Neither), rule)), ..item });
        }
    }

    fn item(&mut self) -> Option<Item> {
        let mut parts = self.dotted().filter(|parts| parts.len() <= 2)?;
        let (table, schema) = (parts.pop()?, parts.pop());
        let alias = self.alias()?.unwrap_or_else(|| table.clone());
        Some(Item { schema, table, alias, join: None })
    }

    fn alias(&mut self) -> Option<Option<String>> {
        if self.eat(&["as"]) || self.is_at_name() { self.name().map(Some) } else { Some(None) }
    }

    fn sort(&mut self) -> Option<Sort<Expr<Name>>> {
        let key = self.expression()?;
        let is_descending = !self.eat(&["asc"]) && self.eat(&["desc"]);
        let are_nulls_first = [("first", true), ("last", false)]
            .into_iter()
            .find_map(|(word, is_first)| self.eat(&["nulls", word]).then_some(is_first));
        Some(Sort { key, is_descending, are_nulls_first })
    }

    pub fn is_at_name(&self) -> bool {
        let is_free = |token: &Token<'_>| !RESERVED.split(' ').any(|word| token.is(word));
        self.rest.first().is_some_and(|token| token.name().is_some() && is_free(token))
    }

    pub fn dotted(&mut self) -> Option<Vec<String>> {
        self.is_at_name().then(|| self.list(".", Self::name))?
    }

    fn name(&mut self) -> Option<String> {
        self.rest.split_off_first()?.name().map(str::to_owned)
    }

    pub fn list<T>(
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
    pub fn eat(&mut self, texts: &[&str]) -> bool {
        let is_next = texts
            .iter()
            .enumerate()
            .all(|(at, text)| self.rest.get(at).is_some_and(|it| it.is(text)));
        is_next && self.rest.split_off(..texts.len()).is_some()
    }

    pub fn expect(&mut self, texts: &[&str]) -> Option<()> {
        self.eat(texts).then_some(())
    }
}
