//! Waits, as a node starts, for a database that is down.

use std::time::Duration;

use rowhouse_origin::Address;
use rowhouse_types::{ErrorKind, Result};
use tokio::sync::Notify;
use tokio::time::sleep;

const PAUSE: Duration = Duration::from_millis(250);

/// Returns once the origin lets the node in. Fails if waiting cannot help, as with a wrong password.
pub(super) async fn until_up(address: &Address, is_waiting: &Notify) -> Result<()> {
    if address.sqlite_path().is_some() {
        return Ok(());
    }
    let (origin, mut last) = (address.open(false)?, None);
    loop {
        match origin.reach().await {
            Err(error) if error.kind() == ErrorKind::Unavailable => {
                if last.as_ref() != Some(&error) {
                    tracing::warn!(%error, "waiting for the origin");
                }
                last = Some(error);
                is_waiting.notify_one();
            }
            reached => return reached,
        }
        sleep(PAUSE).await;
    }
}
