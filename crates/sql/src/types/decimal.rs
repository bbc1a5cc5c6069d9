//! Exact arithmetic, with the scales that PostgreSQL gives its results. It has 38 digits.

use std::fmt;

/// A quotient has at least this many significant digits.
const QUOTIENT_DIGITS: i32 = 16;

/// `units` divided by ten to the power of `scale`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Decimal {
    units: i128,
    scale: u32,
}

impl Decimal {
    pub fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let units = format!("{whole}{fraction}").parse().ok()?;
        Some(Self { units, scale: u32::try_from(fraction.len()).ok()? })
    }

    pub fn add(self, other: Self) -> Option<Self> {
        let scale = self.scale.max(other.scale);
        Some(Self { units: self.at(scale)?.checked_add(other.at(scale)?)?, scale })
    }

    pub fn subtract(self, other: Self) -> Option<Self> {
        self.add(Self { units: other.units.checked_neg()?, ..other })
    }

    pub fn multiply(self, other: Self) -> Option<Self> {
        let scale = Some(self.scale + other.scale).filter(|scale| *scale < 1000)?;
        Some(Self { units: self.units.checked_mul(other.units)?, scale })
    }

    /// PostgreSQL estimates a quotient's size from the first digits of both, in base 10,000.
    pub fn divide(self, other: Self) -> Option<Self> {
        let ((weight, first), (other_weight, other_first)) = (self.leading()?, other.leading()?);
        let weight = weight - other_weight - i32::from(first <= other_first);
        let scale = u32::try_from(QUOTIENT_DIGITS - 4 * weight).unwrap_or_default();
        let scale = Some(scale.max(self.scale).max(other.scale)).filter(|scale| *scale < 1000)?;
        Some(Self { units: rounded_quotient(self.at(scale + other.scale)?, other.units)?, scale })
    }

    pub fn round(self, scale: u32) -> Option<Self> {
        let units = match self.scale.checked_sub(scale) {
            Some(dropped) => rounded_quotient(self.units, 10_i128.checked_pow(dropped)?)?,
            None => self.at(scale)?,
        };
        Some(Self { units, scale })
    }

    /// Its units at a scale that is no smaller than its own.
    fn at(self, scale: u32) -> Option<i128> {
        self.units.checked_mul(10_i128.checked_pow(scale - self.scale)?)
    }

    /// The power and the value of its first digit in base 10,000.
    fn leading(self) -> Option<(i32, u128)> {
        let (units, scale) = (self.units.unsigned_abs(), i32::try_from(self.scale).ok()?);
        let Some(power) = units.checked_ilog10() else { return Some((0, 0)) };
        let weight = (power as i32 - scale).div_euclid(4);
        let shift = scale + 4 * weight;
        let factor = 10_u128.pow(shift.unsigned_abs());
        Some((weight, if shift < 0 { units * factor } else { units / factor }))
    }
}

/// Halves go away from zero.
fn rounded_quotient(dividend: i128, divisor: i128) -> Option<i128> {
    let (quotient, rest) = (dividend.checked_div(divisor)?, (dividend % divisor).unsigned_abs());
    let is_half_or_more = rest >= divisor.unsigned_abs() - rest;
    quotient.checked_add(i128::from(is_half_or_more) * dividend.signum() * divisor.signum())
}

impl From<i64> for Decimal {
    fn from(number: i64) -> Self {
        Self { units: number.into(), scale: 0 }
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scale = self.scale as usize;
        let digits = format!("{:01$}", self.units.unsigned_abs(), scale + 1);
        let (whole, fraction) = digits.split_at(digits.len() - scale);
        let (sign, point) =
            (if self.units < 0 { "-" } else { "" }, if scale > 0 { "." } else { "" });
        write!(f, "{sign}{whole}{point}{fraction}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quotient_has_the_digits_that_postgresql_gives_it() {
        for (dividend, divisor, quotient) in [
            ("1", "3", "0.33333333333333333333"),
            ("-20", "3", "-6.6666666666666667"),
            ("2400415", "10", "240041.500000000000"),
            ("9.90", "10", "0.99000000000000000000"),
            ("0", "7", "0.00000000000000000000"),
            ("0.00005", "2", "0.000025000000000000000000"),
        ] {
            let [dividend, divisor] = [dividend, divisor].map(|text| Decimal::parse(text).unwrap());
            assert_eq!(dividend.divide(divisor).unwrap().to_string(), quotient);
        }
        assert!(Decimal::from(1).divide(0.into()).is_none() && Decimal::parse("NaN").is_none());
    }
}
