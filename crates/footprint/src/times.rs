//! The times that one execution compares with columns.
//!
//! `expires > now()` has one answer until the time passes a value of `expires`. So a result is kept
//! with the two values between which its time fell, and is served to any execution whose time falls
//! between them too. The same goes for a literal or a parameter from the caller's own clock, which is
//! then *blind*: it is left out of the result's key.
//!
//! Time is cut into *windows*, and a result is kept for one. That lets a condition on the time narrow
//! a footprint, to the rows that pass it at any moment of the window.

use rowhouse_sql::{Source, scalar};
use rowhouse_types::selection::Scalar;

use crate::derive::{Given, Moment, Shift};
use crate::{Execution, Reading};

const HOUR: i64 = 3_600_000_000;

/// Every time zone's midnight is at the edge of a window, so a window has one `current_date`.
const WINDOW: i64 = HOUR / 4;

/// The least and the most that a time can be, in microseconds since 2000.
pub type Span = [i64; 2];

/// What is known of the times in one execution.
#[derive(Debug, Clone, Default)]
pub struct Times {
    /// For each of the reading's clocks, its time. It is `None` for one whose value is in the key.
    pub(crate) clocks: Vec<Option<Bracket>>,
    /// The origin's time.
    pub(crate) now: Option<Bracket>,
    /// The windows of the slots that are blind.
    pub(crate) slots: Vec<(usize, Span)>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Bracket {
    pub time: Span,
    /// All that the time can be while it is in the same window.
    pub window: Span,
    /// Whether it follows the origin's time.
    is_running: bool,
}

impl Reading {
    /// The times of an execution in which `now()` is within `now`. If `is_blind`, they include those
    /// from the caller. It is `None` if they are not certain, or if there is none to be blind to.
    pub fn times(
        &self,
        execution: &Execution<'_>,
        now: Option<Span>,
        is_blind: bool,
    ) -> Option<Times> {
        let mut times = Times::default();
        if self.has_now() {
            times.now = Some(Bracket { time: now?, window: window_of(now?)?, is_running: true });
        }
        for clock in &self.clocks {
            let bracket = match clock.time {
                Moment::Now(shift) => {
                    let moved = |span| shift.applied(span, clock.scalar, execution.is_utc);
                    Some(Bracket {
                        time: moved(now?),
                        window: moved(times.now?.window),
                        is_running: true,
                    })
                }
                Moment::Slot { slot, oid } if is_blind && self.clock_slots.contains(&slot) => {
                    let given = Given::Slot { slot, oid, is_negated: false, is_text: false };
                    let time = [scalar::micros(
                        clock.scalar,
                        execution.read(&given, false)?.first()?.as_ref(),
                    )?; 2];
                    let window = window_of(time)?;
                    times.slots.push((slot, window));
                    Some(Bracket { time, window, is_running: false })
                }
                Moment::Slot { .. } => None,
            };
            times.clocks.push(bracket);
        }
        (!is_blind || !times.slots.is_empty()).then_some(times)
    }

    /// Whether it has a literal or a parameter that could be from the caller's clock.
    pub fn may_be_blind(&self) -> bool {
        !self.clock_slots.is_empty()
    }
}

impl Times {
    /// The windows, which belong in the result's key.
    pub fn windows(&self) -> impl Iterator<Item = i64> {
        let of_slots = self.slots.iter().map(|(_, window)| window[0]);
        self.now.iter().map(|now| now.window[0]).chain(of_slots)
    }

    /// The times of the same execution, now that the origin's time may be as late as `latest` gives.
    /// It is `None` if that is not known, or is in another window.
    pub fn prolonged(mut self, latest: impl FnOnce() -> Option<i64>) -> Option<Self> {
        let Some(now) = self.now else { return Some(self) };
        let passed = (latest().filter(|latest| *latest < now.window[1])? - now.time[1]).max(0);
        let running = self.clocks.iter_mut().flatten().filter(|clock| clock.is_running);
        running.for_each(|clock| clock.time[1] += passed);
        Some(self)
    }

    /// Whether this literal or parameter is left out of the key.
    pub fn is_blind_to(&self, execution: &Execution<'_>, source: Source) -> bool {
        self.slots.iter().any(|(slot, _)| execution.slots[*slot].sources == [source])
    }

    /// Whether each clock's time is strictly within its bounds.
    pub(crate) fn are_within(&self, bounds: &[Span]) -> bool {
        let is_within = |(clock, [after, before]): (&Option<Bracket>, &Span)| {
            clock.is_none_or(|it| *after < it.time[0] && it.time[1] < *before)
        };
        self.clocks.iter().zip(bounds).all(is_within)
    }
}

impl Shift {
    /// Where a time in `span` can be after this shift, as a value of a column of this type.
    pub(crate) fn applied(self, [least, most]: Span, scalar: Scalar, is_utc: bool) -> Span {
        let Self { micros, days, months } = self;
        // A day is longer or shorter where the clocks change, and a local time is off by its zone.
        let doubt = match () {
            () if is_utc => 0,
            () if scalar != Scalar::TimestampTz => 24 * HOUR,
            () if days != 0 || months != 0 => 3 * HOUR,
            () => 0,
        };
        let by_days = |month: i64| (days + months * month) * 24 * HOUR + micros;
        let (short, long) = (by_days(28), by_days(31));
        [least + short.min(long) - doubt, most + short.max(long) + doubt]
    }
}

fn window_of([least, most]: Span) -> Option<Span> {
    let start = least.div_euclid(WINDOW).checked_mul(WINDOW)?;
    let end = start.checked_add(WINDOW)?;
    (most < end).then_some([start, end])
}
