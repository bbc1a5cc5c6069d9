//! Puts one execution's values into a [`Reading`], which gives its [`Footprint`].
//!
//! A value that cannot be read for certain is no error. The test that has it counts as met.

use rowhouse_sql::wire::Bind;
use rowhouse_sql::{Slot, Source, names_the_time, scalar};
use rowhouse_types::selection::{Comparison, Condition, Scalar, Test};
use rowhouse_types::{Key, Value};

use crate::Reading;
use crate::derive::{Arm, Atom, Column, Filter, Given, Operand, Quantifier, Use};
use crate::times::{Span, Times};

/// The most values that one test is of, and the longest that one of them may be.
pub(crate) const VALUES_MAX: usize = 1000;
const VALUE_BYTES_MAX: usize = 512;

const DAY: i64 = 86_400_000_000;

/// The values of one execution, and what decides how they are read.
#[derive(Clone, Copy)]
pub struct Execution<'a> {
    /// The slots of its own sample.
    pub slots: &'a [Slot],
    /// Its literals.
    pub literals: &'a [&'a str],
    /// Its parameters.
    pub bind: &'a Bind,
    /// The value of each of [`Reading::settings`].
    pub settings: &'a [Option<String>],
    /// Whether its session's time zone is UTC.
    pub is_utc: bool,
    /// Whether its session's text is in UTF-8.
    pub is_utf8: bool,
}

/// The rows and columns that one execution's result depends on.
pub struct Footprint<'a> {
    pub(crate) reading: &'a Reading,
    pub(crate) times: &'a Times,
    /// One for each of the reading's uses.
    pub(crate) parts: Vec<Part<'a>>,
}

pub(crate) struct Part<'a> {
    pub of: &'a Use,
    pub arms: Vec<BoundArm>,
    /// For a page, how many rows must be sure.
    pub page_rows: Option<usize>,
}

pub(crate) struct BoundArm {
    pub source: Option<(Test, Values)>,
    pub condition: Condition,
    /// What a row must meet to pass for all of the window, if that is more.
    pub strict: Option<Condition>,
    /// Whether no test has been left out.
    pub is_exact: bool,
}

pub(crate) enum Values {
    Given(Vec<Value>),
    Rows(Column),
}

struct Binder<'a> {
    execution: &'a Execution<'a>,
    times: &'a Times,
    is_exact: bool,
}

impl Reading {
    /// Whether it is true of an execution whose sample has the form of its own.
    pub fn fits(&self, slots: &[Slot], literals: &[&str]) -> bool {
        self.fixed.iter().all(|(slot, fixed)| {
            matches!(slots[*slot].sources[..], [Source::Literal(at) | Source::Escaped(at)] if literals[at] == fixed)
        })
    }

    /// Whether one of an execution's values could be read as the present time, as `'now'` can.
    pub fn may_name_the_time(
        &self,
        Execution { slots, literals, bind, .. }: &Execution<'_>,
    ) -> bool {
        let others = (0..slots.len()).filter(|slot| !self.text_slots.contains(slot));
        others.flat_map(|slot| &slots[slot].sources).any(|source| match *source {
            Source::Literal(at) => names_the_time(literals[at].as_bytes()),
            Source::Parameter(at) => {
                bind.values.get(at).into_iter().flatten().any(|it| names_the_time(it))
            }
            Source::Escaped(_) => true,
        })
    }

    /// The footprint of an execution that it fits.
    pub fn bind<'a>(&'a self, execution: &Execution<'_>, times: &'a Times) -> Footprint<'a> {
        let arm = |arm| Binder { execution, times, is_exact: true }.arm(arm);
        let amount = |given: &Given| match execution.read(given, false)?[..] {
            [Value::Int(amount)] => Some(u32::try_from(amount).ok()? as usize),
            _ => None,
        };
        let part = |of: &'a Use| {
            let page_rows = of.page.as_ref().and_then(|page| page.amounts.iter().map(amount).sum());
            Part { of, arms: of.arms.iter().map(arm).collect(), page_rows }
        };
        let mut parts: Vec<_> = self.uses.iter().map(part).collect();
        let rough: Vec<_> = parts
            .iter()
            .filter(|it| it.arms.iter().any(|arm| !arm.is_exact))
            .map(|it| it.of.item)
            .collect();
        for Part { of, page_rows, .. } in &mut parts {
            let partners = of.page.iter().flat_map(|page| &page.partners);
            page_rows.take_if(|_| partners.chain([&of.item]).any(|item| rough.contains(item)));
        }
        Footprint { reading: self, times, parts }
    }
}

impl Execution<'_> {
    /// Its value, or each of them if it is a list or an array. `is_label` says that its type is an
    /// enum, or an array of one.
    pub(crate) fn read(&self, given: &Given, is_label: bool) -> Option<Vec<Value>> {
        let read = |oid, bytes: Option<&[u8]>, is_binary| match bytes {
            None => Some(vec![Value::Null]),
            Some(bytes) if !self.is_utf8 && !bytes.is_ascii() => None,
            Some(bytes) if is_label => {
                let label = str::from_utf8(bytes).ok().filter(|it| !it.contains(['{', '\0']))?;
                Some(vec![Value::Text(label.to_owned())])
            }
            Some(bytes) => scalar::read(oid, bytes, is_binary, self.is_utc),
        };
        match *given {
            Given::Constant(ref value) => Some(vec![value.clone()]),
            Given::Setting { index, oid } => {
                read(oid, self.settings[index].as_ref().map(String::as_bytes), false)
            }
            Given::Slot { slot, oid, is_negated, is_text } => {
                let of_source = |source: &Source| match *source {
                    Source::Literal(at) => {
                        let sign = if is_negated { "-" } else { "" };
                        read(oid, Some([sign, self.literals[at]].concat().as_bytes()), false)
                    }
                    Source::Parameter(at) => read(
                        oid,
                        self.bind.values.get(at)?.as_deref(),
                        !is_text && self.bind.is_binary_value(at),
                    ),
                    Source::Escaped(_) => None,
                };
                Some(
                    self.slots[slot]
                        .sources
                        .iter()
                        .map(of_source)
                        .collect::<Option<Vec<_>>>()?
                        .concat(),
                )
            }
        }
    }
}

impl Binder<'_> {
    fn arm(mut self, arm: &Arm) -> BoundArm {
        let values = |atom: &Atom| {
            let values =
                atom.link().map(Values::Rows).or_else(|| self.values(atom).map(Values::Given));
            Some((atom.test(), values?))
        };
        let source = arm.source.as_ref().and_then(values);
        self.is_exact = source.is_some() == arm.source.is_some();
        let condition = self.condition(&arm.filter, false);
        let has_window = self.times.windows().next().is_some();
        let strict =
            has_window.then(|| self.condition(&arm.filter, true)).filter(|it| *it != condition);
        BoundArm { source, condition, strict, is_exact: self.is_exact }
    }

    fn condition(&mut self, filter: &Filter, is_strict: bool) -> Condition {
        let mut each = |parts: &[Filter]| {
            parts.iter().map(|it| self.condition(it, is_strict)).collect::<Vec<_>>()
        };
        let condition = match filter {
            Filter::Unknown => None,
            Filter::All(parts) => Some(all(each(parts))),
            Filter::Any(parts) => {
                Some(each(parts)).map(|parts| match parts.contains(&Condition::ALWAYS) {
                    true => Condition::ALWAYS,
                    false => Condition::Any(parts),
                })
            }
            Filter::Null(column, true) => Some(Condition::IsNull(column.index)),
            Filter::Null(column, false) => Some(Condition::IsNotNull(column.index)),
            Filter::Atom(atom) => self.test(atom, is_strict),
        };
        self.is_exact &= condition.is_some();
        condition.unwrap_or(Condition::ALWAYS)
    }

    fn test(&self, atom: &Atom, is_strict: bool) -> Option<Condition> {
        let passes = |values: &[Value]| {
            let values: Key = values.iter().map(Value::as_ref).filter(|it| !it.is_null()).collect();
            Condition::Passes(atom.test(), values)
        };
        if let Some([least, most]) = self.window(atom) {
            let wants_later =
                matches!(atom.comparison, Comparison::Greater | Comparison::GreaterOrEqual);
            let step = if atom.scalar == Scalar::Date { DAY } else { 1 };
            let edge = match wants_later == is_strict {
                true => most + (-most).rem_euclid(step),
                false => least - least.rem_euclid(step),
            };
            return Some(passes(&[scalar::at(atom.scalar, edge)?]));
        }
        let values = self.values(atom)?;
        Some(match atom.quantifier {
            Quantifier::All => all(values.chunks(1).map(passes).collect()),
            _ => passes(&values),
        })
    }

    /// All that the time in a clock's comparison can be.
    fn window(&self, atom: &Atom) -> Option<Span> {
        match &atom.operand {
            Operand::Now(shift) => {
                Some(shift.applied(self.times.now?.window, atom.scalar, self.execution.is_utc))
            }
            Operand::Given(given, _) if let [Given::Slot { slot, .. }] = given[..] => {
                self.times.slots.iter().find(|(own, _)| *own == slot).map(|(_, window)| *window)
            }
            _ => None,
        }
    }

    /// The values on the right, as the column would hold them.
    fn values(&self, atom: &Atom) -> Option<Vec<Value>> {
        let Operand::Given(given, from) = &atom.operand else { return None };
        let Execution { is_utc, is_utf8, .. } = *self.execution;
        let values = given
            .iter()
            .map(|it| self.execution.read(it, *from == Scalar::Label))
            .collect::<Option<Vec<_>>>()?
            .concat();
        let has_zone = [*from, atom.scalar].contains(&Scalar::TimestampTz);
        let convert = |value: Value| match value {
            Value::Null => Some(value),
            Value::Text(ref text) | Value::Decimal(ref text) if text.len() > VALUE_BYTES_MAX => {
                None
            }
            _ if *from == atom.scalar => Some(value),
            _ if is_utc || !has_zone => {
                scalar::at(atom.scalar, scalar::micros(*from, value.as_ref())?)
            }
            _ => None,
        };
        let is_sound = (atom.quantifier != Quantifier::One || values.len() == 1)
            && values.len() <= VALUES_MAX
            && (is_utf8
                || atom.scalar != Scalar::Text
                || atom.test() == Test::equality(atom.column.index, atom.scalar));
        values.into_iter().map(convert).collect::<Option<_>>().filter(|_| is_sound)
    }
}

fn all(mut parts: Vec<Condition>) -> Condition {
    parts.retain(|part| *part != Condition::ALWAYS);
    Condition::All(parts)
}
