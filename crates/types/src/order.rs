//! The order in which values sort.

use std::cmp::Ordering;

use crate::ValueRef;
use crate::coerce::normal_decimal;

/// Numbers sort by value, with NaN last, then text and bytes by their bytes, then NULL.
pub fn compare(a: ValueRef<'_>, b: ValueRef<'_>) -> Ordering {
    use ValueRef::{Bytes, Decimal, Int, Text};
    match (a, b) {
        (Int(a), Int(b)) => a.cmp(&b),
        (Text(a), Text(b)) => a.cmp(b),
        (Bytes(a), Bytes(b)) => a.cmp(b),
        (Decimal(x), Decimal(y)) => roughly(a, b).then_with(|| exactly(x, y)),
        _ => roughly(a, b),
    }
}

fn roughly(a: ValueRef<'_>, b: ValueRef<'_>) -> Ordering {
    let place = |value| match value {
        ValueRef::Bool(flag) => (0, f64::from(u8::from(flag))),
        ValueRef::Int(number) => (0, number as f64),
        ValueRef::Float(number) => (0, number),
        ValueRef::Decimal(text) => (0, text.parse().unwrap_or(f64::NAN)),
        ValueRef::Text(_) => (1, 0.0),
        ValueRef::Bytes(_) => (2, 0.0),
        ValueRef::Null => (3, 0.0),
    };
    let ((a_class, a), (b_class, b)) = (place(a), place(b));
    a_class.cmp(&b_class).then(a.partial_cmp(&b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan())))
}

/// Orders two exact numbers that are the same as floats, and so have the same sign.
fn exactly(a: &str, b: &str) -> Ordering {
    let (Some(a), Some(b)) = (normal_decimal(a), normal_decimal(b)) else { return Ordering::Equal };
    let whole_digits = |text: &str| text.find('.').unwrap_or(text.len());
    let magnitude = whole_digits(&a).cmp(&whole_digits(&b)).then_with(|| a.cmp(&b));
    if a.starts_with('-') { magnitude.reverse() } else { magnitude }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exact_numbers_sort_by_value_beyond_a_floats_precision() {
        let texts = [
            "-10.00000000000000000002",
            "-10.00000000000000000001",
            "-9",
            "0.5",
            "9.99999999999999999999",
            "10",
            "NaN",
        ];
        let mut sorted = texts.map(ValueRef::Decimal).to_vec();
        sorted.push(ValueRef::Null);
        for (i, a) in sorted.iter().enumerate() {
            for (j, b) in sorted.iter().enumerate() {
                assert_eq!(compare(*a, *b), i.cmp(&j), "{a} and {b}");
            }
        }
        assert!(compare(ValueRef::Decimal("1.0"), ValueRef::Decimal("1.00")).is_eq());
    }
}
