//! Gives a watcher a table's committed changes, from the table's log.
//!
//! The watcher asks for each batch, so a slow one costs the cluster nothing: it only comes to be
//! told that it has missed some.

use std::sync::Arc;
use std::time::Duration;

use rowhouse_proto::pb;
use rowhouse_raft::Following;
use rowhouse_raft::catalog::Caching;
use rowhouse_types::{Loading, Position, Result, TableName, error};
use tokio::time::Instant;

use crate::cache::{Cache, Schemas, Told};
use crate::cluster::Cluster;

const WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Watches {
    pub cluster: Arc<Cluster>,
    pub cache: Arc<Cache>,
    pub schemas: Arc<Schemas>,
}

impl Watches {
    pub async fn changes(&self, request: &pb::ChangesRequest) -> Result<pb::ChangesReply> {
        let name = TableName::parse(&request.table)?;
        if self.schemas.current(&name).await?.loading != Loading::Stored {
            return Err(error!(
                Invalid,
                "{name} has a loader, so its changes are not streamed; watch the tables behind it"
            ));
        }
        let table = self.cluster.register(&name, Instant::now() + WAIT).await?;
        if let Caching::Refused(reason) = &table.caching {
            return Err(error!(Invalid, "the changes of {name} are not streamed: {reason}"));
        }
        let at = |position: Position, missed| pb::ChangesReply {
            position: Some(position.into()),
            missed,
            ..Default::default()
        };

        // A position that this node has not reached may be one that the cluster never had.
        let after = request.after.map(Position::from);
        if after.is_none_or(|after| after > self.cache.holder.position()) {
            if !self.cache.marks.fresh_mark(WAIT).await || self.cache.holder.schema(&name).is_none()
            {
                return Err(error!(
                    Unavailable,
                    "the changes of {name} are not being streamed just now"
                ));
            }
            let now = self.cache.holder.position();
            if after.is_none_or(|after| after > now) {
                return Ok(at(now, after.is_some()));
            }
        }
        let after = after.unwrap_or_default();
        Ok(
            match self.cluster.raft.following(&table.route(), after, Instant::now() + WAIT).await? {
                Following::Nothing => at(after, false),
                Following::MissedUpTo(floor) => at(floor, true),
                Following::Commits(schema, commits) => {
                    // A watcher will read what it is told of, perhaps through another node.
                    self.cache.wait_for_holders(Told::Rows).await;
                    let commit = |commit: &rowhouse_raft::Commit| pb::Commit {
                        position: Some(commit.position.into()),
                        changes: commit.changes.iter().map(Into::into).collect(),
                    };
                    let last = commits.last().map_or(after, |commit| commit.position);
                    pb::ChangesReply {
                        schema: Some((&*schema).into()),
                        commits: commits
                            .iter()
                            .filter(|commit| !commit.changes.is_empty())
                            .map(commit)
                            .collect(),
                        ..at(last, false)
                    }
                }
            },
        )
    }
}
