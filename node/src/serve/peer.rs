//! The gRPC service between nodes.

use std::future::ready;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{BoxStream, StreamExt};
use rowhouse_proto::outbox::Batches;
use rowhouse_proto::peer::peer_server::Peer;
use rowhouse_proto::peer::{Frame, Frames};
use rowhouse_proto::{CommitId, NodeId, codec};
use rowhouse_raft::serve_exchange;
use rowhouse_store::groups::Named;
use serde::{Deserialize, Serialize};
use tonic::{Request, Response, Status, Streaming};

use crate::admission::Introduction;
use crate::context::Context;
use crate::{feed, groups, spread, status};

/// A request to a node itself, and not to one of its groups.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum NodeRequest {
    /// Answered with whether the node is still coordinating this commit.
    IsRunning(CommitId),
    /// Answered with the node's part of the status.
    Report,
    /// Answered with whether the node would take on a log's leadership.
    CanLead,
    /// From a node that holds these sets, to one that should.
    Offer(NodeId, spread::Sets),
    /// Answered with those of the sets that the node holds.
    Export(spread::Sets),
    /// Answered with how each shape of SQL statement has fared on the node.
    Queries,
    /// Answered with the query's rows, if the node can give them from memory.
    Evaluate(Box<groups::Request>),
    /// Answered with how it would give them, if it could.
    Explain(Box<groups::Request>),
    /// Control values for the node to hold.
    Want(Vec<Named>),
    /// Answered with the node's share of the cache groups.
    Groups,
    /// Answered with the counts behind the console's charts.
    Pulse,
}

pub(super) struct PeerService(pub Arc<Context>);

type FrameStream = BoxStream<'static, Result<Frames, Status>>;

#[tonic::async_trait]
impl Peer for PeerService {
    type ExchangeStream = FrameStream;
    type FollowStream = FrameStream;

    async fn greet(&self, _: Request<Frame>) -> Result<Response<Frame>, Status> {
        // The version turns away a release that could not read what the cluster now writes.
        let version = self.0.groups.catalog().state().wire_version();
        let payload = codec::WIRE.encode_as(version, &Introduction::of(&self.0).await);
        Ok(Response::new(Frame { payload, ..Frame::default() }))
    }

    async fn exchange(
        &self,
        request: Request<Streaming<Frames>>,
    ) -> Result<Response<FrameStream>, Status> {
        self.0.peers.admit(&request)?;
        let context = self.0.clone();
        Ok(respond(serve_exchange(&self.0.tasks, request.into_inner(), move |group, request| {
            let context = context.clone();
            async move {
                match group {
                    Some(group) => context.groups.handle(group, &request).await,
                    None => answer(&context, &request).await,
                }
            }
        })))
    }

    async fn follow(
        &self,
        request: Request<Streaming<Frames>>,
    ) -> Result<Response<FrameStream>, Status> {
        self.0.peers.admit(&request)?;
        let down = feed::accept(&self.0, frames(request.into_inner())).await;
        down.map(respond).map_err(|error| Status::unavailable(error.message()))
    }
}

async fn answer(context: &Arc<Context>, request: &[u8]) -> Bytes {
    fn encode<T: Serialize>(result: rowhouse_proto::Result<T>) -> Bytes {
        codec::WIRE.encode(&result)
    }

    match codec::WIRE.decode(request) {
        Ok(NodeRequest::IsRunning(commit)) => encode(Ok(context.running.contains(commit))),
        Ok(NodeRequest::Report) => encode(Ok(status::Report::of(context))),
        Ok(NodeRequest::Queries) => encode(Ok(context.shapes.usage())),
        Ok(NodeRequest::Evaluate(request)) => {
            encode(Ok(Box::pin(groups::serve(context, &request)).await))
        }
        Ok(NodeRequest::Explain(request)) => {
            let explained = Box::pin(groups::explain(context, &request, false)).await;
            encode(Ok(Some(explained).filter(|(source, _)| source != "origin")))
        }
        Ok(NodeRequest::Want(values)) => {
            groups::want(context, values);
            encode(Ok(()))
        }
        Ok(NodeRequest::Groups) => encode(Ok(groups::Share::of(context))),
        Ok(NodeRequest::CanLead) => encode(Ok(context.is_serving())),
        Ok(NodeRequest::Pulse) => encode(Ok(context.metrics.pulse())),
        Ok(NodeRequest::Offer(from, sets)) => {
            encode(Box::pin(spread::accept(context, from, sets)).await)
        }
        Ok(NodeRequest::Export(sets)) => encode(spread::export(context, &sets).await),
        Err(error) => encode::<()>(Err(error)),
    }
}

fn respond(batches: Batches<Frame>) -> Response<FrameStream> {
    Response::new(batches.map(|frames| Ok(Frames { frames })).boxed())
}

/// A peer's batches, up to the first failure.
pub(crate) fn frames(stream: Streaming<Frames>) -> BoxStream<'static, Vec<Frame>> {
    stream.scan((), |(), batch| ready(batch.ok().map(|batch| batch.frames))).boxed()
}
