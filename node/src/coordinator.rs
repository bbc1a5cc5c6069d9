//! Takes a commit from locks to acknowledgement.
//!
//! 1. Pick an origin connection, and never replace it: the locks name it.
//! 2. Lock each table in its log, in the order of their names.
//! 3. Apply the writes in one origin transaction, with a receipt.
//! 4. Release the locks, once that connection can commit nothing more.
//! 5. Reply when no holder can answer from before the commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rowhouse_origin::{Action, Writer};
use rowhouse_proto::{CommitId, Result, Row, Schema, TableName, error, limits, pb};
use rowhouse_raft::{Lock, Mode, Route, Wanted};
use tokio::time::{Instant, timeout, timeout_at};

use crate::context::Context;
use crate::schemas;
use crate::writes::{self, Planned};

/// How long the origin is given for `COMMIT` itself, even past the caller's deadline.
const COMMIT_WAIT: Duration = Duration::from_secs(10);
const ROLLBACK_WAIT: Duration = Duration::from_millis(500);

/// A lock that is not released in this time is left for its log's leader to reap.
const RELEASE_WAIT: Duration = Duration::from_secs(3);

/// The commits that this node may hold locks for, and will itself release.
#[derive(Default)]
pub(crate) struct Running(Mutex<BTreeSet<CommitId>>);

impl Running {
    pub fn contains(&self, id: CommitId) -> bool {
        self.0.lock().contains(&id)
    }
}

type Schemas = BTreeMap<TableName, Arc<Schema>>;

pub(crate) async fn commit(
    context: &Arc<Context>,
    request: &pb::CommitRequest,
) -> Result<pb::CommitReply> {
    let id = commit_id(&request.id)?;
    if request.writes.len() > limits::COMMIT_WRITES {
        let limit = limits::COMMIT_WRITES;
        return Err(error!(TooLarge, "a commit may have {limit} writes at most; split it up"));
    }
    if !context.is_in_touch() {
        return Err(error!(
            Unavailable,
            "the cluster has no quorum; bring a majority of its nodes back"
        ));
    }
    let allowed = match request.timeout_ms {
        0 => limits::TIMEOUT_DEFAULT,
        millis => Duration::from_millis(millis.into()).min(limits::TIMEOUT_MAX),
    };
    let commit = Commit { context, id, request, deadline: Instant::now() + allowed };
    let known = commit.schemas(false).await?;
    let removed = match commit.attempt(&known).await {
        Err(error) if schemas::may_be_outdated(error.kind()) => match commit.schemas(true).await? {
            fresh if fresh == known => Err(error),
            fresh => commit.attempt(&fresh).await,
        },
        result => result,
    }?;
    Ok(acknowledge(context, removed).await)
}

pub(crate) async fn resolve(
    context: &Context,
    request: &pb::ResolveRequest,
) -> Result<pb::ResolveReply> {
    let applied = match context.origin.resolve(commit_id(&request.id)?).await? {
        Some(removed) => Some(acknowledge(context, removed).await),
        None => None,
    };
    Ok(pb::ResolveReply { applied })
}

/// An invalidation travels in the change stream, so it is ordered and acknowledged like a write.
pub(crate) async fn invalidate(context: &Context, request: &pb::InvalidateRequest) -> Result<()> {
    let schema = schemas::fresh(context, &TableName::parse(&request.table)?).await?;
    let key = |key| schema.key_from(&schema.key, Row::checked(key)?.values());
    context
        .origin
        .invalidate(&schema, request.key.as_deref().map(key).transpose()?.as_ref())
        .await?;
    context.asks.spread(context.max_staleness()).await;
    Ok(())
}

async fn acknowledge(context: &Context, removed: u64) -> pb::CommitReply {
    context.asks.spread(context.max_staleness()).await;
    pb::CommitReply { removed }
}

fn commit_id(bytes: &[u8]) -> Result<CommitId> {
    let bytes =
        bytes.try_into().map_err(|_| error!(Invalid, "a commit's id must be 16 random bytes"))?;
    Ok(CommitId(u128::from_be_bytes(bytes)))
}

struct Commit<'a> {
    context: &'a Arc<Context>,
    id: CommitId,
    request: &'a pb::CommitRequest,
    deadline: Instant,
}

impl Commit<'_> {
    async fn schemas(&self, fresh: bool) -> Result<Schemas> {
        let mut found = Schemas::new();
        for write in &self.request.writes {
            let name = TableName::parse(&write.table)?;
            let schema = match fresh {
                _ if found.contains_key(&name) => continue,
                true => self.in_time(schemas::fresh(self.context, &name)).await?,
                false => self.in_time(schemas::current(self.context, &name)).await?,
            };
            found.insert(name, schema);
        }
        Ok(found)
    }

    /// Returns the number of rows removed.
    async fn attempt(&self, schemas: &Schemas) -> Result<u64> {
        let plan = |write: &pb::Write| {
            writes::plan(schemas[&TableName::parse(&write.table)?].clone(), write)
        };
        let planned = self.request.writes.iter().map(plan).collect::<Result<Vec<_>>>()?;
        let locks = self.locks(&planned).await?;
        let mut writer = self.in_time(self.context.origin.writer()).await?;
        if !self.context.running.0.lock().insert(self.id) {
            return Err(error!(OutcomeUnknown, "commit {} is already under way", self.id));
        }

        let mut asked = Vec::new();
        let result: Result<u64> = async {
            for (route, wanted) in locks {
                asked.push(route.clone());
                let (coordinator, connection) = (self.context.identity.node, writer.connection());
                let lock = Lock { owner: self.id, coordinator, connection, wanted };
                self.context.groups.lock(&route, lock, self.deadline).await?;
            }
            let removed = self.in_time(apply(&mut *writer, &planned)).await?;
            let committed = timeout(COMMIT_WAIT, writer.commit(self.id, removed)).await;
            committed
                .map_err(|_| error!(OutcomeUnknown, "the origin did not answer a commit"))??;
            Ok(removed)
        }
        .await;

        let release = release(self.context.clone(), self.id, asked, writer);
        match &result {
            // Another attempt under this id may follow, and must not have its locks released.
            Err(error) if schemas::may_be_outdated(error.kind()) => release.await,
            _ => self.context.tasks.spawn(release),
        }
        result
    }

    /// What to ask of each table's log, in the order of the tables' names.
    async fn locks(&self, planned: &[Planned]) -> Result<Vec<(Route, Wanted)>> {
        let mut wanted = BTreeMap::<&TableName, Wanted>::new();
        for Planned { write, key } in planned {
            let row = writes::row_lock(&write.schema, key.as_ref());
            wanted.entry(&write.schema.name).or_default().add(row, Mode::Exclusive);
        }
        let mut locks = Vec::new();
        for (name, wanted) in wanted {
            locks.push((self.context.register(name, self.deadline).await?.route(), wanted));
        }
        Ok(locks)
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| {
            error!(
                Unavailable,
                "the origin did not finish the write in time; is a row locked there?"
            )
        };
        timeout_at(self.deadline, work).await.map_err(late)?
    }
}

async fn apply(writer: &mut dyn Writer, planned: &[Planned]) -> Result<u64> {
    writer.begin().await?;
    let mut removed = 0;
    for Planned { write, key } in planned {
        match (write.action, writer.write(write).await?, key) {
            (Action::Remove, count, _) => removed += count,
            (Action::Update, 0, Some(key)) => {
                let name = &write.schema.name;
                return Err(error!(NotFound, "{name} has no row {key} to update; put inserts one"));
            }
            _ => {}
        }
    }
    Ok(removed)
}

async fn release(
    context: Arc<Context>,
    id: CommitId,
    logs: Vec<Route>,
    mut writer: Box<dyn Writer>,
) {
    let is_idle = matches!(timeout(ROLLBACK_WAIT, writer.rollback()).await, Ok(Ok(())));
    let connection = writer.connection();
    drop(writer);
    if is_idle || context.origin.end_connection(&connection).await.is_ok() {
        let deadline = Instant::now() + RELEASE_WAIT;
        join_all(logs.iter().map(|route| context.groups.unlock(route, id, deadline))).await;
    }
    context.running.0.lock().remove(&id);
}
