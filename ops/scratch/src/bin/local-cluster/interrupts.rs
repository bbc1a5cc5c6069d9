//! Catches the signals that would end this process before it could stop its cluster.

use std::future::poll_fn;
use std::process::ExitCode;
use std::task::Poll;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::timeout;

/// Each signal, and the exit code to give for it.
const CAUGHT: [(SignalKind, u8); 3] =
    [(SignalKind::interrupt(), 130), (SignalKind::terminate(), 130), (SignalKind::hangup(), 129)];

pub struct Interrupts(Vec<(Signal, u8)>);

impl Interrupts {
    /// A signal that the parent chose to ignore, as `nohup` does, stays ignored.
    pub fn listen() -> Self {
        let wanted = CAUGHT.into_iter().filter(|(kind, _)| !is_ignored(*kind));
        Self(wanted.map(|(kind, code)| (signal(kind).expect("it can be caught"), code)).collect())
    }

    /// Waits for a signal, and returns its exit code.
    pub async fn next(&mut self) -> ExitCode {
        poll_fn(|context| {
            for (signal, code) in &mut self.0 {
                if signal.poll_recv(context).is_ready() {
                    return Poll::Ready(ExitCode::from(*code));
                }
            }
            Poll::Pending
        })
        .await
    }

    /// The exit code for a signal that came while the thread was blocked. The runtime needs a moment
    /// to deliver it.
    pub async fn pending(&mut self) -> Option<ExitCode> {
        timeout(Duration::from_millis(10), self.next()).await.ok()
    }
}

/// Linux lists the ignored signals as a mask, whose lowest bit is signal 1.
fn is_ignored(kind: SignalKind) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| (mask >> (kind.as_raw_value() - 1)) & 1 == 1)
}
