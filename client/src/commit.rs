//! Commits writes exactly once, through any failure of a node or a connection.
//!
//! Every attempt has an id of its own. One whose reply is lost is never sent again: the origin is
//! asked to decide it, and only once it is known to be void is another made.

use bytes::Bytes;
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::{ErrorKind, Result, error, pb};
use tokio::time::{Instant, timeout_at};

use crate::cluster::{Backoff, Cluster};
use crate::link::{Lost, Reply};

/// Commits `request`, whose id and time limit are filled in here. Returns the rows removed.
pub(crate) async fn commit(
    cluster: &Cluster,
    request: pb::CommitRequest,
    deadline: Instant,
) -> Result<u64> {
    let (start, mut backoff, mut tries) = (rand::random(), Backoff::new(), 0);
    loop {
        let outcome = match cluster.route(start, tries) {
            Ok(link) => {
                let (id, call) = attempt(&request, deadline);
                match timeout_at(deadline, link.call((call, None))).await.map_err(|_| unknown())? {
                    Ok(Ok(Reply::Commit(reply))) => Ok(reply),
                    Ok(Err(error)) if error.kind() != ErrorKind::OutcomeUnknown => Err(error),
                    Err(lost @ Lost::Unsent) => Err(lost.error()),
                    _ => resolve(cluster, id, deadline).await,
                }
            }
            Err(error) => Err(error),
        };
        // An attempt with next to no time left could only end in doubt.
        let has_time = Instant::now() + 2 * Backoff::PAUSE_MAX < deadline;
        match outcome {
            Err(error) if error.kind() == ErrorKind::Unavailable && has_time => {
                backoff.pause().await
            }
            outcome => return outcome.map(|reply| reply.removed),
        }
        tries += 1;
    }
}

async fn resolve(cluster: &Cluster, id: Bytes, deadline: Instant) -> Result<pb::CommitReply> {
    let request = || (Request::Resolve(pb::ResolveRequest { id: id.clone() }), None);
    match cluster.call(rand::random(), deadline, request).await {
        Ok(Reply::Resolve(outcome)) => outcome
            .applied
            .ok_or_else(|| error!(Unavailable, "a node or the origin failed during the write")),
        _ => Err(unknown()),
    }
}

fn attempt(request: &pb::CommitRequest, deadline: Instant) -> (Bytes, Request) {
    let id = Bytes::copy_from_slice(&rand::random::<[u8; 16]>());
    // The node gives up a little early, so that its refusal arrives in time.
    let allowed = deadline.saturating_duration_since(Instant::now()).mul_f64(0.9);
    let timeout_ms = (allowed.as_millis() as u32).max(1);
    (id.clone(), Request::Commit(pb::CommitRequest { id, timeout_ms, ..request.clone() }))
}

fn unknown() -> rowhouse_proto::Error {
    error!(
        OutcomeUnknown,
        "the write was sent, but its outcome was not learned in time; read the rows to find out"
    )
}
