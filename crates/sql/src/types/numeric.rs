//! `numeric` in binary: a count, a weight, a sign and a scale, and then digits in base 10,000.

use bytes::{Buf, BufMut};

const NEGATIVE: u16 = 0x4000;

/// A longer number is left to PostgreSQL.
const DIGITS_MAX: usize = 200;

/// Whether this is digits, with perhaps a minus and a point, and no more.
pub(super) fn is_plain(text: &str) -> bool {
    let (whole, fraction) = parts(text);
    (1..=DIGITS_MAX).contains(&(whole.len() + fraction.len()))
        && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit())
}

pub(super) fn encode(text: &str, out: &mut Vec<u8>) -> Option<()> {
    let (whole, fraction) = parts(Some(text).filter(|text| is_plain(text))?);
    let widths = [whole, fraction].map(|part| part.len().next_multiple_of(4));
    let padded = format!("{whole:0>0$}{fraction:0<1$}", widths[0], widths[1]);
    let group =
        |digits: &[u8]| digits.iter().fold(0, |sum, digit| sum * 10 + u16::from(digit - b'0'));
    let groups: Vec<u16> = padded.as_bytes().chunks(4).map(group).collect();
    let (first, last) =
        (groups.iter().position(|it| *it > 0), groups.iter().rposition(|it| *it > 0));
    let digits = first.zip(last).map_or(&[][..], |(first, last)| &groups[first..=last]);
    out.put_u16(digits.len() as u16);
    out.put_i16(first.map_or(0, |first| (widths[0] / 4) as i16 - 1 - first as i16));
    out.put_u16(if text.starts_with('-') { NEGATIVE } else { 0 });
    out.put_u16(fraction.len() as u16);
    digits.iter().for_each(|digit| out.put_u16(*digit));
    Some(())
}

pub(super) fn decode(bytes: &mut &[u8]) -> Option<String> {
    let mut word = || bytes.try_get_u16().ok();
    let (count, weight, sign, scale) =
        (word()?, i32::from(word()? as i16), word()?, usize::from(word()?));
    let digits: Vec<u16> =
        (0..count).map(|_| word().filter(|digit| *digit < 10_000)).collect::<Option<_>>()?;
    if !bytes.is_empty()
        || sign & !NEGATIVE != 0
        || scale.max(4 * weight.unsigned_abs() as usize) > DIGITS_MAX
    {
        return None;
    }
    let group = |power: i32| {
        let digit = usize::try_from(weight - power).ok().and_then(|index| digits.get(index));
        format!("{:04}", digit.unwrap_or(&0))
    };
    let whole: String = (0..=weight.max(0)).rev().map(group).collect();
    // PostgreSQL cuts off the digits past the scale too.
    let fraction: String = (1..=scale.div_ceil(4) as i32).map(|place| group(-place)).collect();
    Some(format!("{}{whole}.{}", if sign == NEGATIVE { "-" } else { "" }, &fraction[..scale]))
}

fn parts(text: &str) -> (&str, &str) {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    unsigned.split_once('.').unwrap_or((unsigned, ""))
}
