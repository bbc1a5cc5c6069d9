//! The public gRPC service. A unary call is a session of one call.

use std::sync::Arc;

use futures_util::stream::{BoxStream, StreamExt};
use rowhouse_proto::pb;
use rowhouse_proto::pb::cache_server::Cache;
use rowhouse_proto::pb::call::Request as Call;
use rowhouse_proto::pb::event::Kind;
use rowhouse_types::Error;
use tonic::{Request, Response, Status, Streaming};

use super::calls::Calls;
use super::parts::Parts;
use super::sessions::Sessions;
use crate::rpc::Rights;

pub(super) struct CacheService {
    pub parts: Arc<Parts>,
    pub sessions: Sessions,
}

type Reply<T> = Result<Response<T>, Status>;

impl CacheService {
    async fn call<T>(&self, request: Request<Call>, unwrap: fn(Kind) -> Option<T>) -> Reply<T> {
        let (rights, call) = (rights(&request), request.into_inner());
        let reply = Calls::once(self.parts.clone(), rights, call).await.map_err(status)?;
        unwrap(reply)
            .map(Response::new)
            .ok_or_else(|| Status::internal("the reply does not fit the call"))
    }
}

pub(super) fn rights<T>(request: &Request<T>) -> Rights {
    request.extensions().get::<Rights>().cloned().expect("every call has passed the guard")
}

fn status(error: Error) -> Status {
    pb::Error::from(error).into_status()
}

macro_rules! expect {
    ($variant:ident) => {
        |kind| if let Kind::$variant(reply) = kind { Some(reply) } else { None }
    };
}

#[tonic::async_trait]
impl Cache for CacheService {
    type ScanStream = BoxStream<'static, Result<pb::ReadReply, Status>>;
    type VerifyStream = BoxStream<'static, Result<pb::VerifyReply, Status>>;
    type SessionStream = BoxStream<'static, Result<pb::Events, Status>>;

    async fn read(&self, request: Request<pb::ReadRequest>) -> Reply<pb::ReadReply> {
        self.call(
            request.map(|read| Call::Read(pb::ReadRequest { keep: false, ..read })),
            expect!(Read),
        )
        .await
    }

    async fn commit(&self, request: Request<pb::CommitRequest>) -> Reply<pb::CommitReply> {
        self.call(request.map(Call::Commit), expect!(Commit)).await
    }

    async fn resolve(&self, request: Request<pb::ResolveRequest>) -> Reply<pb::ResolveReply> {
        self.call(request.map(Call::Resolve), expect!(Resolve)).await
    }

    async fn invalidate(&self, request: Request<pb::InvalidateRequest>) -> Reply<pb::Done> {
        self.call(request.map(Call::Invalidate), expect!(Done)).await
    }

    async fn changes(&self, request: Request<pb::ChangesRequest>) -> Reply<pb::ChangesReply> {
        self.call(request.map(Call::Changes), expect!(Changes)).await
    }

    async fn apply(&self, request: Request<pb::ApplyRequest>) -> Reply<pb::ApplyReply> {
        self.call(request.map(Call::Apply), expect!(Apply)).await
    }

    async fn config(&self, request: Request<pb::ConfigRequest>) -> Reply<pb::ConfigReply> {
        self.call(request.map(Call::Config), expect!(Config)).await
    }

    async fn scan(&self, request: Request<pb::ReadRequest>) -> Reply<Self::ScanStream> {
        self.parts
            .metrics
            .count_refusal(rights(&request).read(&request.get_ref().table))
            .map_err(status)?;
        let pages = self.parts.scans.start(request.into_inner()).await.map_err(status)?;
        Ok(Response::new(pages.map(|page| page.map_err(status)).boxed()))
    }

    async fn verify(&self, request: Request<pb::VerifyRequest>) -> Reply<Self::VerifyStream> {
        self.parts.metrics.count_refusal(rights(&request).operate()).map_err(status)?;
        Ok(Response::new(
            self.parts.verifier.clone().start().map(|part| part.map_err(status)).boxed(),
        ))
    }

    async fn doctor(&self, request: Request<pb::DoctorRequest>) -> Reply<pb::DoctorReply> {
        self.call(request.map(Call::Doctor), expect!(Doctor)).await
    }

    async fn warm(&self, request: Request<pb::WarmRequest>) -> Reply<pb::WarmReply> {
        self.call(request.map(Call::Warm), expect!(Warm)).await
    }

    async fn leave(&self, request: Request<pb::LeaveRequest>) -> Reply<pb::Done> {
        self.call(request.map(Call::Leave), expect!(Done)).await
    }

    async fn status(&self, request: Request<pb::StatusRequest>) -> Reply<pb::StatusReply> {
        self.call(request.map(Call::Status), expect!(Status)).await
    }

    async fn queries(&self, request: Request<pb::QueriesRequest>) -> Reply<pb::QueriesReply> {
        self.call(request.map(Call::Queries), expect!(Queries)).await
    }

    async fn query(&self, request: Request<pb::QueryRequest>) -> Reply<pb::QueryReply> {
        self.call(request.map(Call::Query), expect!(Query)).await
    }

    async fn groups(&self, request: Request<pb::GroupsRequest>) -> Reply<pb::GroupsReply> {
        self.call(request.map(Call::Groups), expect!(Groups)).await
    }

    async fn advise(&self, request: Request<pb::AdviseRequest>) -> Reply<pb::ConfigReply> {
        self.call(request.map(Call::Advise), expect!(Config)).await
    }

    async fn session(&self, request: Request<Streaming<pb::Calls>>) -> Reply<Self::SessionStream> {
        let (session, events) = self.sessions.open(rights(&request)).map_err(status)?;
        self.parts.tasks.spawn(session.serve_grpc(request.into_inner()));
        Ok(Response::new(events.map(|events| Ok(pb::Events { events })).boxed()))
    }
}
