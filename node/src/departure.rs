//! Stopping without holding anyone up, and leaving the cluster for good.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rowhouse_membership::placement::VOTERS;
use rowhouse_proto::{Result, error, pb};
use rowhouse_raft::catalog::{Command, Leased};
use tokio::time::{Instant, sleep, timeout};

use crate::context::Context;
use crate::spread::{self, Owners};
use crate::steward;

/// Clients hear that a node is draining at their next renewal, which is within this.
const REROUTE_WAIT: Duration = Duration::from_millis(350);

/// Each step of draining is given this long, and then skipped.
const STEP_WAIT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(10);

/// Marks a member as leaving. The stewards move its votes, and then it is removed.
pub(crate) async fn start_leaving(context: &Context, request: &pb::LeaveRequest) -> Result<()> {
    let address: Option<SocketAddr> = request.address.parse().ok();
    let mut members = context.groups.catalog().state().members.clone();
    let (node, _) =
        members.extract_if(.., |_, at| Some(*at) == address).next().ok_or_else(|| {
            error!(
                Invalid,
                "no member is at {:?}; give its address as `rowhouse status` shows it",
                request.address
            )
        })?;
    let alive = context.gossip.alive();
    let able = members.keys().filter(|member| alive.contains_key(member)).count();
    if alive.contains_key(&node) && able < members.len().min(VOTERS / 2 + 1) {
        let remedy = "start the dead nodes, or have them leave first";
        return Err(error!(Invalid, "the rest would have no quorum; {remedy}"));
    }
    context.groups.propose(Command::Leave(node), Instant::now() + STEP_WAIT).await
}

/// Waits until this node is told to leave, and sees it through.
pub(crate) async fn leave_when_told(context: Arc<Context>) {
    let (me, catalog) = (context.identity.node, context.groups.catalog());
    drop(catalog.subscribe().wait_for(|catalog| catalog.leaving.contains(&me)).await);
    tracing::info!("leaving the cluster");
    spread::rebalance(&context, &Owners::default(), &Owners::now(&context)).await;
    context.is_draining.send_replace(true);
    while steward::has_votes(&context, me) {
        sleep(10 * PAUSE).await;
    }
    drain(&context).await;
    let is_clear = *context.has_released.borrow() && context.is_sole_run();
    let leased = if is_clear { Leased::No } else { Leased::Perhaps };
    while context
        .groups
        .propose(Command::Remove(me, leased), Instant::now() + STEP_WAIT)
        .await
        .is_err()
    {}
    tracing::info!("left the cluster");
    context.has_left.send_replace(true);
}

/// Makes the cluster stop depending on this node, so that its going delays no write.
pub(crate) async fn drain(context: &Context) {
    context.is_draining.send_replace(true);
    if context.members().alive.iter().any(|node| *node != context.identity.node) {
        let logs = context.groups.logs();
        let hand_over = async {
            join_all(logs.iter().map(|(_, log)| steward::wake_and_step_down(context, log))).await;
            steward::step_down(context, context.groups.catalog()).await;
        };
        drop(tokio::join!(timeout(STEP_WAIT, hand_over), sleep(REROUTE_WAIT)));
    }
    wait_until(|| context.running.is_idle()).await;

    context.is_saving.send_replace(false);
    drop(timeout(STEP_WAIT, context.is_saving.closed()).await);
    context.holder.retire();
    if context.is_in_touch() {
        wait_until(|| *context.has_released.borrow()).await;
    }
}

async fn wait_until(holds: impl Fn() -> bool) {
    let deadline = Instant::now() + STEP_WAIT;
    while !holds() && Instant::now() < deadline {
        sleep(PAUSE).await;
    }
}
