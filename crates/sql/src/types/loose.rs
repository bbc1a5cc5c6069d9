//! SQLite's values, each of which has its own type.

use std::cmp::Ordering;

use rowhouse_types::{ValueRef, order};

/// Numbers come first, then text, then bytes.
pub(super) fn class(value: ValueRef<'_>) -> u8 {
    match value {
        ValueRef::Text(_) => 1,
        ValueRef::Bytes(_) => 2,
        _ => 0,
    }
}

/// The value as SQLite stores it. It has no booleans and no exact numbers.
pub(super) fn stored(value: ValueRef<'_>) -> ValueRef<'_> {
    match value {
        ValueRef::Bool(flag) => ValueRef::Int(flag.into()),
        ValueRef::Decimal(text) => text
            .parse()
            .map_or_else(|_| ValueRef::Float(text.parse().unwrap_or(f64::NAN)), ValueRef::Int),
        other => other,
    }
}

pub(super) fn compare(a: ValueRef<'_>, b: ValueRef<'_>) -> Ordering {
    let (a, b) = (stored(a), stored(b));
    // A float that rounds to the same as an integer is itself a whole number.
    order::compare(a, b).then_with(|| match (a, b) {
        (ValueRef::Int(a), ValueRef::Float(b)) => i128::from(a).cmp(&(b as i128)),
        (ValueRef::Float(a), ValueRef::Int(b)) => (a as i128).cmp(&b.into()),
        _ => Ordering::Equal,
    })
}

pub(super) fn float(value: ValueRef<'_>) -> Option<f64> {
    match stored(value) {
        ValueRef::Int(number) => Some(number as f64),
        ValueRef::Float(number) => Some(number),
        _ => None,
    }
}

/// Like SQLite, it carries each addition's rounding error along, so their order hardly matters.
pub(super) fn sum(numbers: impl Iterator<Item = Option<f64>>) -> Option<f64> {
    let (mut total, mut error) = (0.0_f64, 0.0);
    for number in numbers {
        let number = number?;
        let (large, small) =
            if total.abs() > number.abs() { (total, number) } else { (number, total) };
        total += number;
        error += large - total + small;
    }
    Some(total + error)
}
