//! Hands each of a client's calls to the part of the node that answers it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use rowhouse_proto::pb;
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::pb::event::Kind;
use rowhouse_types::{Result, error, limits};
use tokio::sync::Semaphore;

use super::parts::Parts;
use crate::admin::status;
use crate::cache::holder::ClientStream;
use crate::read::Read;
use crate::rpc::Rights;

/// The most calls of one session that may be waiting, and their total size, counted in KiB with
/// at least `CALL_KIB_MIN` each: 16,384 calls, or 128 MiB.
const WAITING_KIB_MAX: usize = 128 << 10;
const CALL_KIB_MIN: usize = 8;

/// A miss that has waited this long for the origin has no caller left.
const READ_TIMEOUT: Duration = limits::TIMEOUT_MAX;

/// The calls of one session.
pub(super) struct Calls {
    pub parts: Arc<Parts>,
    pub client: Arc<ClientStream>,
    pub rights: Arc<Rights>,
    room: Arc<Semaphore>,
}

impl Calls {
    pub fn new(parts: Arc<Parts>, client: Arc<ClientStream>, rights: Rights) -> Self {
        Self {
            parts,
            client,
            rights: rights.into(),
            room: Arc::new(Semaphore::new(WAITING_KIB_MAX)),
        }
    }

    /// A session of one call.
    pub async fn once(parts: Arc<Parts>, rights: Rights, request: Request) -> Result<Kind> {
        let (client, mut events) = ClientStream::new();
        Self::new(parts, client, rights).dispatch(pb::Call { id: 1, request: Some(request) });
        match events.next().await.and_then(|mut batch| batch.pop()?.kind) {
            Some(Kind::Error(error)) => Err(error.into()),
            kind => kind.ok_or_else(|| error!(OutcomeUnknown, "the node is stopping")),
        }
    }

    /// Never waits, so that a near cache's `Applied` messages are never stuck behind its reads.
    #[inline]
    pub fn dispatch(&self, call: pb::Call) {
        let (holder, client, id) = (&self.parts.cache.holder, &self.client, call.id);
        if let Some(Err(denial)) =
            call.request.as_ref().map(|it| self.parts.metrics.count_refusal(self.rights.check(it)))
        {
            return client.fail(id, denial);
        }
        match call.request {
            Some(Request::Read(read))
                if read.freshness() == pb::Freshness::Plain && self.hit(id, &read) => {}
            Some(Request::Peek(batch)) => self.read_batch(id, &batch),
            Some(Request::Renew(renew)) => {
                client.note_renew(renew);
                holder.renew(client, id, self.renewal())
            }
            Some(Request::Applied(serial)) => holder.note_applied(client, serial),
            Some(Request::Release(_)) => holder.release(client),
            Some(request) => self.spawn(id, request),
            None => {
                client.fail(id, error!(Invalid, "this node does not know that call; upgrade it"))
            }
        }
    }

    #[inline]
    fn hit(&self, id: u64, read: &pb::ReadRequest) -> bool {
        let (metrics, sample) = (&self.parts.metrics, self.parts.metrics.sample());
        let is_hit = self.parts.cache.holder.answer(&self.client, id, read);
        if is_hit {
            metrics.count_hit(&metrics.library, sample);
            metrics.reads.count_library_hits(&read.table, 1);
        }
        is_hit
    }

    fn read_batch(&self, id: u64, batch: &pb::PeekRequest) {
        let (metrics, sample) = (&self.parts.metrics, self.parts.metrics.sample());
        if let hits @ 1.. = self.parts.cache.holder.read_batch(&self.client, id, batch) {
            metrics.count_hit(&metrics.library, sample);
            metrics.library.hits.inc_by(hits - 1);
            metrics.reads.count_library_hits(&batch.table, hits);
        }
    }

    /// The task belongs to the node, so a commit runs to its end even if its client goes away.
    fn spawn(&self, id: u64, request: Request) {
        let (parts, client, bytes) =
            (self.parts.clone(), self.client.clone(), request.encoded_len());
        if bytes > limits::CALL_BYTES {
            return client.fail(id, limits::call_too_large());
        }
        let cost = CALL_KIB_MIN.max(bytes >> 10) as u32;
        let Ok(permit) = self.room.clone().try_acquire_many_owned(cost) else {
            return client
                .fail(id, error!(Unavailable, "too many of this client's calls are waiting"));
        };
        let rights = self.rights.clone();
        self.parts.tasks.spawn(async move {
            if let Err(error) = answer(parts, &client, &rights, id, request).await {
                client.fail(id, error);
            }
            drop(permit);
        });
    }

    fn renewal(&self) -> pb::Renewal {
        let parts = &self.parts;
        let in_touch =
            parts.cluster.hears_majority() && !*parts.cluster.lifecycle.is_draining.borrow();
        let catalog = parts.cluster.catalog().state();
        let members = catalog.members.iter();
        pb::Renewal {
            period_micros: parts.cluster.renewal_period().as_micros() as u64,
            members: members
                .map(|(id, at)| pb::Member { id: id.0, address: at.to_string() })
                .collect(),
            node: parts.cluster.me().0,
            in_touch,
            ..Default::default()
        }
    }
}

async fn answer(
    parts: Arc<Parts>,
    client: &Arc<ClientStream>,
    rights: &Rights,
    id: u64,
    request: Request,
) -> Result<()> {
    let reply = match request {
        Request::Read(request) => {
            let read = Box::pin(parts.misses.read(Read { client, id, request }));
            let late = |_| error!(Unavailable, "the origin is too slow to answer");
            return tokio::time::timeout(READ_TIMEOUT, read).await.map_err(late)?;
        }
        Request::Commit(request) => {
            let _timer = parts.metrics.commit_seconds.start_timer();
            let committed = Box::pin(parts.coordinator.commit(&request)).await;
            let outcome =
                committed.as_ref().map_or_else(|error| error.kind().as_str(), |_| "committed");
            parts.metrics.commits.with_label_values(&[outcome]).inc();
            Kind::Commit(committed?)
        }
        Request::Resolve(request) => Kind::Resolve(parts.coordinator.resolve(&request).await?),
        Request::Invalidate(request) => {
            parts.coordinator.invalidate(&request).await?;
            Kind::Done(pb::Done {})
        }
        Request::Reserve(request) => {
            Box::pin(parts.coordinator.reserve(client, &request)).await?;
            Kind::Done(pb::Done {})
        }
        Request::Changes(request) => {
            Kind::Changes(Box::pin(parts.watches.changes(&request)).await?)
        }
        Request::Apply(request) => Kind::Apply(Box::pin(parts.configurator.apply(&request)).await?),
        Request::Config(_) => Kind::Config(Box::pin(parts.configurator.report()).await?),
        Request::Warm(request) => Kind::Warm(Box::pin(parts.preloader.warm(&request)).await?),
        Request::Leave(request) => {
            parts.departure.start_leaving(&request).await?;
            Kind::Done(pb::Done {})
        }
        Request::Queries(_) => Kind::Queries(Box::pin(parts.usage()).await.into_reply()),
        Request::Query(request) => {
            Kind::Query(Box::pin(parts.queries.run(rights, &request)).await?)
        }
        Request::Groups(_) => Kind::Groups(Box::pin(parts.groups.report()).await),
        Request::Advise(_) => {
            let usage = Box::pin(parts.usage()).await;
            Kind::Config(Box::pin(parts.configurator.advise(&usage)).await?)
        }
        Request::Doctor(_) => {
            let usage = Box::pin(parts.usage()).await;
            let (findings, _) = Box::pin(parts.doctor.examine(&usage, false)).await;
            Kind::Doctor(pb::DoctorReply { findings })
        }
        Request::Status(_) => {
            let mut status = status::report(&parts.cluster, &parts.cache.holder, &parts.feed).await;
            status.tables.retain(|table| rights.read(&table.name).is_ok());
            Kind::Status(status)
        }
        Request::Peek(_) | Request::Renew(_) | Request::Applied(_) | Request::Release(_) => {
            unreachable!("these are answered without a task")
        }
    };
    client.send(id, reply);
    Ok(())
}
