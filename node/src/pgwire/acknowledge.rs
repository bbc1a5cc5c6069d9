//! The wait before a reply that tells of a commit, and what a session must know to make it cheap.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rowhouse_types::clock::Time;
use rowhouse_types::planted;
use tokio::time::{sleep, timeout};

use super::Port;
use super::protocol::Wait;
use crate::query::KnownShape;

/// How long the origin is given to say whether tags are allowed.
const PERMISSION_WAIT: Duration = Duration::from_millis(250);

/// The feed confirms a write within this, unless it or a holder has stopped.
const CONFIRMATION_WAIT: Duration = Duration::from_millis(100);

/// Whether transactions may be tagged. A tag that a role may not run would undo its transaction.
#[derive(Default)]
pub(super) struct TagPermission(Mutex<Permission>);

#[derive(Default)]
struct Permission {
    /// The origin's answer, and the version of the definitions under which it was asked.
    known: Option<(bool, u64)>,
    /// Nobody asks again before this time.
    pause_end: Time,
}

impl Port {
    pub(super) async fn may_tag(&self) -> bool {
        let definitions = &self.analyses.definitions;
        let Some(version) = self.cache.holder.version(definitions) else {
            self.cache.marks.want_table(definitions.clone());
            return false;
        };
        {
            let mut permission = self.tag_permission.0.lock();
            match permission.known {
                Some((is_allowed, known)) if known == version => return is_allowed,
                _ if Time::now() < permission.pause_end => return false,
                _ => permission.pause_end = Time::now() + PERMISSION_WAIT,
            }
        }
        let answer = timeout(PERMISSION_WAIT, self.wire.allows_tags()).await;
        let Ok(Ok(is_allowed)) = answer else { return false };
        *self.tag_permission.0.lock() =
            Permission { known: Some((is_allowed, version)), ..Permission::default() };
        is_allowed
    }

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

    /// Whether these statements, which have been committed, can have changed nothing that is cached.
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
