//! Expressions, and their grammar.

use serde::{Deserialize, Serialize};

use super::syntax::Parser;
use crate::lexer::{Class, Token};
use crate::types::{Sign, Type};

/// How deeply expressions may nest.
const DEPTH_MAX: usize = 32;

/// The orders that a comparison accepts, as bits.
pub(super) type Orders = u8;
pub(super) const LESS: Orders = 1;
pub(super) const EQUAL: Orders = 2;
pub(super) const GREATER: Orders = 4;

const COMPARISONS: [(&str, Orders); 7] = [
    ("=", EQUAL),
    ("<>", LESS | GREATER),
    ("!=", LESS | GREATER),
    ("<", LESS),
    (">", GREATER),
    ("<=", LESS | EQUAL),
    (">=", GREATER | EQUAL),
];
/// The arithmetic operators by precedence, starting with those that bind least tightly.
const SIGNS: [[(&str, Sign); 2]; 2] =
    [[("+", Sign::Plus), ("-", Sign::Minus)], [("*", Sign::Times), ("/", Sign::Over)]];
pub(super) const FUNCTIONS: [(&str, Op); 7] = [
    ("coalesce", Op::Coalesce),
    ("round", Op::Round),
    ("count", Op::Aggregate(Aggregate::Count)),
    ("sum", Op::Aggregate(Aggregate::Sum)),
    ("min", Op::Aggregate(Aggregate::Min)),
    ("max", Op::Aggregate(Aggregate::Max)),
    ("avg", Op::Aggregate(Aggregate::Avg)),
];

/// An expression over columns `C`.
#[derive(Debug, Clone)]
pub(super) enum Expr<C> {
    Column(C),
    Value(Operand),
    Call(Op, Vec<Self>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Op {
    And,
    Or,
    Not,
    IsNull,
    /// True if its first argument stands in one of these orders to any of the others.
    Compare(Orders),
    Like,
    Arithmetic(Sign),
    Coalesce,
    Round,
    /// A call of an aggregate. `count(*)` has no argument.
    Aggregate(Aggregate),
    /// The `DISTINCT` in `count(distinct x)`. It is only ever the argument of an aggregate.
    Distinct,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Aggregate {
    Count,
    Sum,
    Min,
    Max,
    Avg,
}

#[derive(Debug, Clone)]
pub(super) struct Name {
    pub schema: Option<String>,
    pub table: Option<String>,
    pub column: String,
}

/// A value in a query or, if `is_array`, a list of them.
#[derive(Debug, Clone)]
pub(super) struct Operand {
    pub source: Source,
    pub cast: Option<Type>,
    pub is_negated: bool,
    pub is_array: bool,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Source {
    Null,
    Bool(bool),
    /// A literal, by its index among the statement's literals.
    Literal(usize, Class),
    Parameter(usize),
}

impl<C> Expr<C> {
    /// The same expression over other columns.
    pub fn map<D, E>(&self, column: &impl Fn(&C) -> Result<D, E>) -> Result<Expr<D>, E> {
        Ok(match self {
            Self::Column(name) => Expr::Column(column(name)?),
            Self::Value(operand) => Expr::Value(operand.clone()),
            Self::Call(op, arguments) => Expr::Call(
                *op,
                arguments.iter().map(|it| it.map(column)).collect::<Result<_, _>>()?,
            ),
        })
    }

    /// The conditions that are all true just when this one is.
    pub fn conjuncts(self) -> Vec<Self> {
        match self {
            Self::Call(Op::And, parts) => parts.into_iter().flat_map(Self::conjuncts).collect(),
            other => vec![other],
        }
    }

    /// The columns that must not be NULL if this condition is to be true, as far as is plain.
    pub fn compared(&self) -> impl Iterator<Item = &C> {
        let operands = match self {
            Self::Call(Op::Compare(_) | Op::Like, both) if both.len() == 2 => &both[..],
            Self::Call(Op::Compare(_), list) => &list[..1],
            _ => &[],
        };
        operands
            .iter()
            .filter_map(|it| if let Self::Column(column) = it { Some(column) } else { None })
    }

    /// Whether PostgreSQL may work it out while planning, and so even for no rows.
    pub fn may_be_constant(&self) -> bool {
        match self {
            Self::Value(_) => true,
            Self::Column(_) | Self::Call(Op::Aggregate(_), _) => false,
            Self::Call(Op::Coalesce, arguments) => arguments[0].may_be_constant(),
            Self::Call(_, arguments) => arguments.iter().all(Self::may_be_constant),
        }
    }

    fn negated_if(self, is_negated: bool) -> Self {
        if is_negated { Self::Call(Op::Not, vec![self]) } else { self }
    }

    fn is_shallower_than(&self, depth: usize) -> bool {
        let Self::Call(_, arguments) = self else { return true };
        depth > 0 && arguments.iter().all(|it| it.is_shallower_than(depth - 1))
    }
}

type Parsed = Option<Expr<Name>>;

impl Parser<'_> {
    pub fn expression(&mut self) -> Parsed {
        self.or(0).filter(|parsed| parsed.is_shallower_than(2 * DEPTH_MAX))
    }

    fn or(&mut self, depth: usize) -> Parsed {
        let joined = |op, mut parts: Vec<_>| {
            if parts.len() == 1 { parts.pop() } else { Some(Expr::Call(op, parts)) }
        };
        let and = |parser: &mut Self| joined(Op::And, parser.list("and", |it| it.not(depth))?);
        joined(Op::Or, self.list("or", and)?)
    }

    fn not(&mut self, depth: usize) -> Parsed {
        match () {
            () if depth > DEPTH_MAX => None,
            () if self.eat(&["not"]) => Some(self.not(depth + 1)?.negated_if(true)),
            () => self.predicate(depth),
        }
    }

    fn predicate(&mut self, depth: usize) -> Parsed {
        let compare = |orders, subject, others: Vec<_>| {
            Expr::Call(Op::Compare(orders), [vec![subject], others].concat())
        };
        let subject = self.arithmetic(0, depth)?;
        if self.eat(&["is"]) {
            let is_negated = self.eat(&["not"]);
            return self
                .expect(&["null"])
                .map(|()| Expr::Call(Op::IsNull, vec![subject]).negated_if(is_negated));
        }
        if let Some((_, orders)) = COMPARISONS.into_iter().find(|(sign, _)| self.eat(&[sign])) {
            if self.eat(&["any", "("]) {
                let values = self.array().filter(|_| self.eat(&[")"]))?;
                return Some(compare(
                    orders,
                    subject,
                    values.into_iter().map(Expr::Value).collect(),
                ));
            }
            let (other, mirrored) = (self.arithmetic(0, depth)?, orders.reverse_bits() >> 5);
            return Some(match subject {
                Expr::Value(_) => compare(mirrored, other, vec![subject]),
                _ => compare(orders, subject, vec![other]),
            });
        }
        let is_negated = self.eat(&["not"]);
        let condition = if self.eat(&["in", "("]) {
            let values = self.list(",", |parser| parser.operand().map(Expr::Value));
            compare(EQUAL, subject, values.filter(|_| self.eat(&[")"]))?)
        } else if self.eat(&["between"]) {
            // It is copied, so one that could itself hold a BETWEEN would double at each level.
            subject.is_shallower_than(2).then_some(())?;
            let low = compare(GREATER | EQUAL, subject.clone(), vec![self.arithmetic(0, depth)?]);
            self.expect(&["and"])?;
            Expr::Call(
                Op::And,
                vec![low, compare(LESS | EQUAL, subject, vec![self.arithmetic(0, depth)?])],
            )
        } else if self.eat(&["like"]) {
            Expr::Call(Op::Like, vec![subject, Expr::Value(self.operand()?)])
        } else {
            Some(subject).filter(|_| !is_negated)?
        };
        Some(condition.negated_if(is_negated))
    }

    fn arithmetic(&mut self, level: usize, depth: usize) -> Parsed {
        let Some(signs) = SIGNS.get(level) else { return self.primary(depth) };
        let mut result = self.arithmetic(level + 1, depth)?;
        for _ in 0..DEPTH_MAX {
            let Some((_, sign)) = signs.iter().find(|(text, _)| self.eat(&[text])) else {
                return Some(result);
            };
            result =
                Expr::Call(Op::Arithmetic(*sign), vec![result, self.arithmetic(level + 1, depth)?]);
        }
        None
    }

    fn primary(&mut self, depth: usize) -> Parsed {
        if let Some((_, op)) = FUNCTIONS.into_iter().find(|(name, _)| self.eat(&[name, "("])) {
            let arguments = match op {
                Op::Aggregate(Aggregate::Count) if self.eat(&["*"]) => Vec::new(),
                Op::Aggregate(_) if self.eat(&["distinct"]) => {
                    vec![Expr::Call(Op::Distinct, vec![self.or(depth + 1)?])]
                }
                Op::Aggregate(_) => vec![self.or(depth + 1)?],
                _ => self.list(",", |parser| parser.or(depth + 1))?,
            };
            return self.expect(&[")"]).map(|()| Expr::Call(op, arguments));
        }
        if self.eat(&["("]) {
            return self.or(depth + 1).filter(|_| self.eat(&[")"]));
        }
        if !self.is_at_name() {
            return self.operand().map(Expr::Value);
        }
        let mut parts = self.dotted().filter(|parts| parts.len() <= 3)?;
        Some(Expr::Column(Name { column: parts.pop()?, table: parts.pop(), schema: parts.pop() }))
    }

    fn array(&mut self) -> Option<Vec<Operand>> {
        if self.eat(&["array", "["]) {
            let mut all = self.list(",", Self::operand).filter(|_| self.eat(&["]"]))?;
            // Unlike those of an `IN`, values with no type do not take that of what they meet.
            let is_untyped = |it: &Operand| {
                it.cast.is_none()
                    && matches!(
                        it.source,
                        Source::Literal(_, Class::String) | Source::Parameter(_) | Source::Null
                    )
            };
            if all.iter().all(is_untyped) {
                all.iter_mut().for_each(|operand| operand.cast = Some(Type::Text));
            }
            return Some(all);
        }
        let operand = Operand { is_array: true, ..self.operand()? };
        (operand.cast.is_some() == self.eat(&["[", "]"])).then(|| vec![operand])
    }

    pub fn operand(&mut self) -> Option<Operand> {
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
}
