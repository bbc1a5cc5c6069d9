//! Hands each of a client's calls to the part of the node that answers it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use rowhouse_proto::pb::call::Request;
use rowhouse_proto::pb::event::Kind;
use rowhouse_proto::{Result, error, limits, pb};
use tokio::sync::Semaphore;

use crate::context::Context;
use crate::holder::Session;
use crate::reads::Read;
use crate::security::Rights;
use crate::{
    configure, coordinator, departure, doctor, groups, preload, query, sql, status, watch,
};

/// The most calls of one session that may be waiting, and their total size, counted in KiB with
/// at least `CALL_KIB_MIN` each: 16,384 calls, or 128 MiB.
const WAITING_KIB_MAX: usize = 128 << 10;
const CALL_KIB_MIN: usize = 8;

/// A miss that has waited this long for the origin has no caller left.
const READ_TIMEOUT: Duration = limits::TIMEOUT_MAX;

/// The calls of one session.
pub(super) struct Calls {
    pub context: Arc<Context>,
    pub session: Arc<Session>,
    pub rights: Arc<Rights>,
    room: Arc<Semaphore>,
}

impl Calls {
    pub fn new(context: Arc<Context>, session: Arc<Session>, rights: Rights) -> Self {
        Self {
            context,
            session,
            rights: rights.into(),
            room: Arc::new(Semaphore::new(WAITING_KIB_MAX)),
        }
    }

    /// A session of one call.
    pub async fn once(context: Arc<Context>, rights: Rights, request: Request) -> Result<Kind> {
        let (session, mut events) = Session::new();
        Self::new(context, session, rights).dispatch(pb::Call { id: 1, request: Some(request) });
        match events.next().await.and_then(|mut batch| batch.pop()?.kind) {
            Some(Kind::Error(error)) => Err(error.into()),
            kind => kind.ok_or_else(|| error!(OutcomeUnknown, "the node is stopping")),
        }
    }

    /// Never waits, so that a near cache's confirmations are never stuck behind its reads.
    #[inline]
    pub fn dispatch(&self, call: pb::Call) {
        let (holder, session, id) = (&self.context.holder, &self.session, call.id);
        if let Some(Err(denial)) =
            call.request.as_ref().map(|it| self.context.count_refusal(self.rights.check(it)))
        {
            return session.fail(id, denial);
        }
        match call.request {
            Some(Request::Read(read))
                if read.freshness() == pb::Freshness::Plain && self.hit(id, &read) => {}
            Some(Request::Peek(peek)) => self.peek(id, &peek),
            Some(Request::Renew(_)) => holder.renew(session, id, self.renewal()),
            Some(Request::Applied(serial)) => holder.confirm(session, serial),
            Some(Request::Release(_)) => holder.release(session),
            Some(request) => self.spawn(id, request),
            None => {
                session.fail(id, error!(Invalid, "this node does not know that call; upgrade it"))
            }
        }
    }

    #[inline]
    fn hit(&self, id: u64, read: &pb::ReadRequest) -> bool {
        let (metrics, sample) = (&self.context.metrics, self.context.metrics.sample());
        let is_hit = self.context.holder.answer(&self.session, id, read);
        if is_hit {
            metrics.count_hit(&metrics.library, sample);
        }
        is_hit
    }

    fn peek(&self, id: u64, peek: &pb::PeekRequest) {
        let (metrics, sample) = (&self.context.metrics, self.context.metrics.sample());
        if let hits @ 1.. = self.context.holder.peek(&self.session, id, peek) {
            metrics.count_hit(&metrics.library, sample);
            metrics.library.hits.inc_by(hits - 1);
        }
    }

    /// The task belongs to the node, so a commit runs to its end even if its client goes away.
    fn spawn(&self, id: u64, request: Request) {
        let (context, session, bytes) =
            (self.context.clone(), self.session.clone(), request.encoded_len());
        if bytes > limits::CALL_BYTES {
            return session.fail(id, limits::call_too_large());
        }
        let cost = CALL_KIB_MIN.max(bytes >> 10) as u32;
        let Ok(permit) = self.room.clone().try_acquire_many_owned(cost) else {
            return session
                .fail(id, error!(Unavailable, "too many of this client's calls are waiting"));
        };
        let rights = self.rights.clone();
        self.context.tasks.spawn(async move {
            if let Err(error) = answer(context, &session, &rights, id, request).await {
                session.fail(id, error);
            }
            drop(permit);
        });
    }

    fn renewal(&self) -> pb::Renewal {
        let context = &self.context;
        let in_touch = context.is_in_touch() && !*context.is_draining.borrow();
        let catalog = context.groups.catalog().state();
        let members = catalog.members.iter();
        pb::Renewal {
            period_micros: context.renewal_period().as_micros() as u64,
            members: members
                .map(|(id, at)| pb::Member { id: id.0, address: at.to_string() })
                .collect(),
            node: context.identity.node.0,
            in_touch,
            ..Default::default()
        }
    }
}

async fn answer(
    context: Arc<Context>,
    session: &Arc<Session>,
    rights: &Rights,
    id: u64,
    request: Request,
) -> Result<()> {
    let reply = match request {
        Request::Read(request) => {
            let read = Box::pin(Read { context, session: session.clone(), id, request }.run());
            let late = |_| error!(Unavailable, "the origin is too slow to answer");
            return tokio::time::timeout(READ_TIMEOUT, read).await.map_err(late)?;
        }
        Request::Commit(request) => {
            let _timer = context.metrics.commit_seconds.start_timer();
            let committed = Box::pin(coordinator::commit(&context, &request)).await;
            let outcome =
                committed.as_ref().map_or_else(|error| error.kind().as_str(), |_| "committed");
            context.metrics.commits.with_label_values(&[outcome]).inc();
            Kind::Commit(committed?)
        }
        Request::Resolve(request) => Kind::Resolve(coordinator::resolve(&context, &request).await?),
        Request::Invalidate(request) => {
            coordinator::invalidate(&context, &request).await?;
            Kind::Done(pb::Done {})
        }
        Request::Reserve(request) => {
            Box::pin(coordinator::reserve(&context, session, &request)).await?;
            Kind::Done(pb::Done {})
        }
        Request::Changes(request) => {
            Kind::Changes(Box::pin(watch::changes(&context, &request)).await?)
        }
        Request::Apply(request) => {
            Kind::Apply(Box::pin(configure::apply(&context, &request)).await?)
        }
        Request::Config(_) => Kind::Config(Box::pin(configure::report(&context)).await?),
        Request::Warm(request) => Kind::Warm(Box::pin(preload::warm(&context, &request)).await?),
        Request::Leave(request) => {
            departure::start_leaving(&context, &request).await?;
            Kind::Done(pb::Done {})
        }
        Request::Queries(_) => Kind::Queries(Box::pin(sql::report(&context)).await),
        Request::Query(request) => {
            Kind::Query(Box::pin(query::run(&context, rights, &request)).await?)
        }
        Request::Groups(_) => Kind::Groups(Box::pin(groups::report(&context)).await),
        Request::Advise(_) => Kind::Config(Box::pin(groups::advise(&context)).await?),
        Request::Doctor(_) => Kind::Doctor(Box::pin(doctor::examine(&context)).await),
        Request::Status(_) => {
            let mut status = status::report(&context).await;
            status.tables.retain(|table| rights.read(&table.name).is_ok());
            Kind::Status(status)
        }
        Request::Peek(_) | Request::Renew(_) | Request::Applied(_) | Request::Release(_) => {
            unreachable!("these are answered without a task")
        }
    };
    session.send(id, reply);
    Ok(())
}
