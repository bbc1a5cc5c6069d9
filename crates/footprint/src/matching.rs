//! Tests a row against a [`Condition`], as PostgreSQL would.

use std::cmp::Ordering;

use rowhouse_sql::scalar;
use rowhouse_types::ValueRef;
use rowhouse_types::selection::{Comparison, Condition, Scalar, SortKey, Test};

/// Whether a row meets a condition.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Met {
    No,
    Maybe,
    Yes,
}

/// Gives the value of the column with an index, if that is known.
pub(crate) type Cells<'a, 'v> = &'a dyn Fn(u16) -> Option<ValueRef<'v>>;

impl From<Option<bool>> for Met {
    fn from(is_met: Option<bool>) -> Self {
        is_met.map_or(Self::Maybe, |is_met| if is_met { Self::Yes } else { Self::No })
    }
}

pub(crate) fn meets(condition: &Condition, row: Cells<'_, '_>) -> Met {
    match condition {
        Condition::All(parts) => parts.iter().map(|it| meets(it, row)).min().unwrap_or(Met::Yes),
        Condition::Any(parts) => parts.iter().map(|it| meets(it, row)).max().unwrap_or(Met::No),
        Condition::IsNull(column) => row(*column).map(ValueRef::is_null).into(),
        Condition::IsNotNull(column) => row(*column).map(|value| !value.is_null()).into(),
        Condition::Passes(test, values) => {
            let against = |value| row(test.column).and_then(|own| passes(test, own, value)).into();
            values.values().map(against).max().unwrap_or(Met::No)
        }
    }
}

/// Orders two rows as an `ORDER BY` does.
pub(crate) fn order(keys: &[SortKey], a: Cells<'_, '_>, b: Cells<'_, '_>) -> Option<Ordering> {
    for key in keys {
        let (ordering, is_reversed) = match (a(key.column)?, b(key.column)?) {
            (a, b) if a.is_null() || b.is_null() => {
                (a.is_null().cmp(&b.is_null()), key.has_nulls_first)
            }
            (a, b) => (compare(key.scalar, a, b)?, key.is_descending),
        };
        if ordering.is_ne() {
            return Some(if is_reversed { ordering.reverse() } else { ordering });
        }
    }
    Some(Ordering::Equal)
}

/// Whether, in some locale, changing the case of this text could turn another character into ASCII.
/// The Kelvin sign becomes `k`, for one, and in Lithuanian `Ì` becomes an `i` with two marks.
pub(crate) fn may_fold_to_ascii(text: &str) -> bool {
    text.chars().filter(|character| !character.is_ascii()).any(|character| {
        "ÌÍĨ\u{307}".contains(character)
            || character.to_lowercase().chain(character.to_uppercase()).any(|it| it.is_ascii())
    })
}

fn compare(of: Scalar, a: ValueRef<'_>, b: ValueRef<'_>) -> Option<Ordering> {
    let with_infinities = || Some(scalar::micros(of, a)?.cmp(&scalar::micros(of, b)?));
    scalar::compare(of, a, b).or_else(|| of.is_time().then(with_infinities)?)
}

fn passes(test: &Test, own: ValueRef<'_>, value: ValueRef<'_>) -> Option<bool> {
    if own.is_null() {
        return Some(false);
    }
    if test.is_folded() {
        return (!may_match_folded(test, own.as_str()?, value.as_str()?)?).then_some(false);
    }
    let ordering = || compare(test.scalar, own, value);
    Some(match test.comparison {
        Comparison::Equal => ordering()?.is_eq(),
        Comparison::NotEqual => ordering()?.is_ne(),
        Comparison::Less => ordering()?.is_lt(),
        Comparison::LessOrEqual => ordering()?.is_le(),
        Comparison::Greater => ordering()?.is_gt(),
        Comparison::GreaterOrEqual => ordering()?.is_ge(),
        Comparison::Like | Comparison::ILike => is_like(own.as_str()?, &pattern(value.as_str()?)?),
    })
}

/// Case depends on the locale, so only the ASCII in a pattern is held against a text.
fn may_match_folded(test: &Test, text: &str, value: &str) -> Option<bool> {
    let steps = match test.comparison {
        Comparison::Equal => value.chars().map(Step::Is).collect(),
        _ => pattern(value)?,
    };
    let loosen = |step| match step {
        Step::Is(character) if character.is_ascii() => Step::Is(character.to_ascii_lowercase()),
        _ => Step::Many,
    };
    let steps: Vec<_> = steps.into_iter().map(loosen).collect();
    Some(may_fold_to_ascii(text) || is_like(&text.to_ascii_lowercase(), &steps))
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Is(char),
    One,
    Many,
}

fn pattern(text: &str) -> Option<Vec<Step>> {
    let (mut characters, mut steps) = (text.chars(), Vec::new());
    while let Some(character) = characters.next() {
        steps.push(match character {
            '%' => Step::Many,
            '_' => Step::One,
            '\\' => Step::Is(characters.next()?),
            other => Step::Is(other),
        });
    }
    Some(steps)
}

/// Each run of steps between two `%` is matched as early as it can be, which leaves most for the rest.
fn is_like(text: &str, steps: &[Step]) -> bool {
    let after = |run: &[Step], text: &'_ str| {
        let mut characters = text.chars();
        let takes = |step: &Step| {
            characters.next().is_some_and(|it| [Step::One, Step::Is(it)].contains(step))
        };
        run.iter().all(takes).then_some(characters.as_str().len())
    };
    let mut runs = steps.split(|step| *step == Step::Many);
    let Some(mut left) = after(runs.next().unwrap_or_default(), text) else { return false };
    let Some(last) = runs.next_back() else { return left == 0 };
    let tails = |left: usize| {
        (text.len() - left..=text.len())
            .filter(|at| text.is_char_boundary(*at))
            .map(|at| &text[at..])
    };
    for run in runs {
        let Some(rest) = tails(left).find_map(|tail| after(run, tail)) else { return false };
        left = rest;
    }
    tails(left).rev().nth(last.len()).is_some_and(|tail| after(last, tail).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn test(comparison: Comparison, text: &str, value: &str) -> Option<bool> {
        let test = Test { comparison, ..Test::equality(0, Scalar::Text) };
        passes(&test, ValueRef::Text(text), ValueRef::Text(value))
    }

    #[test]
    fn like_matches_as_in_postgresql() {
        let like = |(text, pattern)| test(Comparison::Like, text, pattern).unwrap();
        let matching =
            [("", "%"), ("añb", "a_b"), ("abab", "%ab"), ("a%", r"a\%"), ("xaybz", "%a%b_")];
        assert!(matching.into_iter().all(like));
        let others =
            [("", "_"), ("ab", "a"), ("ab", r"a\%"), ("aba", "ab%ba"), ("A", "a"), ("ba", "%a%b%")];
        assert!(!others.into_iter().any(like));
        assert_eq!(test(Comparison::Like, "a", "a\\"), None);
    }

    #[test]
    fn a_test_that_ignores_case_fails_only_where_it_would_in_every_locale() {
        let ilike = |text, pattern| test(Comparison::ILike, text, pattern);
        assert_eq!(ilike("Canção", "%love%"), Some(false));
        for (text, pattern) in
            [("LOVE", "%love%"), ("\u{212a}", "k"), ("É", "é"), ("I", "ı"), ("ß", "ss")]
        {
            assert_eq!(ilike(text, pattern), None, "{text}");
        }
    }
}
