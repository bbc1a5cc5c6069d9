//! Sums, products and means, in the type of their result. `None` is for what the origin would
//! refuse, such as an overflow, and for what is too long to work out here.

use rowhouse_types::ValueRef;
use serde::{Deserialize, Serialize};

use super::decimal::Decimal;
use super::{Type, loose};

/// A value that is a row's or has been worked out.
#[derive(Debug, Clone)]
pub(crate) enum Cell<'a> {
    Plain(ValueRef<'a>),
    Decimal(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Sign {
    Plus,
    Minus,
    Times,
    Over,
}

impl Cell<'_> {
    pub const NULL: Self = Self::Plain(ValueRef::Null);

    pub fn get(&self) -> ValueRef<'_> {
        match self {
            Self::Plain(value) => *value,
            Self::Decimal(text) => ValueRef::Decimal(text),
        }
    }
}

impl From<Decimal> for Cell<'_> {
    fn from(number: Decimal) -> Self {
        Self::Decimal(number.to_string())
    }
}

impl Type {
    /// Applies an arithmetic operator. Neither operand may be NULL.
    pub fn calculate(self, sign: Sign, a: ValueRef<'_>, b: ValueRef<'_>) -> Option<Cell<'static>> {
        if self == Self::Numeric {
            let work = [Decimal::add, Decimal::subtract, Decimal::multiply, Decimal::divide];
            return work[sign as usize](exact(a)?, exact(b)?).map(Into::into);
        }
        if let (ValueRef::Int(a), ValueRef::Int(b)) = (loose::stored(a), loose::stored(b)) {
            let work = [i64::checked_add, i64::checked_sub, i64::checked_mul, i64::checked_div];
            return self.integer(work[sign as usize](a, b)?);
        }
        let (a, b) = (loose::float(a)?, loose::float(b)?);
        finite([a + b, a - b, a * b, a / b][sign as usize])
    }

    /// Adds up some values. There must be at least one, and none may be NULL.
    pub fn sum(self, values: &[Cell<'_>]) -> Option<Cell<'static>> {
        let values = || values.iter().map(Cell::get);
        if self == Self::Numeric {
            return values()
                .try_fold(Decimal::from(0), |sum, it| sum.add(exact(it)?))
                .map(Into::into);
        }
        match values().map(|value| loose::stored(value).as_int()).collect::<Option<Vec<_>>>() {
            Some(numbers) => self.integer(numbers.into_iter().try_fold(0, i64::checked_add)?),
            None => finite(loose::sum(values().map(loose::float))?),
        }
    }

    /// The average of some values, on the same terms as [`Type::sum`].
    pub fn mean(self, values: &[Cell<'_>]) -> Option<Cell<'static>> {
        let count = match self {
            Self::Loose => ValueRef::Float(values.len() as f64),
            _ => ValueRef::Int(values.len() as i64),
        };
        self.calculate(Sign::Over, self.sum(values)?.get(), count)
    }

    pub fn round(value: ValueRef<'_>, digits: ValueRef<'_>) -> Option<Cell<'static>> {
        exact(value)?.round(u32::try_from(digits.as_int()?).ok()?).map(Into::into)
    }

    /// A value of a type that meets this one, as the origin would give it for an expression of this.
    pub fn adopt(self, value: Cell<'_>) -> Option<Cell<'_>> {
        match (self, value) {
            (Self::Loose, Cell::Plain(value)) => Some(Cell::Plain(loose::stored(value))),
            (Self::Numeric, value) if !value.get().is_null() => exact(value.get()).map(Into::into),
            (_, value) => Some(value),
        }
    }

    fn integer(self, number: i64) -> Option<Cell<'static>> {
        let width = if let Self::Int(width) = self { width } else { 8 };
        matches!(number >> (8 * width - 1), 0 | -1).then_some(Cell::Plain(ValueRef::Int(number)))
    }
}

fn exact(value: ValueRef<'_>) -> Option<Decimal> {
    value.as_int().map(Decimal::from).or_else(|| Decimal::parse(value.as_str()?))
}

fn finite(number: f64) -> Option<Cell<'static>> {
    number.is_finite().then_some(Cell::Plain(ValueRef::Float(number)))
}
