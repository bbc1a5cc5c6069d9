//! What `rowhouse doctor` looks for in a cluster.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_membership::placement::VOTERS;
use rowhouse_proto::pb::{self, Finding};
use rowhouse_types::TableName;
use tokio::time::timeout;

use super::history::Hour;
use super::origin_checks::{self, Retained};
use super::{Advice, Configurator, History, OriginChecks, concerns, savings, status};
use crate::cache::Cache;
use crate::cache_groups::CacheGroups;
use crate::cluster::{Cluster, upgrade};
use crate::feed::Feed;
use crate::query::Usage;

/// Advice on groups that takes longer than this is left out.
const ADVICE_WAIT: Duration = Duration::from_secs(3);

pub(crate) struct Doctor {
    pub cluster: Arc<Cluster>,
    pub cache: Arc<Cache>,
    pub groups: Arc<CacheGroups>,
    pub feed: Arc<Feed>,
    pub checks: OriginChecks,
    pub history: Arc<History>,
    pub configurator: Arc<Configurator>,
    /// Whether a port is open beyond loopback with no token or no TLS.
    pub is_exposed: bool,
}

/// How things stand, as the origin and the nodes have said.
pub(crate) struct Symptoms<'a> {
    pub of_origin: Vec<Finding>,
    pub retained: Retained,
    pub status: &'a pb::StatusReply,
    pub groups: &'a pb::GroupsReply,
    pub hour: &'a Hour,
}

impl Doctor {
    /// All that is wrong, with faults first and then what would save most. With it come the groups that
    /// `rowhouse advise` would propose. With `is_polled`, the origin is not examined each time.
    pub async fn examine(&self, usage: &Usage, is_polled: bool) -> (Vec<Finding>, Vec<Advice>) {
        let scope = self.cluster.catalog().state().settings.configured.scope.clone();
        let (of_origin, retained, status, groups, hour, advice) = tokio::join!(
            self.checks.examine(&scope, is_polled),
            self.checks.retained(),
            status::report(&self.cluster, &self.cache.holder, &self.feed),
            self.groups.report(),
            self.history.gather(),
            timeout(ADVICE_WAIT, self.configurator.propose(usage)),
        );
        let mut findings = self.diagnose(Symptoms {
            of_origin,
            retained,
            status: &status,
            groups: &groups,
            hour: &hour,
        });
        // An origin that cannot be asked for advice has a finding already.
        let advice = advice.ok().and_then(Result::ok).unwrap_or_default();
        findings.extend(savings::findings(usage, &advice));
        findings.sort_by_key(|it| (!it.is_fault, Reverse(it.saves_micros), it.is_note));
        (findings, advice)
    }

    /// What is wrong, apart from what could be better.
    pub fn diagnose(&self, symptoms: Symptoms<'_>) -> Vec<Finding> {
        let Symptoms { of_origin: mut findings, retained, status, groups, hour } = symptoms;
        let scope = self.cluster.catalog().state().settings.configured.scope.clone();
        if !findings.iter().any(|it| it.is_fault) {
            findings.extend(origin_checks::finding(retained));
        }
        for node in status.nodes.iter().filter(|node| !node.alive) {
            let remedy = format!(
                "start it, or open UDP to it; if it is gone for good, run rowhouse leave {}",
                node.address
            );
            findings.push(Finding::fault(format!("{} is not heard from", node.address), remedy));
        }
        let has_quorum = !status.feed.is_empty() && self.cluster.hears_majority();
        if !has_quorum {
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
            if table.leader.is_empty() && has_quorum {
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
        findings.extend(concerns::findings(hour));
        findings
    }
}

/// A reason may have its own remedy, after a semicolon.
fn explained(subject: &str, reason: &str, otherwise: &str) -> Finding {
    let (reason, remedy) = reason.split_once("; ").unwrap_or((reason, otherwise));
    Finding::warning(format!("{subject}: {reason}"), remedy)
}
