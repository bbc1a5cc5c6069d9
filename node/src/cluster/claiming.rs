//! Claims the origin when a node starts: for a new cluster, or from another cluster.
//!
//! The origin has a row that names the one cluster that may cache it. Taking it over is safe even
//! if the other cluster is still running:
//!
//! 1. The row is changed. The other cluster's feed reads it before every mark, so it renews no more
//!    leases.
//! 2. Every writer's connection is ended, so the other cluster's locks protect nothing any more.
//! 3. This node waits for the other cluster's `max_staleness`, until the last of its leases has run
//!    out.

use std::time::Duration;

use rowhouse_origin::{Claim, Origin};
use rowhouse_types::{ClusterId, Result};

use super::Cluster;

/// On the first node, claims the origin and starts the catalog. After a crash part of the way
/// through, it is all done again.
pub(crate) async fn claim(cluster: &Cluster, origin: &dyn Origin, take_over: bool) -> Result<()> {
    let (identity, catalog) = (&cluster.identity, cluster.catalog());
    let is_other = |claim: &Claim| claim.cluster != identity.cluster;
    if let Some(known_wait) = identity.founding_wait.filter(|_| catalog.voters().is_empty()) {
        let other = origin.claim(identity.claim(), take_over).await?.filter(is_other);
        outlast(origin, other.map_or(known_wait, |claim| claim.max_staleness.max(known_wait)))
            .await?;
        return catalog.found(&[identity.node]).await;
    }
    if take_over && let Some(other) = origin.inspect().await?.claim.filter(is_other) {
        // The rest of this cluster may be running, and would use its claim at once. So during the
        // wait the origin is nobody's.
        let nobodys = Claim { cluster: ClusterId(rand::random()), revision: 0, ..other };
        let last = origin.claim(nobodys, true).await?;
        outlast(origin, last.unwrap_or(other).max_staleness).await?;
        origin.claim(identity.claim_for(cluster.staleness()), true).await?;
    }
    Ok(())
}

/// Ends the commits of the cluster that has just lost its claim, and waits out its leases.
async fn outlast(origin: &dyn Origin, wait: Duration) -> Result<()> {
    if !wait.is_zero() {
        tracing::info!(?wait, "took the origin over; waiting out the other cluster's leases");
        origin.end_every_writer().await?;
        tokio::time::sleep(wait).await;
    }
    Ok(())
}
