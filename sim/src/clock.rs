//! True time: what the origin and the checkers go by. Each process has a clock of its own besides.

use std::cell::Cell;
use std::time::Duration;

thread_local! {
    static ELAPSED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    /// How many readings there have been since time last moved.
    static READINGS: Cell<u64> = const { Cell::new(0) };
}

pub fn advance(step: Duration) {
    ELAPSED.set(elapsed() + step);
    READINGS.set(0);
}

/// The time since the run started.
pub fn elapsed() -> Duration {
    ELAPSED.get()
}

/// The time, and a nanosecond later at each call. So the history has the order of what happened
/// within one step.
pub fn reading() -> Duration {
    READINGS.set(READINGS.get() + 1);
    elapsed() + Duration::from_nanos(READINGS.get())
}
