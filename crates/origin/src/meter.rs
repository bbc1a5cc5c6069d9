//! Measures the load that Rowhouse puts on the origin for its own ends.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// What a node has asked of the origin, apart from its callers' writes and the statements that it passes on.
#[derive(Debug, Clone, Copy, Default)]
pub struct OwnLoad {
    /// How many statements it has sent. Several that make one load or one check count as one.
    pub statements: u64,
    /// How long the origin took to answer them.
    pub time: Duration,
}

impl OwnLoad {
    /// Counts one more statement, which has taken this long.
    pub fn add(&mut self, time: Duration) {
        self.statements += 1;
        self.time += time;
    }
}

#[derive(Default)]
pub(crate) struct Meter {
    statements: AtomicU64,
    micros: AtomicU64,
}

/// Adds the time until it is dropped to a meter.
pub(crate) struct Running(Arc<Meter>, Instant);

impl Meter {
    pub fn start(self: &Arc<Self>) -> Running {
        Running(self.clone(), Instant::now())
    }

    pub fn read(&self) -> OwnLoad {
        let time = Duration::from_micros(self.micros.load(Relaxed));
        OwnLoad { statements: self.statements.load(Relaxed), time }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.statements.fetch_add(1, Relaxed);
        self.0.micros.fetch_add(self.1.elapsed().as_micros() as u64, Relaxed);
    }
}
