//! One stream to each peer, which carries every request to it in batches.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use rowhouse_proto::peer::peer_client::PeerClient;
use rowhouse_proto::peer::{Frame, Frames};
use rowhouse_runtime::net::{self, Dialer};
use rowhouse_runtime::outbox::{self, Batches, Outbox};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{ClusterId, NodeId, Result, codec, error, limits};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, oneshot};
use tonic::transport::Channel;
use tonic::{Request, Status, Streaming};

use crate::RaftGroupId;

/// Names the cluster and the node that a stream is meant for. An address may since have passed to
/// another node, which must not vote in the old one's name.
const RECIPIENT: &str = "rowhouse-recipient";

/// A peer's stream is not read while this many of its requests are being handled.
const REQUESTS_MAX: usize = 4096;

/// The other nodes of the cluster, and how to reach them.
pub struct Peers {
    cluster: ClusterId,
    me: NodeId,
    dialer: Mutex<Dialer>,
    tasks: Tasks,
    addresses: Mutex<BTreeMap<NodeId, SocketAddr>>,
    links: Mutex<BTreeMap<NodeId, Arc<Link>>>,
    last_id: AtomicU64,
}

struct Link {
    requests: Outbox<Frame>,
    waiting: Mutex<BTreeMap<u64, oneshot::Sender<Bytes>>>,
}

/// Forgets a request when its caller stops waiting.
struct Waiting<'a>(&'a Link, u64);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.lock().remove(&self.1);
    }
}

impl Peers {
    /// Starts with no peers.
    pub fn new(cluster: ClusterId, me: NodeId, dialer: Dialer, tasks: Tasks) -> Arc<Self> {
        let (addresses, links, last_id) = Default::default();
        Arc::new(Self { cluster, me, dialer: dialer.into(), tasks, addresses, links, last_id })
    }

    /// This node.
    pub fn me(&self) -> NodeId {
        self.me
    }

    /// Replaces the dialer, whose token has changed. New streams use it.
    pub fn set_dialer(&self, dialer: Dialer) {
        *self.dialer.lock() = dialer;
    }

    /// Records where nodes are. New connections go there.
    pub fn learn(&self, addresses: impl IntoIterator<Item = (NodeId, SocketAddr)>) {
        self.addresses.lock().extend(addresses);
    }

    /// Sends a request to a peer, or to one of its replicas, and waits for its `Result`.
    pub async fn call<T: DeserializeOwned>(
        self: &Arc<Self>,
        to: NodeId,
        group: Option<RaftGroupId>,
        request: &impl Serialize,
        timeout: Duration,
    ) -> Result<T> {
        codec::WIRE
            .decode(&self.exchange(to, group, codec::WIRE.encode(request), timeout).await?)?
    }

    /// The part of [`Peers::call`] that is the same for every type, and so is compiled only once.
    async fn exchange(
        self: &Arc<Self>,
        to: NodeId,
        group: Option<RaftGroupId>,
        payload: Bytes,
        timeout: Duration,
    ) -> Result<Bytes> {
        let (link, id) = (self.link(to), self.last_id.fetch_add(1, Relaxed));
        let (replied, reply) = oneshot::channel();
        link.waiting.lock().insert(id, replied);
        let _waiting = Waiting(&link, id);
        let bytes = payload.len();
        let unreachable = || error!(Unavailable, "node {to} cannot be reached");
        let frame = Frame { id, group: group.map(|group| group.0), payload };
        link.requests.push(frame, bytes).map_err(|_| unreachable())?;
        match tokio::time::timeout(timeout, reply).await {
            Ok(reply) => reply.map_err(|_| unreachable()),
            Err(_) => Err(error!(Unavailable, "node {to} did not answer in {timeout:?}")),
        }
    }

    /// Opens a node's link to the feed on a connection of its own.
    pub async fn follow(&self, to: NodeId, frames: Batches<Frame>) -> Result<Streaming<Frames>> {
        let mut client = self.connect(to).await?;
        opened(to, client.follow(self.request(to, frames))).await
    }

    /// Refuses a stream that was meant for another node.
    pub fn admit<T>(&self, request: &Request<T>) -> Result<(), Status> {
        match request.metadata().get(RECIPIENT) {
            Some(recipient) if *recipient == self.recipient(self.me) => Ok(()),
            _ => Err(Status::failed_precondition("another node has this address now")),
        }
    }

    fn link(self: &Arc<Self>, to: NodeId) -> Arc<Link> {
        let mut links = self.links.lock();
        if let Some(link) = links.get(&to).filter(|link| !link.requests.is_closed()) {
            return link.clone();
        }
        let (requests, frames) = outbox::channel();
        let link = Arc::new(Link { requests, waiting: Mutex::default() });
        links.insert(to, link.clone());
        let (peers, served) = (self.clone(), link.clone());
        self.tasks.spawn(async move {
            if let Err(error) = peers.receive(to, &served, frames).await {
                tracing::debug!(node = %to, %error, "lost a peer");
            }
            served.requests.close();
            served.waiting.lock().clear();
        });
        link
    }

    async fn receive(&self, to: NodeId, link: &Link, frames: Batches<Frame>) -> Result<()> {
        let mut client = self.connect(to).await?;
        let mut replies = opened(to, client.exchange(self.request(to, frames))).await?;
        while let Ok(Some(batch)) = replies.message().await {
            for frame in batch.frames {
                if let Some(caller) = link.waiting.lock().remove(&frame.id) {
                    drop(caller.send(frame.payload));
                }
            }
        }
        Ok(())
    }

    async fn connect(&self, to: NodeId) -> Result<PeerClient<Channel>> {
        let address = self.addresses.lock().get(&to).copied();
        let address =
            address.ok_or_else(|| error!(Unavailable, "node {to} has no known address"))?;
        let network = self.dialer.lock().network.clone();
        let channel = net::connect(&network, &address.to_string()).await?;
        Ok(PeerClient::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES))
    }

    fn request(
        &self,
        to: NodeId,
        frames: Batches<Frame>,
    ) -> Request<impl Stream<Item = Frames> + use<>> {
        let mut request = self.dialer.lock().request(frames.map(|frames| Frames { frames }));
        let recipient = self.recipient(to).parse().expect("hex digits are valid in a header");
        request.metadata_mut().insert(RECIPIENT, recipient);
        request
    }

    fn recipient(&self, node: NodeId) -> String {
        format!("{}-{node}", self.cluster)
    }
}

async fn opened<T>(
    to: NodeId,
    response: impl Future<Output = Result<tonic::Response<T>, Status>>,
) -> Result<T> {
    match tokio::time::timeout(net::CONNECT_TIMEOUT, response).await {
        Ok(Ok(response)) => Ok(response.into_inner()),
        Ok(Err(status)) => Err(error!(Unavailable, "node {to}: {}", status.message())),
        Err(_) => Err(error!(Unavailable, "node {to} did not answer")),
    }
}

/// Answers one peer's requests, each in a task of its own. `handle` returns an encoded `Result`.
pub fn serve_exchange<F: Future<Output = Bytes> + Send + 'static>(
    tasks: &Tasks,
    mut requests: BoxStream<'static, Vec<Frame>>,
    handle: impl Fn(Option<RaftGroupId>, Bytes) -> F + Send + 'static,
) -> Batches<Frame> {
    let (replies, frames) = outbox::channel();
    let (replies, spawner) = (Arc::new(replies), tasks.clone());
    tasks.spawn(async move {
        let room = Arc::new(Semaphore::new(REQUESTS_MAX));
        while let Some(batch) = requests.next().await {
            for Frame { id, group, payload } in batch {
                let permit = room.clone().acquire_owned().await;
                let (reply, replies) = (handle(group.map(RaftGroupId), payload), replies.clone());
                spawner.spawn(async move {
                    let payload = reply.await;
                    let bytes = payload.len();
                    replies.push_or_close(Frame { id, group: None, payload }, bytes);
                    drop(permit);
                });
            }
        }
        // The peer must not go on sending where nobody reads, while a slow request is finished.
        replies.close();
    });
    frames
}
