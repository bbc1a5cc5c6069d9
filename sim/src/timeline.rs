//! Draws a run as one HTML page: a lane for each machine and one for the origin, with time across.

use std::collections::BTreeSet;
use std::time::Duration;

use rowhouse_client::Source;
use rowhouse_history::{Kind, Operation, Outcome, Route};

use crate::plan::{self, Host, name};
use crate::run::Run;
use crate::troubles::Strike;

const PAGE: &str = include_str!("timeline.html");

/// In pixels.
const SECOND_WIDTH: f64 = 130.0;
const ROW_HEIGHT: usize = 18;

/// A row of the chart: its label, and the shapes in it.
struct Row(String, String);

pub fn draw(run: &Run, verdict: &str) -> String {
    let seconds = run.report.simulated.as_secs() + 1;
    let ticks = (0..seconds).map(|second| {
        format!(r#"<text x="{}" y="13">{second} s</text>"#, x(Duration::from_secs(second)) + 3.0)
    });
    let mut lanes = vec![(String::new(), vec![Row(String::new(), ticks.collect())])];
    for host in &run.hosts {
        let mut rows = match *host {
            Host::Node(node) => leader_rows(run, node),
            Host::Client(client) => operation_rows(run, client),
        };
        rows.extend(fault_rows(run.strikes.iter().filter(|strike| strike.hosts.contains(host))));
        lanes.push((host.to_string(), rows));
    }
    let commits = run.commits.iter().map(|commit| {
        let class = if commit.is_outside { "outside" } else { "done" };
        bar(class, commit.latest, commit.latest, &commit.to_string())
    });
    let mut rows = vec![Row("commits".to_owned(), commits.collect())];
    rows.extend(fault_rows(run.strikes.iter().filter(|strike| strike.hosts.is_empty())));
    lanes.push(("origin".to_owned(), rows));

    let width = x(Duration::from_secs(seconds));
    let mut table = String::new();
    for (title, rows) in lanes {
        let span = rows.len();
        let mut head = Some(format!(r#"<tbody><tr><th scope="rowgroup" rowspan="{span}">{title}"#));
        for Row(label, shapes) in rows {
            table += &head.take().unwrap_or_else(|| "<tr>".to_owned());
            table += &format!(
                "<th scope=\"row\">{}<td><svg width=\"{width}\" height=\"{ROW_HEIGHT}\">{shapes}</svg>\n",
                escape(&label)
            );
        }
    }
    // The verdict goes in last, since it can hold a user's text.
    PAGE.replace("{second}", &SECOND_WIDTH.to_string())
        .replace("{lanes}", &table)
        .replace("{verdict}", &escape(verdict))
}

/// A row for the catalog, and one for each log that the node ever leads.
fn leader_rows(run: &Run, node: usize) -> Vec<Row> {
    let terms = || run.terms.iter().filter(|((of, ..), _)| *of == node);
    let roles: BTreeSet<_> = terms().map(|((_, role, _), _)| role).chain([&None]).collect();
    let row = |role: &Option<String>| {
        let label = role.as_ref().map_or("feed".to_owned(), |table| format!("leads {table}"));
        let of_role = terms().filter(|((_, of, _), _)| of == role);
        let shapes =
            of_role.map(|((.., start), end)| bar("leader", *start, *end, &label)).collect();
        Row(label, shapes)
    };
    roles.into_iter().map(row).collect()
}

fn operation_rows(run: &Run, client: usize) -> Vec<Row> {
    let shape = |operation: &Operation| {
        let class = match &operation.outcome {
            Outcome::Answered(Source::Near) => "near",
            Outcome::Answered(Source::Node) => "node",
            Outcome::Answered(_) => "miss",
            Outcome::Served { route: Route::Relayed, .. } => "miss",
            Outcome::Served { .. } => "node",
            Outcome::Done => "done",
            Outcome::Failed(_) | Outcome::Pending => "failed",
        };
        let end =
            if operation.outcome == Outcome::Pending { operation.start } else { operation.end };
        bar(class, operation.start, end, &operation.to_string())
    };
    let ring = |operation: &Operation| {
        format!(r#"<circle class="conflict" cx="{}" cy="9" r="7"/>"#, x(operation.start))
    };
    let rows: [(_, &[_]); 4] = [
        ("reads", &[Kind::Read, Kind::StrictRead]),
        ("SQL reads", &[Kind::SqlRead, Kind::StrictSqlRead]),
        ("writes", &[Kind::Write, Kind::SqlWrite]),
        ("transactions", &[Kind::Transaction]),
    ];
    let row = |(label, kinds): (&str, &[Kind])| {
        let is_here = |it: &&Operation| it.client == client && kinds.contains(&it.kind);
        let shapes = run.operations.iter().filter(is_here).map(shape);
        Row(
            label.to_owned(),
            shapes.chain(run.conflicting.iter().filter(is_here).map(ring)).collect(),
        )
    };
    rows.map(row).into()
}

/// A row for each kind of fault among these.
fn fault_rows<'a>(strikes: impl Iterator<Item = &'a Strike> + Clone) -> Vec<Row> {
    let kinds: BTreeSet<plan::Kind> = strikes.clone().map(|strike| strike.kind).collect();
    let shape = |Strike { kind, point, start, end, .. }: &Strike| {
        let point = point.map(|point| format!(" at {}", name(&point))).unwrap_or_default();
        let (from, to) = (start.as_secs_f64(), end.as_secs_f64());
        let label = format!(r#"<text x="{}" y="13">{point}</text>"#, x(*end) + 3.0);
        bar("fault", *start, *end, &format!("{from:.3} s to {to:.3} s, {kind}{point}")) + &label
    };
    let row = |kind: plan::Kind| {
        Row(
            kind.to_string(),
            strikes.clone().filter(|strike| strike.kind == kind).map(shape).collect(),
        )
    };
    kinds.into_iter().map(row).collect()
}

fn bar(class: &str, start: Duration, end: Duration, tooltip: &str) -> String {
    let (left, width, tooltip) = (x(start), (x(end) - x(start)).max(1.5), escape(tooltip));
    format!(
        r#"<rect class="{class}" x="{left:.1}" y="3" width="{width:.1}" height="12"><title>{tooltip}</title></rect>"#
    )
}

fn x(time: Duration) -> f64 {
    time.as_secs_f64() * SECOND_WIDTH
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
