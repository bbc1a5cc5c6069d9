//! What a write costs that touches no kept result, with many of them and with few.

use rowhouse_rig::wire::{Wire, bare, bind, parse, portal};
use rowhouse_rig::{Cluster, many_items};

use crate::report::Report;
use crate::sql_writes::compare;
use crate::{Arguments, NOTE_BYTES, durable_postgres};

const MANY: usize = 100_000;
const FEW: usize = 100;

/// It is of the same table and column as every result, but of other rows.
const UPDATE: &str = "update item set v = v + 1 where id = 100000 + :id";

/// Results are kept this many at a time. Their hits pay for the footprints of the next.
const BATCH: usize = 100;
const READS_FOR_EACH: usize = 7;

pub async fn writes_among_results(run: &Arguments, report: &mut Report) {
    let clusters = [(holding(MANY).await, MANY), (holding(FEW).await, FEW)];
    let [many, few] = clusters.each_ref().map(|(cluster, _)| cluster.nodes[1].sql_port());
    let sides =
        [("Rowhouse, 100,000 results", many, UPDATE), ("Rowhouse, 100 results", few, UPDATE)];
    for (clients, name) in [(1, "1 client"), (16, "16 clients")] {
        let name = format!("SQL update that touches no result, {name}");
        report.rates(&name, compare(run, clients, &sides), &[(sides[1].0, 0.84)]);
    }
    for (cluster, count) in &clusters {
        let (node, hits) = (&cluster.nodes[1], "rowhouse_result_hits_total");
        let before = node.metric(hits);
        read(&mut session(cluster), 1..=*count);
        assert_eq!(
            node.metric(hits) - before,
            *count as f64,
            "not every result was held throughout"
        );
    }
}

async fn holding(count: usize) -> Cluster {
    let cluster =
        Cluster::start(durable_postgres().await, 3, &many_items(2 * MANY as i64, NOTE_BYTES)).await;
    cluster.db.run("analyze").await;
    let (mut wire, hits) =
        (session(&cluster), || cluster.nodes[1].metric("rowhouse_result_hits_total"));
    while hits() == 0.0 {
        read(&mut wire, 1..=1);
    }
    // A table that nobody writes would get no footprint finer than itself.
    wire.run(&UPDATE.replace(":id", "1"));
    for first in (1..=count).step_by(BATCH) {
        (0..READS_FOR_EACH).for_each(|_| read(&mut wire, first..=first + BATCH - 1));
    }
    cluster
}

fn session(cluster: &Cluster) -> Wire {
    let mut wire = Wire::connect(cluster.nodes[1].sql_port(), "postgres");
    wire.ask(&[parse("read", "select md5(note), v from item where id = $1", &[]), bare(b'S')]);
    wire
}

fn read(wire: &mut Wire, ids: std::ops::RangeInclusive<usize>) {
    for id in ids {
        wire.ask(&[&portal(&bind("read", &[&id.to_string()]))[..], &[bare(b'S')]].concat());
    }
}
