//! pgbench's writes through the SQL port: beside PostgreSQL, and in a database of many tables.

use rowhouse_client::Source;
use rowhouse_rig::{Cluster, EVENTUALLY, until};

use crate::Arguments;
use crate::report::{Report, Rounds};
use crate::sql::{Protocol, chinook, pgbench};

const CLIENTS: [(u8, &str); 2] = [(1, "1 client"), (16, "16 clients")];

const READ: &str = "select * from track where track_id = :id";
const UPDATE: &str = "update track set bytes = bytes + 1 where track_id = :id";
const INSERT: &str = "insert into journal (track_id) values (:id)";
const CALL: &str = "select name, twice(track_id) from track where track_id = :id";
const PASSED_ON: &str = "select name, random() from track where track_id = :id";

const ADDITIONS: &str = "
    create table journal (id bigserial primary key, track_id int);
    create function twice(n int) returns int language plpgsql as 'begin return 2 * n; end'";

/// The large database has this many more tables and functions, and this many of its tables cached.
const OBJECTS: usize = 2000;
const CACHED_TABLES: usize = 200;

/// A name, a port and a statement.
type Side = (&'static str, u16, &'static str);

pub async fn writes(run: &Arguments, report: &mut Report) {
    let (small, direct) = (cluster(run, 0).await, chinook(run.chinook.as_deref()).await);
    direct.run(ADDITIONS).await;
    let (port, origin) = (small.nodes[1].sql_port(), direct.server().port());
    // The node that is written through holds every row.
    pgbench(port, &[(&script(READ), 1)], Protocol::Prepared, 16, 2).expect("the rows can be read");
    for (name, statement, clients, floor) in [
        ("SQL update, 1 client", UPDATE, 1, 0.35),
        ("SQL update, 16 clients", UPDATE, 16, 0.5),
        ("SQL insert that nobody reads, 16 clients", INSERT, 16, 0.55),
    ] {
        let sides = [("Rowhouse", port, statement), ("PostgreSQL", origin, statement)];
        report.rates(name, compare(run, clients, &sides), &[("PostgreSQL", floor)]);
    }
    let sides = [("Rowhouse", port, CALL), ("Rowhouse, no function", port, PASSED_ON)];
    let name = "SQL passed on, with a user's function";
    report.rates(name, compare(run, 16, &sides), &[(sides[1].0, 0.9)]);

    hold_everywhere(&small, 0).await;
    let sides = [("Rowhouse", port, UPDATE), ("PostgreSQL", origin, UPDATE)];
    for (clients, name) in CLIENTS {
        let name = format!("SQL update of a table that every node holds, {name}");
        report.rates(&name, compare(run, clients, &sides), &[]);
    }

    let large = cluster(run, OBJECTS).await;
    hold_everywhere(&large, CACHED_TABLES - 1).await;
    let sides =
        [("Rowhouse", large.nodes[1].sql_port(), UPDATE), ("Rowhouse, few tables", port, UPDATE)];
    for (clients, name) in CLIENTS {
        let name = format!("The same among {OBJECTS} tables, {name}");
        report.rates(&name, compare(run, clients, &sides), &[(sides[1].0, 0.8)]);
    }
}

async fn cluster(run: &Arguments, objects: usize) -> Cluster {
    let db = chinook(run.chinook.as_deref()).await;
    db.run(ADDITIONS).await;
    for n in 0..objects {
        db.run(&format!(
            "create table other{n} (id int primary key, name text, at timestamptz);
             create function other{n}(n int) returns int language sql as 'select n + {n}'"
        ))
        .await;
    }
    db.run("vacuum analyze").await;
    Cluster::start(db, 3, "").await
}

/// Has every node hold some rows of the table that is updated, and of this many others.
async fn hold_everywhere(cluster: &Cluster, others: usize) {
    let client = cluster.client().await;
    let others = (0..others).map(|n| format!("other{n}"));
    for name in others.chain(["track".to_owned()]) {
        let table = client.table(&name).unwrap();
        let source = async || table.get_many_sourced(1..=100).await.unwrap().source;
        until("the rows are cached", EVENTUALLY, async || source().await != Source::Origin).await;
    }
    client.close().await;
}

fn script(statement: &str) -> String {
    format!("\\set id random(1, 3503)\n{statement};\n")
}

pub fn compare(run: &Arguments, clients: u8, sides: &[Side]) -> Rounds {
    let mut rounds = Rounds::default();
    for round in 0..=run.rounds {
        for (side, port, statement) in run.sides(sides) {
            let sample = pgbench(
                *port,
                &[(&script(statement), 1)],
                Protocol::Prepared,
                clients,
                2 * u16::from(run.seconds),
            );
            let sample =
                sample.unwrap_or_else(|cause| panic!("{statement} failed on {side}: {cause}"));
            // The first round warms the caches.
            if round > 0 {
                rounds.add(side, sample);
            }
        }
    }
    rounds
}
