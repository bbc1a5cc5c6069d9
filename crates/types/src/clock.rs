//! The clock that leases run on.
//!
//! Every hit reads it, so it is the kernel's coarse monotonic clock, which costs a few nanoseconds.
//! A time cached by a thread would be cheaper still, but unsafe:
//!
//! 1. The process is frozen for longer than its lease, and writes are acknowledged without it.
//! 2. It thaws, and a reader runs before the thread that updates the time.
//! 3. The reader finds the lease live, and answers with an old row.
//!
//! Times are never compared between machines. A holder counts a lease from before it asked, and the
//! grantor from after the request arrived. The holder also takes off an allowance for drift and for
//! the clock's step ([`Time::lease_end`]), so its lease always ends before the grantor thinks so.

use std::ops::Add;
use std::time::Duration;

/// The coarse clock trails the real one by a kernel tick at most: 10 ms at the grantor, and as
/// much again at the holder.
pub const GRANULARITY: Duration = Duration::from_millis(20);

/// Two machines' clocks may differ in rate by one part in this many.
const DRIFT_DIVISOR: u32 = 20;

#[cfg(target_os = "linux")]
const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC_COARSE;
#[cfg(not(target_os = "linux"))]
const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;

/// A reading of this machine's lease clock. It means nothing on another machine.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    nanos: u64,
}

impl Time {
    /// Reads the clock.
    #[inline]
    #[allow(unsafe_code)]
    pub fn now() -> Self {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: `time` is a valid `timespec`, and the call writes nowhere else.
        let status = unsafe { libc::clock_gettime(CLOCK, &mut time) };
        assert_eq!(status, 0, "the monotonic clock cannot be read");
        Self { nanos: time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64 }
    }

    /// The reading as bytes, which mean nothing in another process.
    pub fn to_bytes(self) -> [u8; 8] {
        self.nanos.to_le_bytes()
    }

    /// The reverse of [`Time::to_bytes`].
    #[inline]
    pub fn from_bytes(bytes: [u8; 8]) -> Self {
        Self { nanos: u64::from_le_bytes(bytes) }
    }

    /// How long after `earlier` this is, or zero.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.nanos.saturating_sub(earlier.nanos))
    }

    /// How long to sleep before looking whether this time has come. It is never zero, because the
    /// clock moves in steps.
    pub fn wait(self) -> Duration {
        self.since(Self::now()).max(Duration::from_millis(1))
    }

    /// When a lease of `term` ends for a holder that asked for it at this time.
    pub fn lease_end(self, term: Duration) -> Self {
        self + term.saturating_sub(term / DRIFT_DIVISOR + GRANULARITY)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self { nanos: self.nanos.saturating_add(duration.as_nanos() as u64) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holder_ends_its_lease_before_its_grantor_does() {
        let asked = Time::now();
        let held = |term| asked.lease_end(Duration::from_millis(term)).since(asked).as_millis();
        assert_eq!((held(2000), held(10), held(0)), (1880, 0, 0));
    }
}
