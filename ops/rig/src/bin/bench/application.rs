//! An application's whole traffic: how fast it runs, and what it costs PostgreSQL's processors.
//!
//! The statements are the [forum](crate::forum)'s, with their values as literals, as Django and Rails send them.

use std::time::Duration;

use rowhouse_rig::{Cluster, Database, processor_time_of_family};

use crate::forum::{READS, Shape, WRITE_SHARE, WRITES, value};
use crate::report::{Report, Rounds, median};
use crate::sql::{Protocol, pgbench};
use crate::{Arguments, durable_postgres};

const CLIENTS: u8 = 16;

/// For each side. PostgreSQL's own buffers fill far sooner than the nodes do.
const WARMING_SECONDS: [u16; 2] = [30, 4];

/// A round is this many times as long as others, so that it has a share of everything that is periodic.
const ROUND_LENGTH: u16 = 4;

/// Each has a name, a share of writes, and the most keys of one kind that are ever asked for.
const MIXES: [(&str, f64, u32); 2] =
    [("1,000 keys, 2% writes", 0.02, 1000), ("every key, 5% writes", WRITE_SHARE, u32::MAX)];

pub async fn application(run: &Arguments, report: &mut Report) {
    let (cluster, direct) = (Cluster::start(forum().await, 3, "").await, forum().await);
    let sides = [
        ("Rowhouse", cluster.nodes[1].sql_port(), &cluster.db),
        ("PostgreSQL", direct.server().port(), &direct),
    ];
    for (name, write_share, keys_max) in MIXES {
        let weighted = |start, share: f64, shapes: &'static [Shape]| {
            let weight = (10_000.0 * share) as usize / shapes.len();
            shapes.iter().map(move |shape| (script(start, shape, keys_max), weight))
        };
        let scripts =
            weighted("SELECT ", 1.0 - write_share, READS).chain(weighted("", write_share, WRITES));
        measure(run, report, name, &scripts.collect::<Vec<_>>(), run.sides(&sides));
    }
}

fn measure(
    run: &Arguments,
    report: &mut Report,
    name: &str,
    scripts: &[(String, usize)],
    sides: &[(&'static str, u16, &Database)],
) {
    let scripts: Vec<_> = scripts.iter().map(|(script, weight)| (&**script, *weight)).collect();
    let play = |port, seconds| pgbench(port, &scripts, Protocol::Simple, CLIENTS, seconds).unwrap();
    let (mut rounds, mut costs) = (Rounds::default(), [Vec::new(), Vec::new()]);
    sides.iter().zip(WARMING_SECONDS).for_each(|((_, port, _), seconds)| _ = play(*port, seconds));
    for _ in 0..run.rounds {
        for ((side, port, db), costs) in sides.iter().zip(&mut costs) {
            let (seconds, used) = (ROUND_LENGTH * u16::from(run.seconds), || processor_time(db));
            let (before, sample) = (used(), play(*port, seconds));
            costs.push((used() - before).as_secs_f64() * 1e6 / (sample.rate * f64::from(seconds)));
            rounds.add(side, sample);
        }
    }
    report.rates(&format!("An application's mix: {name}"), rounds, &[("PostgreSQL", 1.5)]);
    if !run.alone {
        let [ours, theirs] = costs.map(median);
        report.at_most(
            &format!("Mix of {name}: PostgreSQL's processor time, in percent of direct"),
            100.0 * ours / theirs,
            40.0,
        );
        report.append(format!(
            "For each thousand statements with {name}, PostgreSQL's processors work for {ours:.1} ms behind \
             Rowhouse, and for {theirs:.1} ms without it."
        ));
    }
}

async fn forum() -> Database {
    let db = durable_postgres().await;
    db.run(include_str!("forum.sql")).await;
    db.run("vacuum analyze").await;
    db.run("checkpoint").await;
    db
}

/// That of all its processes, which includes planning, logins, and the decoding of the change stream.
fn processor_time(db: &Database) -> Duration {
    let lock = std::fs::read_to_string(db.server().folder().join("data/postmaster.pid")).unwrap();
    processor_time_of_family(lock.lines().next().unwrap().parse().unwrap())
}

/// A pgbench script that draws a statement's values as the forum does.
fn script(start: &str, (name, text, ranges): &Shape, keys_max: u32) -> String {
    let (mut draws, mut text) = (String::new(), (*text).to_owned());
    for (number, most) in (1..).zip(*ranges) {
        let most = keys_max.min(*most);
        let skewed = format!("int(pow({most} + 1.0, random(0, 999999) / 1000000.0) - 0.49999)");
        draws += &format!("\\set n{number} {skewed}\n\\set m{number} :n{number} + 1\n");
        let spelled = value(name, &format!(":n{number}"), &format!(":m{number}"));
        let quote = if spelled.starts_with(':') { "" } else { "'" };
        text = text.replace(&format!("${number}"), &format!("{quote}{spelled}{quote}"));
    }
    format!("{draws}{start}{text};\n")
}
