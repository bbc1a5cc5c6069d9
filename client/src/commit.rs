//! Commits writes exactly once, through any failure of a node or a connection.
//!
//! Every attempt has an id of its own, and the origin records that id as a *receipt* in the same
//! transaction as the writes. An attempt whose reply is lost is never sent again. Nor is it enough
//! to look for its receipt:
//!
//! 1. The coordinator stalls with the transaction open, and the link to it fails.
//! 2. The client finds no receipt, and makes a second attempt, which commits.
//! 3. The coordinator wakes and commits the first. The writes have been applied twice.
//!
//! So the client has a node *resolve* the id, by inserting an empty receipt for it. If the
//! attempt's own receipt is there first, it has committed. Otherwise it never can, and only then is
//! another attempt made. If neither is learned by the deadline, the error is
//! [`ErrorKind::OutcomeUnknown`].

use std::sync::Arc;

use bytes::Bytes;
use rowhouse_proto::pb;
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::pb::event::Kind;
use rowhouse_types::{ErrorKind, Result, ValueRef, error, planted, routing};
use tokio::time::{Instant, timeout_at};

use crate::cluster::{Backoff, Cluster};
use crate::link::{Link, Lost, Reply};

/// A commit that read nothing rests on nothing that could be outdated. So after a conflict, such as
/// a deadlock in the origin, it goes again, this many times at most. A node retries such a commit
/// too, but one of the first release does not.
const CONFLICT_RETRIES_MAX: usize = 3;

/// Commits `request`, whose id and time limit are filled in here. `first` gives the link and the
/// id for the first attempt. Returns the number of rows removed.
pub(crate) async fn commit(
    cluster: &Cluster,
    request: pb::CommitRequest,
    mut first: Option<(Arc<Link>, Bytes)>,
    deadline: Instant,
) -> Result<u64> {
    // A table's lone writes meet at one node, where they can share a transaction.
    let start = match (&request.writes[..], &request.reads[..]) {
        ([write], []) => routing::hash_next(0, ValueRef::Text(&write.table)),
        _ => rand::random(),
    };
    let (mut backoff, mut tries, mut conflicts) = (Backoff::new(), 0, 0);
    loop {
        let outcome = async {
            let (link, id) = first
                .take()
                .map_or_else(|| cluster.route(start, tries).map(|link| (link, new_id())), Ok)?;
            let attempt = pb::CommitRequest {
                id: id.clone(),
                timeout_ms: timeout_ms(deadline),
                ..request.clone()
            };
            match timeout_at(deadline, link.call((Request::Commit(attempt), None)))
                .await
                .map_err(|_| unknown())?
            {
                Ok(Ok(Reply::Other(Kind::Commit(reply)))) => Ok(reply),
                Ok(Err(error)) if error.kind() != ErrorKind::OutcomeUnknown => Err(error),
                Err(lost @ Lost::Unsent) => Err(lost.error()),
                _ if planted!(SkipResolve) => Err(Lost::InFlight.error()),
                _ => resolve(cluster, id, deadline).await,
            }
        }
        .await;
        // An attempt with next to no time left could only end in doubt.
        let has_time = Instant::now() + 2 * Backoff::PAUSE_MAX < deadline;
        let mut may_pass = |kind| match kind {
            ErrorKind::Conflict => {
                conflicts += 1;
                request.reads.is_empty() && conflicts <= CONFLICT_RETRIES_MAX
            }
            kind => kind == ErrorKind::Unavailable,
        };
        match outcome {
            Err(error) if may_pass(error.kind()) && has_time => backoff.pause().await,
            outcome => return outcome.map(|reply| reply.removed),
        }
        tries += 1;
    }
}

pub(crate) fn new_id() -> Bytes {
    Bytes::copy_from_slice(&rand::random::<[u8; 16]>())
}

/// A node gives up a little early, so that its refusal arrives in time.
pub(crate) fn timeout_ms(deadline: Instant) -> u32 {
    (deadline.saturating_duration_since(Instant::now()).mul_f64(0.9).as_millis() as u32).max(1)
}

/// Has the origin decide an attempt. One that did not commit gives `Unavailable`, so that the
/// caller tries again.
async fn resolve(cluster: &Cluster, id: Bytes, deadline: Instant) -> Result<pb::CommitReply> {
    let request = || (Request::Resolve(pb::ResolveRequest { id: id.clone() }), None);
    match cluster.call(rand::random(), deadline, request).await {
        Ok(Reply::Other(Kind::Resolve(outcome))) => outcome
            .applied
            .ok_or_else(|| error!(Unavailable, "a node or the origin failed during the write")),
        _ => Err(unknown()),
    }
}

fn unknown() -> rowhouse_types::Error {
    error!(
        OutcomeUnknown,
        "the write was sent, but its outcome was not learned in time; read the rows to find out"
    )
}
