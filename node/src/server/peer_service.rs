//! The gRPC service between nodes.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{BoxStream, StreamExt};
use rowhouse_proto::peer::peer_server::Peer;
use rowhouse_proto::peer::{Frame, Frames};
use rowhouse_raft::serve_exchange;
use rowhouse_runtime::outbox::Batches;
use rowhouse_types::codec;
use serde::Serialize;
use tonic::{Request, Response, Status, Streaming};

use super::cache_service::rights;
use super::parts::Parts;
use crate::admin::status;
use crate::cluster::joining::Introduction;
use crate::query::Usage;
use crate::rpc::{self, NodeRequest};

pub(super) struct PeerService(pub Arc<Parts>);

type FrameStream = BoxStream<'static, Result<Frames, Status>>;

impl PeerService {
    /// What a peer sends, for as long as the token with which it opened the stream is accepted. It then
    /// opens another, with the token that it has by then.
    fn until_revoked(&self, request: Request<Streaming<Frames>>) -> BoxStream<'static, Vec<Frame>> {
        let (parts, rights) = (self.0.clone(), rights(&request));
        let revoked = async move { parts.authenticator.revoked(&rights).await };
        rpc::frames(request.into_inner()).take_until(revoked).boxed()
    }
}

#[tonic::async_trait]
impl Peer for PeerService {
    type ExchangeStream = FrameStream;
    type FollowStream = FrameStream;

    async fn greet(&self, _: Request<Frame>) -> Result<Response<Frame>, Status> {
        // The version turns away a release that could not read what the cluster now writes.
        let version = self.0.cluster.catalog().state().wire_version();
        let Parts { cluster, origin, security, .. } = &*self.0;
        let introduction = Introduction::of(cluster, &**origin, security.has_token()).await;
        let payload = codec::WIRE.encode_as(version, &introduction);
        Ok(Response::new(Frame { payload, ..Frame::default() }))
    }

    async fn exchange(
        &self,
        request: Request<Streaming<Frames>>,
    ) -> Result<Response<FrameStream>, Status> {
        self.0.cluster.peers.admit(&request)?;
        let parts = self.0.clone();
        Ok(respond(serve_exchange(
            &self.0.tasks,
            self.until_revoked(request),
            move |group, request| {
                let parts = parts.clone();
                async move {
                    match group {
                        Some(group) => parts.cluster.raft.handle(group, &request).await,
                        None => answer(&parts, &request).await,
                    }
                }
            },
        )))
    }

    async fn follow(
        &self,
        request: Request<Streaming<Frames>>,
    ) -> Result<Response<FrameStream>, Status> {
        self.0.cluster.peers.admit(&request)?;
        let outgoing = self.0.feed.accept(self.until_revoked(request)).await;
        outgoing.map(respond).map_err(|error| Status::unavailable(error.message()))
    }
}

async fn answer(parts: &Arc<Parts>, request: &[u8]) -> Bytes {
    fn encode<T: Serialize>(result: rowhouse_types::Result<T>) -> Bytes {
        codec::WIRE.encode(&result)
    }

    let usage = || Usage::of_node(&parts.shapes, &parts.metrics);
    match codec::WIRE.decode(request) {
        Ok(NodeRequest::IsRunning(commit)) => encode(Ok(parts.locks.is_running(commit))),
        Ok(NodeRequest::Report) => {
            encode(Ok(status::Report::of(&parts.cluster, &parts.cache.holder)))
        }
        Ok(NodeRequest::Queries) => encode(Ok(usage().into_first())),
        Ok(NodeRequest::Usage) => encode(Ok(usage())),
        Ok(NodeRequest::History) => encode(Ok(parts.history.samples())),
        Ok(NodeRequest::Evaluate(request)) => {
            encode(Ok(Box::pin(parts.groups.serve(&request)).await))
        }
        Ok(NodeRequest::Explain(request)) => {
            let explained = Box::pin(parts.groups.explain(&request, false)).await;
            encode(Ok(Some(explained).filter(|(source, _)| source != "origin")))
        }
        Ok(NodeRequest::Fill(values)) => {
            parts.groups.accept_values(values);
            encode(Ok(()))
        }
        Ok(NodeRequest::Groups) => encode(Ok(parts.groups.share())),
        Ok(NodeRequest::CanLead) => encode(Ok(parts.cluster.lifecycle.is_serving())),
        Ok(NodeRequest::ChartCounts) => encode(Ok(parts.metrics.chart_counts())),
        Ok(NodeRequest::FeedError) => encode(Ok(parts.feed.error())),
        Ok(NodeRequest::Offer(from, sets)) => {
            encode(Box::pin(parts.copies.accept(from, sets)).await)
        }
        Ok(NodeRequest::Export(sets)) => encode(parts.copies.export(&sets).await),
        Err(error) => encode::<()>(Err(error)),
    }
}

fn respond(batches: Batches<Frame>) -> Response<FrameStream> {
    Response::new(batches.map(|frames| Ok(Frames { frames })).boxed())
}
