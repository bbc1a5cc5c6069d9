//! Gives a plan the values of one execution, and each of its expressions a type.

use rowhouse_types::{Dialect, Kind, Row, Value};

use super::expression::{Aggregate, EQUAL, Expr, GREATER, LESS, Op, Operand, Orders};
use super::operands::{Arguments, Reader};
use super::scope::Place;
use super::term::{Form, Term};
use super::{Plan, Query, Sort, UNKNOWN_ORDER, Unsure};
use crate::statement::Literals;
use crate::types::Type;

const UNKNOWN_VALUE: Unsure = "one of its values is of another type, or is not plainly spelled";
const UNKNOWN_WORK: Unsure = "only the origin can work out one of its expressions";

struct Binder<'a> {
    reader: Reader<'a>,
    is_loose: bool,
}

impl Plan {
    /// The query of one execution.
    pub fn bind(&self, literals: &Literals, arguments: Arguments<'_>) -> Result<Query, Unsure> {
        let reader = Reader::new(literals, arguments, self.outputs.len());
        let reader = reader.ok_or("it is not given what it needs")?;
        let binder = Binder { reader, is_loose: self.dialect == Dialect::Sqlite };
        let outputs = self.outputs.iter().map(|(_, output)| binder.output(output));
        let outputs: Vec<_> = outputs.collect::<Result<_, _>>()?;
        let key = |key: &Expr<Place>| match key {
            Expr::Value(operand) => {
                let place = binder.reader.ordinal(operand).and_then(|number| number.checked_sub(1));
                place.and_then(|place| outputs.get(place)).cloned().ok_or(UNKNOWN_VALUE)
            }
            other => binder.term(other),
        };
        let sort = |sort: &Sort<_>| {
            let are_nulls_first =
                sort.are_nulls_first.unwrap_or(sort.is_descending != binder.is_loose);
            Ok(Sort { are_nulls_first: Some(are_nulls_first), ..sort.by(key(&sort.key)?) })
        };
        let outer = |(table, on): &(usize, Vec<_>)| Ok((*table, binder.filter(on)?));
        let mut query = Query {
            tables: self.schemas.iter().map(|schema| schema.name.clone()).collect(),
            conditions: binder.filter(&self.conditions)?,
            outer: self.outer.iter().map(outer).collect::<Result<_, Unsure>>()?,
            grouping: Some(self.grouping.iter().map(key).collect::<Result<_, _>>()?),
            having: binder.conditions(&self.having)?,
            is_distinct: self.is_distinct,
            order: self.order.iter().map(sort).collect::<Result<_, Unsure>>()?,
            limit: binder.count(self.limit.as_ref(), usize::MAX).ok_or(UNKNOWN_VALUE)?,
            offset: binder.count(self.offset.as_ref(), 0).ok_or(UNKNOWN_VALUE)?,
            outputs,
        };
        if self.grouping.is_empty()
            && self.having.is_empty()
            && !query.results().any(Term::has_aggregate)
        {
            query.grouping = None;
        }
        // PostgreSQL moves such a condition to the WHERE.
        query.having.iter().filter(|term| !term.has_aggregate()).try_for_each(check_safe)?;
        self.check(&query)?;
        binder.reader.has_read_all().then_some(query).ok_or(UNKNOWN_VALUE)
    }

    /// Fails unless each group, and each distinct row, has one value for all that is asked of it.
    fn check(&self, query: &Query) -> Result<(), Unsure> {
        let (keys, distinct) =
            (query.grouping.iter().flatten(), query.outputs.iter().filter(|_| query.is_distinct));
        // A type that has no order is an error even with one row.
        if keys.clone().chain(distinct).any(|term| !term.has_equality)
            || query.order.iter().any(|sort| !sort.key.of.is_comparable())
        {
            return Err(UNKNOWN_ORDER);
        }
        let is_sound = !keys.clone().any(Term::has_aggregate)
            && query
                .grouping
                .as_ref()
                .is_none_or(|keys| query.results().all(|term| self.is_fixed(term, keys)))
            && (!query.is_distinct
                || query.order.iter().all(|sort| query.outputs.contains(&sort.key)));
        is_sound.then_some(()).ok_or("it uses a column that is not grouped by, or not selected")
    }

    fn is_fixed(&self, term: &Term, keys: &[Term]) -> bool {
        let is_key = |table, column| {
            keys.iter().filter_map(Term::place).any(|it| (it.table, it.column) == (table, column))
        };
        keys.contains(term)
            || match &term.form {
                Form::Column(place) => {
                    self.schemas[place.table].key.iter().all(|column| is_key(place.table, *column))
                }
                Form::Values(_) | Form::Call(Op::Aggregate(_), _) => true,
                Form::Call(_, arguments) => arguments.iter().all(|it| self.is_fixed(it, keys)),
            }
    }
}

impl Query {
    /// What is worked out for each row of its result.
    pub(super) fn results(&self) -> impl Iterator<Item = &Term> {
        self.outputs.iter().chain(&self.having).chain(self.order.iter().map(|sort| &sort.key))
    }
}

impl Binder<'_> {
    /// A `WHERE` or an `ON`.
    fn filter(&self, conditions: &[Expr<Place>]) -> Result<Vec<Term>, Unsure> {
        let terms = self.conditions(conditions)?;
        terms.iter().try_for_each(check_safe).map(|()| terms)
    }

    fn conditions(&self, conditions: &[Expr<Place>]) -> Result<Vec<Term>, Unsure> {
        let condition = |condition| {
            self.term(condition).and_then(|term| match term.place() {
                Some(place) if place.kind == Kind::Bool => Ok(term),
                _ => (term.of == Type::Bool).then_some(term).ok_or(UNKNOWN_WORK),
            })
        };
        conditions.iter().map(condition).collect()
    }

    /// SQLite would give a condition as an integer.
    fn output(&self, output: &Expr<Place>) -> Result<Term, Unsure> {
        Some(self.term(output)?)
            .filter(|term| !self.is_loose || term.of == Type::Loose)
            .ok_or(UNKNOWN_WORK)
    }

    fn count(&self, operand: Option<&Operand>, default: usize) -> Option<usize> {
        let Some(operand) = operand else { return Some(default) };
        let count = match self.is_loose {
            true => self.reader.read_loosely(operand, None)?,
            false => self.reader.read(operand, Type::Int(8))?.1.pop()?,
        };
        usize::try_from(count.as_ref().as_int()?).ok()
    }

    fn term(&self, expression: &Expr<Place>) -> Result<Term, Unsure> {
        self.beside(expression, Type::Other)
    }

    /// A value with no type of its own is read as `context`.
    fn beside(&self, expression: &Expr<Place>, context: Type) -> Result<Term, Unsure> {
        let (op, arguments) = match expression {
            Expr::Column(place) => return Ok(Term::column(*place)),
            Expr::Value(operand) => return self.value(operand, context).ok_or(UNKNOWN_VALUE),
            Expr::Call(op, arguments) => (*op, &arguments[..]),
        };
        let terms = match op {
            Op::And | Op::Or | Op::Not => self.conditions(arguments)?,
            Op::Compare(orders) => self.comparison(orders, arguments)?,
            Op::Like => self.comparison(EQUAL, arguments)?,
            Op::Arithmetic(_) | Op::Round if expression.may_be_constant() => {
                return Err(UNKNOWN_WORK);
            }
            Op::Round if arguments.len() == 2 => {
                vec![self.term(&arguments[0])?, self.beside(&arguments[1], Type::Int(4))?]
            }
            _ => self.together(arguments)?,
        };
        let of = result_type(op, &terms, self.is_loose).ok_or(UNKNOWN_WORK)?;
        Ok(Term::call(op, of, terms))
    }

    fn value(&self, operand: &Operand, context: Type) -> Option<Term> {
        let (of, values) = match self.is_loose {
            true => (Type::Loose, vec![self.reader.read_loosely(operand, None)?]),
            false => self.reader.read(operand, context).filter(|(of, _)| *of != Type::Other)?,
        };
        let cell = of.adopt(crate::types::Cell::Plain(values.first()?.as_ref()))?;
        Some(Term::values(of, Row::from_iter([cell.get()])))
    }

    /// Arguments of which the first that is no plain value gives the others their type. With no
    /// such argument, PostgreSQL would work the call out while planning, even for no rows.
    fn together(&self, arguments: &[Expr<Place>]) -> Result<Vec<Term>, Unsure> {
        let Some(lead) = arguments.iter().position(|it| !matches!(it, Expr::Value(_))) else {
            return if arguments.len() <= 1 {
                arguments.iter().map(|it| self.term(it)).collect()
            } else {
                Err(UNKNOWN_WORK)
            };
        };
        let (leader, others) = (
            self.term(&arguments[lead])?,
            arguments.iter().enumerate().filter(|(at, _)| *at != lead),
        );
        let mut terms =
            others.map(|(_, it)| self.beside(it, leader.of)).collect::<Result<Vec<_>, _>>()?;
        terms.insert(lead, leader);
        Ok(terms)
    }

    /// The subject, and then either another expression or all of the values.
    fn comparison(&self, orders: Orders, arguments: &[Expr<Place>]) -> Result<Vec<Term>, Unsure> {
        let subject = self.term(&arguments[0])?;
        let other = match &arguments[1] {
            Expr::Value(_) => self.list(&subject, &arguments[1..]).ok_or(UNKNOWN_VALUE)?,
            other => {
                Some(self.term(other)?).filter(|other| subject.meets(other)).ok_or(UNKNOWN_ORDER)?
            }
        };
        let is_ordered = (orders & LESS == 0) != (orders & GREATER == 0);
        // With no column, the database's own collation decides.
        let is_text = matches!(subject.of, Type::Text | Type::Padded);
        if is_ordered && is_text && subject.places().is_empty() {
            return Err(UNKNOWN_ORDER);
        }
        let is_known = |term: &Term| if is_ordered { term.has_order } else { term.has_equality };
        (is_known(&subject) && is_known(&other)).then(|| vec![subject, other]).ok_or(UNKNOWN_ORDER)
    }

    fn list(&self, subject: &Term, operands: &[Expr<Place>]) -> Option<Term> {
        let wanted = subject.of.widest();
        let mut all: Vec<Value> = Vec::new();
        for operand in operands {
            let Expr::Value(operand) = operand else { return None };
            if self.is_loose {
                all.push(
                    self.reader.read_loosely(operand, subject.place().map(|place| place.kind))?,
                );
                continue;
            }
            let (of, values) = self.reader.read(operand, subject.of)?;
            values
                .into_iter()
                .try_for_each(|value| wanted.take(of, value).map(|value| all.push(value)))?;
        }
        Some(Term::values(wanted, all.into_iter().collect()))
    }
}

impl Type {
    /// What a value is read as to be compared with this. An integer of any width can be with any other.
    pub(super) fn widest(self) -> Self {
        if let Self::Int(_) = self { Self::Int(8) } else { self }
    }
}

/// The origin may test a condition on rows that are not held, and arithmetic could fail there.
fn check_safe(condition: &Term) -> Result<(), Unsure> {
    let may_fail = |op| matches!(op, Op::Arithmetic(_) | Op::Round | Op::Aggregate(_));
    if condition.has(may_fail) { Err(UNKNOWN_WORK) } else { Ok(()) }
}

/// The type of a call's result, or `None` if only the origin can evaluate the call.
fn result_type(op: Op, arguments: &[Term], is_loose: bool) -> Option<Type> {
    let types: Vec<_> = arguments.iter().map(|term| term.of).collect();
    let widest = || {
        types.iter().copied().try_fold(types[0], |a, b| match (a, b) {
            (Type::Int(a), Type::Int(b)) => Some(Type::Int(a.max(b))),
            (Type::Loose, Type::Loose) => Some(a),
            _ => (a.is_exact_number() && b.is_exact_number()).then_some(Type::Numeric),
        })
    };
    let has_order = arguments.iter().all(|term| term.has_order);
    let is_one_column =
        || arguments.iter().filter(|it| !matches!(it.form, Form::Values(_))).count() == 1;
    match (op, &types[..]) {
        (Op::And | Op::Or | Op::Not | Op::Compare(_), _) => Some(Type::Bool),
        // A composite value is null if all of its fields are, and not null only if none is.
        (Op::IsNull, [of]) => (*of != Type::Other).then_some(Type::Bool),
        (Op::Like, [Type::Text | Type::Loose, _]) => Some(Type::Bool),
        (Op::Distinct, [of]) => arguments[0].has_equality.then_some(*of),
        (Op::Coalesce, [Type::Text, ..]) => {
            (types.iter().all(|of| *of == Type::Text) && is_one_column()).then_some(Type::Text)
        }
        (Op::Arithmetic(_) | Op::Coalesce, [_, _, ..]) => widest(),
        (Op::Round, [Type::Numeric] | [Type::Numeric | Type::Int(_), Type::Int(2 | 4)]) => {
            Some(Type::Numeric)
        }
        (Op::Aggregate(_), _) if arguments.iter().any(Term::has_aggregate) => None,
        (Op::Aggregate(Aggregate::Count), _) => {
            Some(if is_loose { Type::Loose } else { Type::Int(8) })
        }
        (
            Op::Aggregate(Aggregate::Min | Aggregate::Max),
            [Type::Bool | Type::Uuid | Type::Bytea],
        ) => None,
        (Op::Aggregate(Aggregate::Min | Aggregate::Max), [of]) => has_order.then_some(*of),
        (Op::Aggregate(_), [Type::Loose]) => Some(Type::Loose),
        (Op::Aggregate(Aggregate::Sum), [Type::Int(2 | 4)]) => Some(Type::Int(8)),
        (Op::Aggregate(_), [of]) => of.is_exact_number().then_some(Type::Numeric),
        _ => None,
    }
}
