//! Streams a set that is too large to keep, or to send in one reply, from the origin.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream, StreamExt};
use rowhouse_origin::{Lookup, Origin};
use rowhouse_proto::pb;
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{Loading, Result, Row, TableName, error, limits};
use tokio::sync::{Semaphore, mpsc};

use crate::cache::Schemas;

/// Each keeps an origin connection for as long as its reader takes, up to a call's time limit.
const SCANS_MAX: usize = 2;

pub(crate) struct Scans {
    schemas: Arc<Schemas>,
    origin: Arc<dyn Origin>,
    tasks: Tasks,
    permits: Semaphore,
}

impl Scans {
    pub fn new(schemas: Arc<Schemas>, origin: Arc<dyn Origin>, tasks: Tasks) -> Self {
        Self { schemas, origin, tasks, permits: Semaphore::new(SCANS_MAX) }
    }

    /// Every reply has one set, which is the next part of the rows. All are of one snapshot.
    pub async fn start(
        self: &Arc<Self>,
        request: pb::ReadRequest,
    ) -> Result<BoxStream<'static, Result<pb::ReadReply>>> {
        let schema = self.schemas.fresh(&TableName::parse(&request.table)?).await?;
        let [key] = &request.keys[..] else {
            return Err(error!(Invalid, "a scan is of exactly one set"));
        };
        if schema.loading == Loading::Code {
            return Err(error!(
                TooLarge,
                "a loader's set must fit in one reply; filter by more columns"
            ));
        }
        let columns = schema.indexes_of(&request.columns)?;
        let keys = vec![schema.key_from(&columns, Row::checked(key)?.values())?];
        let head =
            pb::ReadReply { schema: Some(Box::new((&*schema).into())), ..Default::default() };
        let lookup = Lookup { schema, columns, keys };

        let ((pages, mut incoming), (done, outcome)) =
            (mpsc::channel(1), tokio::sync::oneshot::channel());
        let scanner = self.clone();
        self.tasks.spawn(async move {
            let scan = async {
                let _permit = scanner.permits.acquire().await;
                // The origin's end closes with this future, so that a stalled reader pins nothing.
                let (found, mut relay) = mpsc::channel(1);
                let forward = async move {
                    while let Some(page) = relay.recv().await
                        && pages.send(page).await.is_ok()
                    {}
                };
                tokio::join!(scanner.origin.scan(&lookup, found), forward).0
            };
            let late = |_| {
                Err(error!(TooLarge, "the set could not be streamed in {:?}", limits::TIMEOUT_MAX))
            };
            drop(
                done.send(
                    tokio::time::timeout(limits::TIMEOUT_MAX, scan).await.unwrap_or_else(late),
                ),
            );
        });
        let part = |rows: Vec<Row>| {
            let set =
                pb::Set { rows: rows.into_iter().map(Row::into_bytes).collect(), keep_as: None };
            Ok(pb::ReadReply { sets: vec![set], ..Default::default() })
        };
        let end = async {
            outcome
                .await
                .unwrap_or_else(|_| Err(error!(Unavailable, "the node is stopping")))
                .err()
                .map(Err)
        };
        let parts = stream::poll_fn(move |poller| incoming.poll_recv(poller)).map(part);
        Ok(stream::iter([Ok(head)])
            .chain(parts)
            .chain(stream::once(end).filter_map(std::future::ready))
            .boxed())
    }
}
