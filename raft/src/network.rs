//! Raft's own messages: sending them for openraft, and handing them to it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use rowhouse_types::{NodeId, Result, codec, error};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::records::{Entry, LogId, Snapshot, Types, Vote};
use crate::replica::Raft;
use crate::replicas::Request;
use crate::{Peers, RaftGroupId};

/// Openraft allows an append one heartbeat interval, which one slow sync would use up.
const APPEND_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    /// Answered with [`Appended`].
    Append { vote: Vote, previous: Option<LogId>, entries: Vec<Entry>, committed: Option<LogId> },
    /// Answered with [`Ballot`].
    Vote { vote: Vote, last: Option<LogId>, is_transfer: bool, is_trial: bool },
    /// Answered with the follower's [`Vote`].
    Snapshot { vote: Vote, snapshot: Snapshot },
    /// Answered with `()`.
    Transfer { from: Vote, to: u64, last: Option<LogId> },
}

#[derive(Debug, Serialize, Deserialize)]
enum Appended {
    All,
    UpTo(Option<LogId>),
    Conflict,
    HigherVote(Vote),
}

#[derive(Debug, Serialize, Deserialize)]
struct Ballot {
    vote: Vote,
    granted: bool,
    last: Option<LogId>,
}

/// Hands a message to openraft, and returns the encoded answer.
pub(crate) async fn receive(raft: &Raft, message: Message) -> Bytes {
    fn answer<T: Serialize>(result: Result<T, impl std::fmt::Display>) -> Bytes {
        codec::WIRE.encode(&result.map_err(|cause| error!(Unavailable, "{cause}")))
    }

    match message {
        Message::Append { vote, previous, entries, committed } => {
            let request = AppendEntriesRequest {
                vote: vote.into(),
                prev_log_id: previous.map(Into::into),
                entries: entries.into_iter().map(Into::into).collect(),
                leader_commit: committed.map(Into::into),
            };
            answer(raft.append_entries(request).await.map(|response| match response {
                AppendEntriesResponse::Success => Appended::All,
                AppendEntriesResponse::PartialSuccess(last) => Appended::UpTo(last.map(Into::into)),
                AppendEntriesResponse::Conflict => Appended::Conflict,
                AppendEntriesResponse::HigherVote(vote) => Appended::HigherVote(vote.into()),
            }))
        }
        Message::Vote { vote, last, is_transfer, is_trial } => {
            let request = VoteRequest {
                vote: vote.into(),
                last_log_id: last.map(Into::into),
                leadership_transfer: is_transfer,
            };
            let response =
                if is_trial { raft.pre_vote(request).await } else { raft.vote(request).await };
            answer(response.map(|response| Ballot {
                vote: response.vote.into(),
                granted: response.vote_granted,
                last: response.last_log_id.map(Into::into),
            }))
        }
        Message::Snapshot { vote, snapshot } => {
            let response = raft.install_full_snapshot(vote.into(), snapshot.into()).await;
            answer(response.map(|response| Vote::from(response.vote)))
        }
        Message::Transfer { from, to, last } => {
            let request = TransferLeaderRequest::new(from.into(), to, last.map(Into::into));
            match raft.handle_transfer_leader(request).await {
                Ok(response) => answer(response),
                Err(fatal) => answer::<()>(Err(fatal)),
            }
        }
    }
}

/// Sends one Raft group's messages to one peer. It is also openraft's factory, which makes a copy
/// for each peer.
#[derive(Clone)]
pub(crate) struct Sender {
    pub peers: Arc<Peers>,
    pub group: RaftGroupId,
    pub to: NodeId,
}

impl Sender {
    async fn send<T: DeserializeOwned>(
        &self,
        message: Message,
        timeout: Duration,
    ) -> Result<T, Unreachable<Types>> {
        let request = Request::Raft(message);
        let reply = self.peers.call(self.to, Some(self.group), &request, timeout).await;
        reply.map_err(|error| Unreachable::new(&error))
    }

    async fn canvass(
        &self,
        request: VoteRequest<Types>,
        is_trial: bool,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let message = Message::Vote {
            vote: request.vote.into(),
            last: request.last_log_id.map(Into::into),
            is_transfer: request.leadership_transfer,
            is_trial,
        };
        let ballot: Ballot = self.send(message, option.hard_ttl()).await?;
        Ok(VoteResponse {
            vote: ballot.vote.into(),
            vote_granted: ballot.granted,
            last_log_id: ballot.last.map(Into::into),
        })
    }
}

impl RaftNetworkFactory<Types> for Sender {
    type Network = Self;

    async fn new_client(&mut self, target: u64, _: &EmptyNode) -> Self {
        Self { to: NodeId(target), ..self.clone() }
    }
}

impl RaftNetworkV2<Types> for Sender {
    type SnapshotData = Bytes;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let message = Message::Append {
            vote: request.vote.into(),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            committed: request.leader_commit.map(Into::into),
        };
        Ok(match self.send(message, APPEND_TIMEOUT).await? {
            Appended::All => AppendEntriesResponse::Success,
            Appended::UpTo(last) => AppendEntriesResponse::PartialSuccess(last.map(Into::into)),
            Appended::Conflict => AppendEntriesResponse::Conflict,
            Appended::HigherVote(vote) => AppendEntriesResponse::HigherVote(vote.into()),
        })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(request, false, option).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.canvass(request, true, option).await
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Bytes>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        option: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let message = Message::Snapshot { vote: vote.into(), snapshot: snapshot.into() };
        let vote = tokio::select! {
            biased;
            closed = cancel => return Err(closed.into()),
            vote = self.send::<Vote>(message, option.hard_ttl()) => vote?,
        };
        Ok(SnapshotResponse { vote: vote.into() })
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let message = Message::Transfer {
            from: (*request.from_leader()).into(),
            to: *request.to_node_id(),
            last: request.last_log_id().map(|&id| id.into()),
        };
        Ok(Ok(self.send(message, option.hard_ttl()).await?))
    }
}
