//! What `rowhouse doctor` looks for in a cluster.

use std::sync::Arc;

use rowhouse_membership::placement::VOTERS;
use rowhouse_origin::Origin;
use rowhouse_proto::pb::{self, Finding};
use rowhouse_types::TableName;

use super::status;
use crate::cache::Cache;
use crate::cache_groups::CacheGroups;
use crate::cluster::{Cluster, upgrade};
use crate::feed::Feed;

pub(crate) struct Doctor {
    pub cluster: Arc<Cluster>,
    pub cache: Arc<Cache>,
    pub groups: Arc<CacheGroups>,
    pub feed: Arc<Feed>,
    pub origin: Arc<dyn Origin>,
    /// Whether a port is open beyond loopback with no token or no TLS.
    pub is_exposed: bool,
}

impl Doctor {
    pub async fn examine(&self) -> pb::DoctorReply {
        let scope = self.cluster.catalog().state().settings.configured.scope.clone();
        let (origin, status, groups) = tokio::join!(
            self.origin.examine(&scope),
            status::report(&self.cluster, &self.cache.holder, &self.feed),
            self.groups.report()
        );
        let mut findings = origin.unwrap_or_else(|error| vec![error.into()]);
        for node in status.nodes.iter().filter(|node| !node.alive) {
            let remedy = format!(
                "start it, or open UDP to it; if it is gone for good, run rowhouse leave {}",
                node.address
            );
            findings.push(Finding::fault(format!("{} is not heard from", node.address), remedy));
        }
        if status.feed.is_empty() || !self.cluster.hears_majority() {
            let remedy =
                "start a majority of the nodes; if they are gone for good, see rowhouse recover";
            findings.push(Finding::fault(
                "the cluster has no quorum, so nothing is cached and the library cannot write",
                remedy,
            ));
        } else if let Some((problem, remedy)) = status.feed_error.split_once("; ") {
            findings.push(Finding::fault(format!("the change stream is down: {problem}"), remedy));
        } else if !self.cache.holder.is_leased() {
            let problem =
                format!("{} has no lease, so its reads go to the origin", self.cluster.address);
            findings.push(Finding::fault(
                problem,
                format!("see the log of {}, which reads the change stream", status.feed),
            ));
        }
        if status.nodes.len() < VOTERS {
            let problem = format!(
                "with fewer than {VOTERS} nodes, the loss of one stops the library's writes"
            );
            findings.push(Finding::warning(
                problem,
                format!("start another with --join {}", self.cluster.address),
            ));
        }
        findings.extend(upgrade::findings(&self.cluster));
        if self.is_exposed {
            let remedy = "set ROWHOUSE_TOKEN and give --tls on every node, and drop --insecure";
            findings.push(Finding::warning(
                format!("{} is open beyond loopback, and not secured", self.cluster.address),
                remedy,
            ));
        }
        for table in &status.tables {
            if table.leader.is_empty() && !status.feed.is_empty() {
                let remedy = format!(
                    "start a majority of {}, or wait for replace_after",
                    table.voters.join(", ")
                );
                findings.push(Finding::fault(
                    format!("the log of {} has no leader", table.name),
                    remedy,
                ));
            }
            let subject = format!("{} is not cached", table.name);
            if !table.uncached.is_empty()
                && TableName::parse(&table.name).is_ok_and(|name| scope.admits(&name))
                && !findings.iter().any(|known| known.problem.starts_with(&subject))
            {
                findings.push(explained(
                    &subject,
                    &table.uncached,
                    "read it, and see rowhouse status",
                ));
            }
        }
        for group in groups.groups.iter().filter(|group| !group.problem.is_empty()) {
            findings.push(explained(
                &format!("group {}", group.name),
                &group.problem,
                "change the group, and run rowhouse apply",
            ));
        }
        pb::DoctorReply { findings }
    }
}

/// A reason may have its own remedy, after a semicolon.
fn explained(subject: &str, reason: &str, otherwise: &str) -> Finding {
    let (reason, remedy) = reason.split_once("; ").unwrap_or((reason, otherwise));
    Finding::warning(format!("{subject}: {reason}"), remedy)
}
