//! Callers that write and read `item` without a pause, and panic at any error or old row.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rowhouse_client::{Builder, Client};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::{Cluster, item, v};

const CALLERS: i64 = 4;
const ROWS_PER_CALLER: i64 = 25;

pub struct Load {
    callers: JoinSet<(u64, Duration)>,
    is_over: Arc<AtomicBool>,
}

impl Load {
    /// It changes rows 1 to 100.
    pub async fn start(cluster: &Cluster) -> Self {
        Self::start_as(cluster, Client::builder()).await
    }

    /// As [`Load::start`], with clients that have a token or TLS.
    pub async fn start_as(cluster: &Cluster, client: Builder) -> Self {
        let table = async |client: Builder| {
            client.connect(&cluster.addresses()).await.unwrap().table("item").unwrap()
        };
        let (mut callers, is_over) = (JoinSet::new(), Arc::new(AtomicBool::new(false)));
        let (writer, near, far) = (
            table(client.clone()).await,
            table(client.clone()).await,
            table(client.near_cache_bytes(0)).await,
        );
        writer.update(item(1, 0)).await.unwrap();
        for caller in 0..CALLERS {
            let (writer, near, far, is_over) =
                (writer.clone(), near.clone(), far.clone(), is_over.clone());
            callers.spawn(async move {
                let (mut writes, mut longest) = (0, Duration::ZERO);
                while !is_over.load(Relaxed) {
                    writes += 1;
                    let (id, began) =
                        (caller * ROWS_PER_CALLER + writes % ROWS_PER_CALLER + 1, Instant::now());
                    writer.update(item(id, writes)).await.unwrap();
                    longest = longest.max(began.elapsed());
                    assert_eq!(
                        (v(&near, id).await, v(&far, id).await),
                        (Some(writes), Some(writes)),
                        "a stale read under load"
                    );
                }
                (writes as u64, longest)
            });
        }
        Self { callers, is_over }
    }

    /// How many writes there were, and how long the slowest took.
    pub async fn finish(self) -> (u64, Duration) {
        self.is_over.store(true, Relaxed);
        let (writes, times): (Vec<_>, Vec<_>) = self.callers.join_all().await.into_iter().unzip();
        assert!(!writes.contains(&0), "a caller never ran");
        (writes.iter().sum(), times.into_iter().max().unwrap())
    }
}
