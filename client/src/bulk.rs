//! Calls that move a whole table, or a set too large for one reply.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use rowhouse_proto::pb;
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::pb::event::Kind;
use rowhouse_types::{Result, Row, Schema, TableName, error, limits};
use tokio::time::timeout;

use crate::Client;
use crate::client::unexpected;
use crate::link::{Link, Reply};

/// The most that a streamed set may come to.
const SCAN_BYTES_MAX: usize = 1 << 30;

/// How far [`Table::warm`](crate::Table::warm) has got.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Warmed {
    /// How many of the table's rows every node has been through. At the end, it is less than
    /// `total` if a node ran out of room.
    pub rows: u64,
    /// How many rows the table had at the start.
    pub total: u64,
}

impl Client {
    /// The addresses of the members that a call to every node would leave out just now.
    ///
    /// This is not part of the stable interface.
    #[doc(hidden)]
    pub fn unreached_nodes(&self) -> Vec<String> {
        self.cluster().unreached()
    }
}

/// Has each node go through the table's keys and load those that it owns.
pub(crate) async fn warm(
    client: &Client,
    table: &TableName,
    progress: impl FnMut(Warmed),
) -> Result<Warmed> {
    client.cluster().route(0, 0)?;
    let routes = client.cluster().routes.load_full();
    let state = Mutex::new((vec![Warmed::default(); routes.len()], progress));
    let slowest =
        |all: &[Warmed]| all.iter().copied().min_by_key(|node| node.rows).unwrap_or_default();
    let warm_node = |(index, link): (usize, Arc<Link>)| {
        let state = &state;
        async move {
            let mut after = None;
            loop {
                let request =
                    Request::Warm(pb::WarmRequest { table: table.as_str().to_owned(), after });
                let reply = timeout(limits::TIMEOUT_MAX, link.call((request, None))).await;
                let reply =
                    reply.map_err(|_| error!(Unavailable, "a node is too slow at loading"))?;
                let Reply::Other(Kind::Warm(page)) = reply.map_err(|lost| lost.error())?? else {
                    return Err(unexpected());
                };
                let (nodes, progress) = &mut *state.lock();
                nodes[index] = Warmed {
                    rows: nodes[index].rows + page.rows,
                    total: nodes[index].total + page.total,
                };
                progress(slowest(nodes));
                after = page.next;
                if after.is_none() {
                    return Ok(());
                }
            }
        }
    };
    try_join_all(
        routes.iter().map(|(_, link)| link.clone()).enumerate().map(warm_node).collect::<Vec<_>>(),
    )
    .await?;
    Ok(slowest(&state.into_inner().0))
}

/// Reads one set as a stream from the origin.
pub(crate) async fn scan(
    client: &Client,
    table: &TableName,
    columns: Vec<String>,
    key: Bytes,
) -> Result<(Arc<Schema>, Vec<Row>)> {
    let request = pb::ReadRequest {
        table: table.as_str().to_owned(),
        keys: vec![key],
        columns,
        ..Default::default()
    };
    let scan = async {
        let mut node = client.cluster().route(rand::random(), 0)?.grpc.clone();
        let mut parts =
            node.scan(client.cluster().options.dialer.request(request)).await?.into_inner();
        let (mut schema, mut rows, mut bytes) = (None, Vec::new(), 0);
        while let Some(part) = parts.message().await? {
            schema = schema.or(part.schema);
            for row in part.sets.iter().flat_map(|set| &set.rows) {
                bytes += row.len();
                rows.push(Row::trusted(row));
            }
            if bytes > SCAN_BYTES_MAX {
                return Err(error!(TooLarge, "the set is over 1 GiB; filter by more columns"));
            }
        }
        Ok((Arc::new(Schema::try_from(*schema.ok_or_else(unexpected)?)?), rows))
    };
    let late =
        |_| error!(Unavailable, "a large set did not arrive in time; allow a longer timeout");
    tokio::time::timeout_at(client.deadline(), scan).await.map_err(late)?
}
