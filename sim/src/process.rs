//! A simulated process: a Tokio runtime with a clock of its own, run a step at a time.
//!
//! Turmoil cannot freeze a host or skew its clock. So its hosts are only the machines' kernels,
//! and what runs on them is stepped here. A frozen process is simply not stepped.

use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tracing::Span;

use crate::hooks;

/// Dropping it is `kill -9`.
pub struct Process {
    runtime: Runtime,
    main: JoinHandle<()>,
    span: Span,
    /// What its monotonic clock read at its start, which says nothing about any other's.
    boot: Duration,
    started: Instant,
    /// By its own clock: how long it has lived, and how much of that its timers have been given.
    age: Duration,
    served: Duration,
}

impl Process {
    pub fn spawn(name: &str, main: impl Future<Output = ()> + Send + 'static) -> Self {
        let boot = Duration::from_secs(rand::random_range(1000..1_000_000));
        hooks::set_clock(boot);
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        let runtime = runtime.expect("a runtime with no I/O needs nothing of the system");
        let (main, started) = (runtime.spawn(main), runtime.block_on(async { Instant::now() }));
        let span = tracing::error_span!("", message = %name);
        Self { runtime, main, span, boot, started, age: Duration::ZERO, served: Duration::ZERO }
    }

    /// Lets time pass by the process's own clock, and runs it unless it is frozen.
    pub fn step(&mut self, step: Duration, is_frozen: bool) {
        let missed = whole_millis(self.age) - self.served;
        self.age += step;
        if is_frozen {
            return;
        }
        // As a kernel's coarse clock does, this one moves in steps.
        hooks::set_clock(self.boot + self.served + missed);
        self.served = whole_millis(self.age);
        let (_span, end) = (self.span.enter(), self.started + self.served);
        self.runtime.block_on(async {
            if !missed.is_zero() {
                tokio::time::advance(missed).await;
            }
            tokio::time::sleep_until(end).await;
        });
    }

    pub fn has_exited(&self) -> bool {
        self.main.is_finished()
    }
}

/// Tokio's timers know nothing finer.
fn whole_millis(time: Duration) -> Duration {
    Duration::from_millis(time.as_millis() as u64)
}
