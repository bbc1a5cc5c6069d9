//! The origin's time, as far as this node can know it.
//!
//! The origin is asked now and then. It read its clock somewhere between the question and the answer,
//! and this node's own clock says how long ago those were. That gives a span, which grows with the
//! reading's age because the two clocks may drift.

use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_footprint::Span;
use tokio::time::{Instant, timeout};

use super::Port;

/// How long the origin is given to answer.
const ANSWER_WAIT: Duration = Duration::from_millis(100);

/// The two clocks may differ in rate by one part in this many, as those of two nodes may.
const DRIFT_DIVISOR: i64 = 20;

#[derive(Default)]
pub(super) struct OriginClock {
    last: Mutex<Option<Reading>>,
    asking: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy)]
struct Reading {
    micros: i64,
    asked: Instant,
    answered: Instant,
}

impl Port {
    /// What `now()` can be in a transaction that has begun since `began`, if that is known. A reading
    /// lasts for `max_staleness`, so a step of the origin's clock is noticed as soon as a write is.
    pub(super) fn origin_time(&self, began: Instant) -> Option<Span> {
        let Reading { micros, asked, answered } = (*self.clock.last.lock())?;
        let now = Instant::now();
        let since = |later: Instant, earlier: Instant| {
            later.duration_since(earlier).as_micros() as i64
                - earlier.duration_since(later).as_micros() as i64
        };
        let (least, most) = (since(began, answered), since(now, asked));
        (now < asked + self.cache.max_staleness()).then(|| {
            [
                micros + least - least.abs() / DRIFT_DIVISOR - 1,
                micros + most + most / DRIFT_DIVISOR + 1,
            ]
        })
    }

    /// Whether the reading will last for a query that is sent now.
    pub(super) fn has_origin_time(&self) -> bool {
        self.clock
            .last
            .lock()
            .is_some_and(|last| last.asked.elapsed() < self.cache.max_staleness() / 2)
    }

    pub(super) async fn read_origin_time(&self) {
        let ask = async {
            let (_turn, asked) = (self.clock.asking.lock().await, Instant::now());
            if !self.has_origin_time()
                && let Ok(micros) = self.wire.clock().await
            {
                *self.clock.last.lock() = Some(Reading { micros, asked, answered: Instant::now() });
            }
        };
        _ = timeout(ANSWER_WAIT, ask).await;
    }
}
