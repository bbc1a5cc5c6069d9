//! The wait before a reply that tells of a commit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_types::planted;
use tokio::time::sleep;

use super::Port;
use super::protocol::Wait;
use crate::query::KnownShape;

/// The feed confirms a write within this, unless it or a holder has stopped.
const CONFIRMATION_WAIT: Duration = Duration::from_millis(100);

impl Port {
    /// Returns when no holder can answer from before what the client is about to be told.
    pub(super) async fn acknowledge(&self, Wait { told, shapes }: Wait) {
        let holders = self.cache.wait_for_holders(told);
        let Some(shapes) = shapes else { return holders.await };
        let needless = async {
            sleep(CONFIRMATION_WAIT).await;
            if !Box::pin(self.is_beyond_caches(shapes)).await {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            biased;
            () = holders => {}
            () = needless => {}
        }
    }

    /// Whether these statements, which have been committed, can have changed nothing that is
    /// cached.
    async fn is_beyond_caches(&self, shapes: Vec<Arc<KnownShape>>) -> bool {
        let words: BTreeSet<_> = shapes.iter().flat_map(|known| &known.shape.words).collect();
        if planted!(SkipReachCheck) {
            return true;
        }
        // A table that has just been taken out of the publication may still have holders.
        if self.cache.holder.cached_tables().keys().any(|it| words.contains(&it.parts().1)) {
            return false;
        }
        let words: Vec<_> = words.into_iter().cloned().collect();
        self.wire.is_beyond_caches(&words).await == Ok(true)
    }
}
