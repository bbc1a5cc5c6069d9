//! Clients, each with one thread on a machine of its own. Blocking that thread freezes the client.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rand::seq::IteratorRandom;
use rowhouse_client::{Client, Source};
use rowhouse_history::{Cells, Recovery, RowId, Workload};
use tokio::runtime::{Builder, Handle};

use crate::network::Machine;
use crate::{MAX_STALENESS, origin};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);

pub struct ClientThread {
    pub ip: Ipv4Addr,
    pub recovery: Arc<Recovery>,
    runtime: Handle,
}

impl ClientThread {
    /// It runs the workload until that is stopped, and then proves that the cluster has recovered.
    pub fn start(
        machine: &Machine,
        number: usize,
        near_cache_bytes: usize,
        seeds: String,
        workload: Arc<Workload>,
    ) -> Self {
        let source = if near_cache_bytes > 0 { Source::Near } else { Source::Node };
        let recovery = Arc::new(Recovery::new(MAX_STALENESS, Some(source)));
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let thread =
            Self { ip: machine.ip, recovery: recovery.clone(), runtime: runtime.handle().clone() };
        let main = async move {
            let builder =
                Client::builder().near_cache_bytes(near_cache_bytes).timeout(CALL_TIMEOUT);
            let client = loop {
                match builder.clone().connect(&seeds).await {
                    Ok(client) => break client,
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            };
            tokio::join!(
                workload.run(number, &client),
                workload.run_sql(number, |row, cells| put(&seeds, row, cells))
            );
            recovery.prove(&workload, number, &client).await;
            client.close().await;
        };
        machine.run(|| std::thread::spawn(move || runtime.block_on(main)));
        thread
    }

    pub fn freeze(&self, time: Duration) {
        self.runtime.spawn(async move { std::thread::sleep(time) });
    }
}

/// Writes a row through any node's SQL port, and says whether that was acknowledged.
async fn put(seeds: &str, row: RowId, cells: Cells) -> bool {
    let node: SocketAddr = seeds.split(',').choose(&mut rand::rng()).unwrap().parse().unwrap();
    let url = format!(
        "postgres://postgres@{}:{}/postgres?application_name=outside",
        node.ip(),
        node.port() + 1
    );
    let write = async {
        let (client, driver) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await?;
        tokio::spawn(driver);
        client.batch_execute(&origin::statement((row, Some(cells)))).await
    };
    matches!(tokio::time::timeout(CALL_TIMEOUT, write).await, Ok(Ok(())))
}
