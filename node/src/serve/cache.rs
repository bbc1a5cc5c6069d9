//! The public gRPC service. A unary call is a session of one call.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{BoxStream, StreamExt};
use rowhouse_proto::clock::Time;
use rowhouse_proto::pb;
use rowhouse_proto::pb::cache_server::Cache;
use rowhouse_proto::pb::call::Request as Call;
use rowhouse_proto::pb::event::Kind;
use tonic::{Request, Response, Status, Streaming};

use super::calls::Calls;
use crate::context::Context;
use crate::holder::Session;

/// A session is not heard again after this much silence. A node that wakes from a long freeze
/// must not run a commit that was decided so long ago that its receipt has expired.
const SILENCE_MAX: Duration = Duration::from_secs(60);

pub(super) struct CacheService(pub Arc<Context>);

type Reply<T> = Result<Response<T>, Status>;

impl CacheService {
    async fn call<T>(&self, call: Call, unwrap: fn(Kind) -> Option<T>) -> Reply<T> {
        let (session, mut events) = Session::new();
        Calls::new(self.0.clone(), session).dispatch(pb::Call { id: 1, request: Some(call) });
        match events.next().await.and_then(|mut batch| batch.pop()?.kind) {
            Some(Kind::Error(error)) => Err(error.into_status()),
            kind => kind
                .and_then(unwrap)
                .map(Response::new)
                .ok_or_else(|| Status::unknown("the node is stopping")),
        }
    }
}

macro_rules! expect {
    ($variant:ident) => {
        |kind| if let Kind::$variant(reply) = kind { Some(reply) } else { None }
    };
}

#[tonic::async_trait]
impl Cache for CacheService {
    type ScanStream = BoxStream<'static, Result<pb::ReadReply, Status>>;
    type SessionStream = BoxStream<'static, Result<pb::Events, Status>>;

    async fn read(&self, request: Request<pb::ReadRequest>) -> Reply<pb::ReadReply> {
        self.call(
            Call::Read(pb::ReadRequest { keep: false, ..request.into_inner() }),
            expect!(Read),
        )
        .await
    }

    async fn commit(&self, request: Request<pb::CommitRequest>) -> Reply<pb::CommitReply> {
        self.call(Call::Commit(request.into_inner()), expect!(Commit)).await
    }

    async fn resolve(&self, request: Request<pb::ResolveRequest>) -> Reply<pb::ResolveReply> {
        self.call(Call::Resolve(request.into_inner()), expect!(Resolve)).await
    }

    async fn invalidate(&self, request: Request<pb::InvalidateRequest>) -> Reply<pb::Done> {
        self.call(Call::Invalidate(request.into_inner()), expect!(Done)).await
    }

    async fn changes(&self, request: Request<pb::ChangesRequest>) -> Reply<pb::ChangesReply> {
        self.call(Call::Changes(request.into_inner()), expect!(Changes)).await
    }

    async fn apply(&self, request: Request<pb::ApplyRequest>) -> Reply<pb::ApplyReply> {
        self.call(Call::Apply(request.into_inner()), expect!(Apply)).await
    }

    async fn config(&self, request: Request<pb::ConfigRequest>) -> Reply<pb::ConfigReply> {
        self.call(Call::Config(request.into_inner()), expect!(Config)).await
    }

    async fn scan(&self, request: Request<pb::ReadRequest>) -> Reply<Self::ScanStream> {
        let status = |error| pb::Error::from(error).into_status();
        let parts = crate::scan::start(&self.0, request.into_inner()).await.map_err(status)?;
        Ok(Response::new(parts.map(move |part| part.map_err(status)).boxed()))
    }

    async fn warm(&self, request: Request<pb::WarmRequest>) -> Reply<pb::WarmReply> {
        self.call(Call::Warm(request.into_inner()), expect!(Warm)).await
    }

    async fn leave(&self, request: Request<pb::LeaveRequest>) -> Reply<pb::Done> {
        self.call(Call::Leave(request.into_inner()), expect!(Done)).await
    }

    async fn status(&self, request: Request<pb::StatusRequest>) -> Reply<pb::StatusReply> {
        self.call(Call::Status(request.into_inner()), expect!(Status)).await
    }

    async fn queries(&self, request: Request<pb::QueriesRequest>) -> Reply<pb::QueriesReply> {
        self.call(Call::Queries(request.into_inner()), expect!(Queries)).await
    }

    async fn query(&self, request: Request<pb::QueryRequest>) -> Reply<pb::QueryReply> {
        self.call(Call::Query(request.into_inner()), expect!(Query)).await
    }

    async fn groups(&self, request: Request<pb::GroupsRequest>) -> Reply<pb::GroupsReply> {
        self.call(Call::Groups(request.into_inner()), expect!(Groups)).await
    }

    async fn advise(&self, request: Request<pb::AdviseRequest>) -> Reply<pb::ConfigReply> {
        self.call(Call::Advise(request.into_inner()), expect!(Config)).await
    }

    async fn session(&self, request: Request<Streaming<pb::Calls>>) -> Reply<Self::SessionStream> {
        let (session, events) = Session::new();
        self.0.holder.attach(session.clone());
        self.0.tasks.spawn(listen(Calls::new(self.0.clone(), session), request.into_inner()));
        Ok(Response::new(events.map(|events| Ok(pb::Events { events })).boxed()))
    }
}

async fn listen(calls: Calls, mut batches: Streaming<pb::Calls>) {
    let mut heard = Time::now();
    while let Ok(Some(batch)) = batches.message().await {
        let now = Time::now();
        if now.since(std::mem::replace(&mut heard, now)) > SILENCE_MAX {
            break;
        }
        batch.calls.into_iter().for_each(|call| calls.dispatch(call));
    }
    calls.session.end();
}
