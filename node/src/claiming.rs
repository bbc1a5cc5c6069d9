//! Claims the origin when a node starts: for a new cluster, or from another cluster.

use std::time::Duration;

use rowhouse_origin::Claim;
use rowhouse_proto::{ClusterId, Result};

use crate::context::Context;

/// On the first node, claims the origin and starts the catalog. After a crash part of the way
/// through, it is all done again.
pub(crate) async fn claim(context: &Context, take_over: bool) -> Result<()> {
    let (identity, catalog) = (&context.identity, context.groups.catalog());
    let is_other = |claim: &Claim| claim.cluster != identity.cluster;
    if let Some(known_wait) = identity.founding_wait.filter(|_| catalog.voters().is_empty()) {
        let other = context.origin.claim(identity.claim(), take_over).await?.filter(is_other);
        outlast(context, other.map_or(known_wait, |claim| claim.max_staleness.max(known_wait)))
            .await?;
        return catalog.found(&[identity.node]).await;
    }
    if take_over && let Some(other) = context.origin.inspect().await?.claim.filter(is_other) {
        // The rest of this cluster may be running, and would use its claim at once. So during the
        // wait the origin is nobody's.
        context.origin.claim(Claim { cluster: ClusterId(rand::random()), ..other }, true).await?;
        outlast(context, other.max_staleness).await?;
        context.origin.claim(identity.claim(), true).await?;
    }
    Ok(())
}

/// Ends the commits of the cluster that has just lost its claim, and waits out its leases.
async fn outlast(context: &Context, wait: Duration) -> Result<()> {
    if !wait.is_zero() {
        tracing::info!(?wait, "took the origin over; waiting out the other cluster's leases");
        context.origin.end_every_writer().await?;
        tokio::time::sleep(wait).await;
    }
    Ok(())
}
