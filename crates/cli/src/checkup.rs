//! `rowhouse doctor` and `rowhouse verify`.

use std::cmp::Reverse;
use std::time::Duration;

use rowhouse_client::{Client, Finding, Result, Verified};
use rowhouse_origin::Address;
use rowhouse_proto::pb;
use rowhouse_types::scope::Scope;

use super::Connection;
use super::command::Outcome;
use super::output::printable;

#[derive(clap::Args)]
pub struct Doctor {
    /// Check this database too, which needs no running node
    #[arg(long, env = "ROWHOUSE_ORIGIN", hide_env_values = true, value_name = "URL")]
    origin: Option<String>,
    #[command(flatten)]
    pub connection: Connection,
}

pub async fn doctor(Doctor { origin, connection }: &Doctor) -> Result<Outcome> {
    let (mut findings, mut is_unused) = (Vec::new(), false);
    if let Some(url) = origin {
        let origin = Address::parse(url)?.open(false)?;
        findings =
            origin.examine(&Scope::default()).await.unwrap_or_else(|error| vec![error.into()]);
        is_unused = !origin.is_installed().await.unwrap_or_default();
    }
    let mut findings: Vec<_> = findings.into_iter().map(Finding::from_report).collect();
    let of_cluster =
        async { connection.open(Client::builder().near_cache_bytes(0)).await?.doctor().await };
    // A database that no cluster caches yet has none to check.
    if !is_unused {
        let more = match of_cluster.await {
            // The node has the same warnings, but for those of the tables that its config leaves out.
            Ok(more) => {
                findings.retain(|finding| finding.is_fault);
                more
            }
            Err(error) => vec![Finding::from_report(pb::Finding::from(error))],
        };
        findings.extend(more.into_iter().filter(|it| !findings.contains(it)).collect::<Vec<_>>());
    }
    findings
        .sort_by_key(|finding| (!finding.is_fault, Reverse(finding.saves_micros), finding.is_note));
    Ok(Outcome::Findings(findings))
}

pub fn show_findings(findings: &[Finding]) -> String {
    let show = |Finding { is_fault, is_note, problem, remedy, saves_micros, .. }: &Finding| {
        let saves = match Duration::from_micros(*saves_micros) {
            Duration::ZERO => String::new(),
            time => format!("  saves: up to {time:.1?} of the origin's time so far\n"),
        };
        format!(
            "{:>7}: {}\n remedy: {}\n{saves}\n",
            match (is_fault, is_note) {
                (true, _) => "fault",
                (_, true) => "note",
                _ => "warning",
            },
            printable(problem),
            printable(remedy)
        )
    };
    let faults = findings.iter().filter(|finding| finding.is_fault).count();
    format!(
        "{}faults: {faults}, warnings: {}",
        findings.iter().map(show).collect::<String>(),
        findings.iter().filter(|it| !it.is_fault && !it.is_note).count()
    )
}

pub fn show_verified(
    Verified { nodes, sets, skipped, different, differences, .. }: &Verified,
) -> String {
    let lines: String = differences.iter().map(|line| printable(line) + "\n").collect();
    let remedy = if *different > 0 {
        "\nRun rowhouse invalidate on those tables, and find out what changed them unseen."
    } else {
        ""
    };
    format!(
        "{lines}nodes: {nodes}, sets compared: {sets}, skipped: {skipped}, different: {different}{remedy}"
    )
}
