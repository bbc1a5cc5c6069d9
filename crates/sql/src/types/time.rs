//! Dates and times from the year 1 to 9999, between ISO text and PostgreSQL's counts: of days or
//! microseconds since 2000, and of microseconds since midnight.

use chrono::{Datelike, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Timelike};

use super::Type;

const EPOCH: NaiveDateTime = NaiveDate::from_ymd_opt(2000, 1, 1).unwrap().and_time(NaiveTime::MIN);
const SECOND: i64 = 1_000_000;
pub(crate) const DAY: i64 = 86_400 * SECOND;

/// Whether a value has a word that PostgreSQL reads as the present time or date.
pub fn names_the_time(value: &[u8]) -> bool {
    let is_time = |word: &[u8]| {
        ["now", "today", "tomorrow", "yesterday"]
            .iter()
            .any(|name| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    let has_time = |text: &[u8]| text.split(|byte| !byte.is_ascii_alphabetic()).any(is_time);
    // An array, a range or a row drops these from a word, so `{n\ow}` holds `now`.
    let is_quoting = |byte: &u8| matches!(byte, b'\\' | b'"');
    has_time(value)
        || value.iter().any(is_quoting)
            && has_time(&value.iter().copied().filter(|it| !is_quoting(it)).collect::<Vec<_>>())
}

/// Whether a stored date has a year of four digits, AD. Such dates are in order as text.
pub(super) fn is_ordinary(text: &str) -> bool {
    text.as_bytes().get(4) == Some(&b'-') && !text.ends_with("BC")
}

/// A timestamp with a zone must give its offset, and one without must not.
pub(crate) fn read(of: Type, text: &str) -> Option<i64> {
    let mut rest = text.as_bytes();
    let count = match of {
        Type::Date => read_date(&mut rest)?,
        Type::Time => read_clock(&mut rest)?,
        _ => {
            let midnight = read_date(&mut rest)? * DAY;
            let clock = if skip(&mut rest, b" T").is_some() { read_clock(&mut rest)? } else { 0 };
            let has_clock = text.len() > 10 + rest.len();
            midnight + clock
                - if of == Type::TimestampTz {
                    read_offset(&mut rest).filter(|_| has_clock)?
                } else {
                    0
                }
        }
    };
    rest.is_empty().then_some(count)
}

/// Writes a count of days or microseconds as the text that the store holds for it.
pub(crate) fn spell(of: Type, count: i64) -> Option<String> {
    let micros = if of == Type::Date { count.checked_mul(DAY)? } else { count };
    let at = EPOCH
        .checked_add_signed(TimeDelta::microseconds(micros))
        .filter(|at| (1..=9999).contains(&at.year()))?;
    let mut text = format!("{:04}-{:02}-{:02}", at.year(), at.month(), at.day());
    if of != Type::Date {
        let fraction = format!(".{:06}", at.nanosecond() / 1000);
        let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
        let zone = if of == Type::TimestampTz { "+00" } else { "" };
        text += &format!(" {:02}:{:02}:{:02}{fraction}{zone}", at.hour(), at.minute(), at.second());
    }
    Some(text)
}

fn read_date(rest: &mut &[u8]) -> Option<i64> {
    let (year, _, month) =
        (digits(rest, 4, 9999).filter(|year| *year > 0)?, skip(rest, b"-")?, digits(rest, 2, 12)?);
    let (_, day) = (skip(rest, b"-")?, digits(rest, 2, 31)?);
    Some(
        (NaiveDate::from_ymd_opt(year as i32, month as u32, day as u32)? - EPOCH.date()).num_days(),
    )
}

fn read_clock(rest: &mut &[u8]) -> Option<i64> {
    let (hour, _, minute) = (digits(rest, 2, 23)?, skip(rest, b":")?, digits(rest, 2, 59)?);
    let (_, second, mut micros) = (skip(rest, b":")?, digits(rest, 2, 59)?, 0);
    if skip(rest, b".").is_some() {
        let count = rest.iter().take(6).take_while(|byte| byte.is_ascii_digit()).count().max(1);
        micros = digits(rest, count, SECOND)? * 10_i64.pow(6 - count as u32);
    }
    Some(((hour * 60 + minute) * 60 + second) * SECOND + micros)
}

fn read_offset(rest: &mut &[u8]) -> Option<i64> {
    let sign = match skip(rest, b"Z+-")? {
        b'Z' => return Some(0),
        b'+' => 1,
        _ => -1,
    };
    let hours = digits(rest, 2, 15)?;
    let minutes = if skip(rest, b":").is_some() { digits(rest, 2, 59)? } else { 0 };
    Some(sign * (hours * 60 + minutes) * 60 * SECOND)
}

fn digits(rest: &mut &[u8], count: usize, most: i64) -> Option<i64> {
    let add = |sum, digit: &u8| digit.is_ascii_digit().then(|| sum * 10 + i64::from(digit - b'0'));
    rest.split_off(..count)?.iter().try_fold(0, add).filter(|number| *number <= most)
}

/// Takes the next byte if it is one of these.
fn skip(rest: &mut &[u8], bytes: &[u8]) -> Option<u8> {
    rest.first().filter(|first| bytes.contains(first))?;
    rest.split_off_first().copied()
}
