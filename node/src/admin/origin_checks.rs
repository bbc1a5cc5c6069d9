//! Asks the origin how it is. Pages that are polled get an earlier answer, so that they add nothing to its
//! load.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_origin::Origin;
use rowhouse_proto::pb::Finding;
use rowhouse_types::scope::Scope;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

const RETENTION_LIFE: Duration = Duration::from_secs(5);
const RETENTION_WAIT: Duration = Duration::from_secs(1);

/// An examination opens several connections, and tries an installation.
const EXAMINATION_LIFE: Duration = Duration::from_secs(300);

/// The most WAL that the slot may hold back with no warning.
const RETAINED_BYTES_MAX: u64 = 1 << 30;

/// How much WAL the origin retains for Rowhouse, if it has any. `None` if it did not answer.
pub(crate) type Retained = Option<Option<u64>>;

pub(crate) struct OriginChecks {
    origin: Arc<dyn Origin>,
    /// Each is the last answer, and when it came.
    retained: Mutex<Option<(Retained, Instant)>>,
    examined: Mutex<Option<(Vec<Finding>, Instant)>>,
}

impl OriginChecks {
    pub fn new(origin: Arc<dyn Origin>) -> Self {
        Self { origin, retained: Mutex::default(), examined: Mutex::default() }
    }

    pub async fn retained(&self) -> Retained {
        let mut last = self.retained.lock().await;
        if last.is_none_or(|(_, came)| came.elapsed() > RETENTION_LIFE) {
            let answer = timeout(RETENTION_WAIT, self.origin.retained_bytes()).await;
            *last = Some((answer.ok().and_then(Result::ok), Instant::now()));
        }
        last.and_then(|(retained, _)| retained)
    }

    /// All that is wrong with the origin. With `may_recall`, that may be as it was some minutes ago, unless
    /// it had a fault then.
    pub(super) async fn examine(&self, scope: &Scope, may_recall: bool) -> Vec<Finding> {
        if let Some((findings, came)) = &*self.examined.lock().await
            && may_recall
            && came.elapsed() < EXAMINATION_LIFE
            && !findings.iter().any(|it| it.is_fault)
        {
            return findings.clone();
        }
        let findings = self.origin.examine(scope).await.unwrap_or_else(|error| vec![error.into()]);
        *self.examined.lock().await = Some((findings.clone(), Instant::now()));
        findings
    }
}

pub(super) fn finding(retained: Retained) -> Option<Finding> {
    match retained {
        None => Some(Finding::warning(
            "the origin does not answer this node within a second",
            "see that it runs and is not overloaded, and run rowhouse doctor",
        )),
        Some(Some(bytes)) if bytes > RETAINED_BYTES_MAX => Some(Finding::warning(
            format!("the replication slot holds back {} MiB of WAL", bytes >> 20),
            "end any long transaction that has written, and see that the change stream is up; \
             max_slot_wal_keep_size sets a limit",
        )),
        Some(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_is_a_finding_only_once_it_holds_back_much() {
        let problem = |retained| finding(Some(retained)).map(|it| it.problem);
        assert_eq!([problem(None), problem(Some(RETAINED_BYTES_MAX))], [None, None]);
        assert_eq!(
            problem(Some(3 << 30)).unwrap(),
            "the replication slot holds back 3072 MiB of WAL"
        );
    }
}
