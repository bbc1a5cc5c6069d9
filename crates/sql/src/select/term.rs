//! An expression with its type and its values, and how it is worked out for joined rows.

use std::cmp::Ordering;

use rowhouse_types::{Kind, Row, ValueRef};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::expression::{Aggregate, Op};
use super::scope::Place;
use super::{UNKNOWN_ORDER, Unsure};
use crate::types::{Cell, Type};

/// The most steps that one query may take, so that it cannot hold a thread for long.
const STEPS_MAX: usize = 4_000_000;
const UNKNOWN_RESULT: Unsure = "its arithmetic fails, or needs over 38 digits";

/// A row of each of a query's tables: `None` for one that is not joined yet, or has no partner.
pub(super) type Tuple = SmallVec<[Option<Row>; 4]>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Term {
    pub of: Type,
    pub has_equality: bool,
    pub has_order: bool,
    pub form: Form,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Form {
    Column(Place),
    /// A constant. It is one value, except in a comparison, where it may be a list of them.
    Values(Row),
    Call(Op, Vec<Term>),
}

/// The steps that a query has taken.
#[derive(Default)]
pub(super) struct Budget(usize);

impl Budget {
    pub fn spend(&mut self, steps: usize) -> Result<(), Unsure> {
        self.0 += steps;
        (self.0 <= STEPS_MAX).then_some(()).ok_or("it would take too many comparisons")
    }
}

impl Term {
    pub fn column(place: Place) -> Self {
        Self {
            of: place.of,
            has_equality: place.has_equality,
            has_order: place.has_order,
            form: Form::Column(place),
        }
    }

    pub fn values(of: Type, values: Row) -> Self {
        Self {
            of,
            has_equality: of.is_comparable(),
            has_order: of.is_comparable(),
            form: Form::Values(values),
        }
    }

    pub fn call(op: Op, of: Type, arguments: Vec<Self>) -> Self {
        // Only what gives back one of its arguments takes on their collation.
        let picks = matches!(
            op,
            Op::Coalesce | Op::Distinct | Op::Aggregate(Aggregate::Min | Aggregate::Max)
        );
        let has_equality = !picks || arguments.iter().all(|it| it.has_equality);
        let has_order = !picks || arguments.iter().all(|it| it.has_order);
        Self { of, has_equality, has_order, form: Form::Call(op, arguments) }
    }

    pub fn place(&self) -> Option<Place> {
        if let Form::Column(place) = self.form { Some(place) } else { None }
    }

    /// Every column that it reads.
    pub fn places(&self) -> Vec<Place> {
        match &self.form {
            Form::Call(_, arguments) => arguments.iter().flat_map(Self::places).collect(),
            _ => self.place().into_iter().collect(),
        }
    }

    /// A bit for each table that it reads.
    pub fn tables(&self) -> u32 {
        match &self.form {
            Form::Column(place) => 1 << place.table,
            Form::Values(_) => 0,
            Form::Call(_, arguments) => arguments.iter().fold(0, |all, it| all | it.tables()),
        }
    }

    pub fn has(&self, is_such: fn(Op) -> bool) -> bool {
        matches!(&self.form, Form::Call(op, arguments) if is_such(*op) || arguments.iter().any(|it| it.has(is_such)))
    }

    pub fn has_aggregate(&self) -> bool {
        self.has(|op| matches!(op, Op::Aggregate(_)))
    }

    /// The aggregates in it whose arguments could fail.
    pub fn risky_aggregates(&self) -> Vec<&Self> {
        match &self.form {
            Form::Call(Op::Aggregate(_), _) if self.has(|op| matches!(op, Op::Arithmetic(_))) => {
                vec![self]
            }
            Form::Call(_, arguments) => arguments.iter().flat_map(Self::risky_aggregates).collect(),
            _ => Vec::new(),
        }
    }

    /// Whether the two can be compared with no conversion, and no conflict of collations.
    pub fn meets(&self, other: &Self) -> bool {
        let places = [self.places(), other.places()].concat();
        let collations = || places.iter().map(|place| place.collation).filter(|id| *id != 0);
        let has_text = |term: &Self| term.place().is_some_and(|place| place.kind == Kind::Text);
        self.of.meets(other.of)
            && collations().min() == collations().max()
            && (self.of != Type::Loose || has_text(self) == has_text(other))
    }

    /// Whether every one of these conditions is true.
    pub fn all_hold<'a>(
        conditions: impl IntoIterator<Item = &'a Self>,
        group: &[Tuple],
        budget: &mut Budget,
    ) -> Result<bool, Unsure> {
        for condition in conditions {
            if condition.truth(group, budget)? != Some(true) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Its value for a group of rows. Outside an aggregate, a column is that of the first.
    pub fn value<'a>(
        &'a self,
        group: &'a [Tuple],
        budget: &mut Budget,
    ) -> Result<Cell<'a>, Unsure> {
        let (op, arguments) = match &self.form {
            Form::Column(place) => {
                let row = group.first().and_then(|tuple| tuple[place.table].as_ref());
                return Ok(
                    row.map_or(Cell::NULL, |row| Cell::Plain(row.value(place.column.into())))
                );
            }
            Form::Values(values) => return Ok(Cell::Plain(values.value(0))),
            Form::Call(op, arguments) => (*op, arguments),
        };
        budget.spend(1)?;
        let result = match op {
            Op::Aggregate(aggregate) => {
                return self.aggregate(aggregate, arguments.first(), group, budget);
            }
            Op::Distinct => return arguments[0].value(group, budget),
            Op::Coalesce | Op::Arithmetic(_) | Op::Round => {
                let cells = arguments.iter().map(|it| it.value(group, budget));
                let cells: SmallVec<[_; 2]> = cells.collect::<Result<_, _>>()?;
                let is_null = |cell: &Cell<'_>| cell.get().is_null();
                match op {
                    Op::Coalesce => self
                        .of
                        .adopt(cells.into_iter().find(|it| !is_null(it)).unwrap_or(Cell::NULL)),
                    _ if cells.iter().any(is_null) => Some(Cell::NULL),
                    Op::Arithmetic(sign) => self.of.calculate(sign, cells[0].get(), cells[1].get()),
                    _ => Type::round(
                        cells[0].get(),
                        cells.get(1).map_or(ValueRef::Int(0), Cell::get),
                    ),
                }
            }
            _ => {
                Some(Cell::Plain(self.truth(group, budget)?.map_or(ValueRef::Null, ValueRef::Bool)))
            }
        };
        result.ok_or(UNKNOWN_RESULT)
    }

    /// SQL's logic of three values, in which `None` is unknown.
    fn truth(&self, group: &[Tuple], budget: &mut Budget) -> Result<Option<bool>, Unsure> {
        budget.spend(1)?;
        match &self.form {
            Form::Call(Op::And, parts) => {
                combine(false, parts.iter().map(|it| it.truth(group, budget)))
            }
            Form::Call(Op::Or, parts) => {
                combine(true, parts.iter().map(|it| it.truth(group, budget)))
            }
            Form::Call(Op::Not, parts) => Ok(parts[0].truth(group, budget)?.map(|truth| !truth)),
            Form::Call(Op::IsNull, parts) => {
                Ok(Some(parts[0].value(group, budget)?.get().is_null()))
            }
            Form::Call(op @ (Op::Compare(_) | Op::Like), parts) => {
                let subject = parts[0].value(group, budget)?;
                match &parts[1].form {
                    Form::Values(values) => combine(
                        true,
                        values.values().map(|it| test(*op, parts[0].of, subject.get(), it, budget)),
                    ),
                    _ => test(
                        *op,
                        parts[0].of,
                        subject.get(),
                        parts[1].value(group, budget)?.get(),
                        budget,
                    ),
                }
            }
            _ => match self.value(group, budget)?.get() {
                ValueRef::Null => Ok(None),
                ValueRef::Bool(truth) => Ok(Some(truth)),
                _ => Err(UNKNOWN_ORDER),
            },
        }
    }

    fn aggregate<'a>(
        &self,
        aggregate: Aggregate,
        argument: Option<&'a Self>,
        group: &'a [Tuple],
        budget: &mut Budget,
    ) -> Result<Cell<'a>, Unsure> {
        let count = |count: usize| Ok(Cell::Plain(ValueRef::Int(count as i64)));
        let Some(argument) = argument else { return count(group.len()) };
        budget.spend(group.len())?;
        let mut cells = group
            .chunks(1)
            .map(|row| argument.value(row, budget))
            .collect::<Result<Vec<_>, _>>()?;
        cells.retain(|cell| !cell.get().is_null());
        let is_extreme = matches!(aggregate, Aggregate::Min | Aggregate::Max);
        if is_extreme || matches!(argument.form, Form::Call(Op::Distinct, _)) {
            let compare = |a: &Cell<'_>, b: &Cell<'_>| argument.of.compare(a.get(), b.get());
            if cells.iter().any(|cell| compare(cell, cell).is_none()) {
                return Err(UNKNOWN_ORDER);
            }
            cells.sort_by(|a, b| compare(a, b).unwrap_or(Ordering::Equal));
            let is_equal = |a: &Cell<'_>, b: &Cell<'_>| compare(a, b) == Some(Ordering::Equal);
            let is_respelled = |pair: &[Cell<'_>]| {
                is_equal(&pair[0], &pair[1])
                    && Row::from_iter([pair[0].get()]) != Row::from_iter([pair[1].get()])
            };
            if aggregate != Aggregate::Count && cells.windows(2).any(is_respelled) {
                return Err(super::arrange::RESPELLED);
            }
            cells.dedup_by(|a, b| is_equal(a, b));
        }
        let result = match aggregate {
            Aggregate::Count => return count(cells.len()),
            _ if cells.is_empty() => Some(Cell::NULL),
            Aggregate::Min => self.of.adopt(cells.swap_remove(0)),
            Aggregate::Max => cells.pop().and_then(|cell| self.of.adopt(cell)),
            Aggregate::Sum => self.of.sum(&cells),
            Aggregate::Avg => self.of.mean(&cells),
        };
        result.ok_or(UNKNOWN_RESULT)
    }
}

/// Evaluates one comparison, or one `LIKE`.
fn test(
    op: Op,
    of: Type,
    a: ValueRef<'_>,
    b: ValueRef<'_>,
    budget: &mut Budget,
) -> Result<Option<bool>, Unsure> {
    budget.spend(1)?;
    match (op, a, b) {
        (_, ValueRef::Null, _) | (_, _, ValueRef::Null) => Ok(None),
        (Op::Compare(orders), ..) => {
            let order = of.test(a, b).ok_or(UNKNOWN_ORDER)?;
            Ok(Some(orders >> (order as i8 + 1) & 1 == 1))
        }
        // A backslash is an escape in PostgreSQL, and a zero byte is the end in SQLite.
        (_, ValueRef::Text(text), ValueRef::Text(pattern))
            if !pattern.contains(['\\', '\0']) && !text.contains('\0') =>
        {
            budget.spend((text.len() + 1) * (pattern.len() + 1) / 16)?;
            let fold = |c: char| if of == Type::Loose { c.to_ascii_lowercase() } else { c };
            let [text, pattern] =
                [text, pattern].map(|it| it.chars().map(fold).collect::<Vec<_>>());
            Ok(Some(is_like(&text, &pattern)))
        }
        _ => Err(UNKNOWN_ORDER),
    }
}

/// Whether a text matches a `LIKE` pattern. Each piece between two `%` is matched as early as it
/// can be.
fn is_like(mut text: &[char], pattern: &[char]) -> bool {
    let fits =
        |text: &[char], piece: &[char]| text.iter().zip(piece).all(|(c, p)| c == p || *p == '_');
    let pieces: Vec<_> = pattern.split(|c| *c == '%').collect();
    let [first, middle @ .., last] = &pieces[..] else {
        return text.len() == pattern.len() && fits(text, pattern);
    };
    if !text.split_off(..first.len()).is_some_and(|start| fits(start, first)) {
        return false;
    }
    for piece in middle.iter().filter(|piece| !piece.is_empty()) {
        let Some(at) = text.windows(piece.len()).position(|it| fits(it, piece)) else {
            return false;
        };
        text = &text[at + piece.len()..];
    }
    text.len().checked_sub(last.len()).is_some_and(|at| fits(&text[at..], last))
}

/// Evaluates OR or AND. One true operand decides an OR, and one false operand an AND.
fn combine(
    deciding: bool,
    truths: impl Iterator<Item = Result<Option<bool>, Unsure>>,
) -> Result<Option<bool>, Unsure> {
    let mut otherwise = Some(!deciding);
    for truth in truths {
        match truth? {
            Some(truth) if truth == deciding => return Ok(Some(deciding)),
            Some(_) => {}
            None => otherwise = None,
        }
    }
    Ok(otherwise)
}
