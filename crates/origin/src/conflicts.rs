//! Runs work again after the origin has cancelled it to break a deadlock.

use std::time::Duration;

use rowhouse_types::{ErrorKind, Result};

/// The pause before each further try. The winner of the deadlock has the locks by then, and the next
/// try waits for those, so the pauses can be short.
const PAUSES: [Duration; 3] =
    [Duration::from_millis(5), Duration::from_millis(20), Duration::from_millis(80)];

/// Runs `work` until it ends in anything but a conflict, and four times at most.
///
/// The work must rest on nothing that a caller has read, and must leave nothing behind when it
/// fails with a conflict.
pub async fn retry_conflicts<T, F: Future<Output = Result<T>>>(
    mut work: impl FnMut() -> F,
) -> Result<T> {
    let mut pauses = PAUSES.into_iter();
    loop {
        let pause = match (work().await, pauses.next()) {
            (Err(error), Some(pause)) if error.kind() == ErrorKind::Conflict => pause,
            (outcome, _) => return outcome,
        };
        tokio::time::sleep(pause).await;
    }
}
