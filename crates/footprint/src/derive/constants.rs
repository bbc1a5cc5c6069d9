//! The built-in functions that have a meaning here, and the constants that can be read from a tree.

use rowhouse_sql::names_the_time;
use rowhouse_types::Value;
use rowhouse_types::selection::Case;

use super::query::Shift;
use super::tree::{Node, Part};

/// `now`, `transaction_timestamp` and `statement_timestamp`.
pub(super) const NOW_FUNCTIONS: [u32; 3] = [1299, 2647, 2648];
/// `current_setting`, with one argument and with two.
pub(super) const SETTING_FUNCTIONS: [u32; 2] = [2077, 3294];
/// The casts of integers to wider integers and to `numeric`, which keep every value as it is.
pub(super) const WIDENING_FUNCTIONS: [u32; 6] = [313, 481, 754, 1740, 1781, 1782];
/// The cast of a `timestamptz` to a `date`.
pub(super) const DATE_FUNCTION: u32 = 1178;
/// The operators that add an interval to a `timestamptz`, and that take one from it.
pub(super) const PLUS_INTERVAL: u32 = 1327;
pub(super) const MINUS_INTERVAL: u32 = 1329;
pub(super) const TEXT: u32 = 25;
pub(super) const VARCHAR: u32 = 1043;

pub(super) fn case_of(function: u32) -> Option<Case> {
    match function {
        870 => Some(Case::Lower),
        871 => Some(Case::Upper),
        _ => None,
    }
}

/// The setting that a call of `current_setting` reads, if it is named by a constant.
pub(super) fn setting_name(call: &Node) -> Option<String> {
    SETTING_FUNCTIONS.contains(&call.number("funcid").ok()?).then_some(())?;
    let Value::Text(name) = value(call.nodes("args").first()?)? else { return None };
    Some(name.to_ascii_lowercase())
}

/// Whether converting this to a time cannot read the clock, unless an execution's own values say so.
pub(super) fn is_timeless(node: &Node) -> bool {
    match (&*node.tag, value(node)) {
        ("CONST", Some(Value::Text(text))) => !names_the_time(text.as_bytes()),
        ("CONST", _) => node.is("constisnull"),
        _ => node.word("paramkind") == "0",
    }
}

/// The value of a constant that is a boolean, a small integer or ASCII text. The checks of signs and
/// lengths fail for a server with the other order of bytes.
pub(super) fn value(node: &Node) -> Option<Value> {
    let Part::Datum(bytes) = node.get("constvalue") else { return None };
    match node.number("consttype").ok()? {
        16 => Some(Value::Bool(bytes.iter().any(|byte| *byte != 0))),
        20 | 21 | 23 => {
            let number = i64::from_le_bytes(bytes[..].try_into().ok()?);
            i32::try_from(number).is_ok().then_some(Value::Int(number))
        }
        TEXT | VARCHAR => {
            let (header, text) = bytes.split_first_chunk()?;
            let is_whole = u32::from_le_bytes(*header) as usize == bytes.len() << 2;
            let text = str::from_utf8(text).ok().filter(|text| is_whole && text.is_ascii())?;
            Some(Value::Text(text.to_owned()))
        }
        _ => None,
    }
}

/// The value of a constant that is an interval of less than a century.
pub(super) fn interval(node: &Node) -> Option<Shift> {
    let Part::Datum(bytes) = node.get("constvalue") else { return None };
    let (micros, rest) = bytes.split_first_chunk().filter(|_| node.word("consttype") == "1186")?;
    let (days, months) = rest.split_first_chunk()?;
    let (micros, days) = (i64::from_le_bytes(*micros), i64::from(i32::from_le_bytes(*days)));
    let months = i64::from(i32::from_le_bytes(months.try_into().ok()?));
    (micros.unsigned_abs() < 1 << 52 && days.abs() < 36_500 && months.abs() < 1200)
        .then_some(Shift { micros, days, months })
}
