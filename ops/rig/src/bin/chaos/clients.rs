//! Clients, each with one thread on a machine of its own. Blocking that thread freezes the client.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_client::{Client, Source};
use rowhouse_history::{Recovery, Workload};
use tokio::runtime::{Builder, Handle};

use crate::MAX_STALENESS;
use crate::network::Machine;
use crate::ports::SqlPorts;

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
        ports: Arc<SqlPorts>,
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
                workload.run_sql_reads(number, &*ports),
                workload.run_sql_writes(number, |row, cells| ports.put(row, cells))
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
