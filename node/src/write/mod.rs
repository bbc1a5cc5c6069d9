//! Takes a commit from the client library through its three stages. The node that does this is the
//! commit's *coordinator*.
//!
//! 1. **Locks** (`locks`). Pick an origin connection, and lock each table in its log, in the order
//!    of their names: exclusively what is written, and shared what was read.
//! 2. **The origin** (`transaction`). In one transaction, check the reads, apply the writes and
//!    leave a *receipt* with the commit's id. Then release the locks.
//! 3. **Acknowledgement.** Reply when no holder can answer from before the commit.
//!
//! The coordinator never touches a cached row. The change comes back through the feed like any
//! other.
//!
//! Several single-write commits to one table can share the first two stages (`batch`).

mod batch;
mod code_loader;
mod locks;
mod plan;
mod reservations;
mod transaction;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rowhouse_origin::{Begin, Receipt, Writer, retry_conflicts};
use rowhouse_proto::pb;
use rowhouse_raft::{Mode, Wanted};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{
    CommitId, Error, ErrorKind, Loading, Result, Row, TableName, Xid, error, limits, planted, point,
};
use tokio::time::{Instant, timeout, timeout_at};

use self::batch::Batches;
use self::locks::LockSet;
pub(crate) use self::locks::Locks;
use self::plan::{Plan, SchemasByName};
use self::reservations::Reservations;
use crate::cache::holder::ClientStream;
use crate::cache::{Cache, MARK_WAIT, Schemas, Told, may_be_outdated};
use crate::source::Source;

/// How long the origin is given for `COMMIT` itself, even past the caller's deadline.
const COMMIT_WAIT: Duration = Duration::from_secs(10);

pub(crate) struct Coordinator {
    locks: Arc<Locks>,
    source: Arc<Source>,
    cache: Arc<Cache>,
    schemas: Arc<Schemas>,
    batches: Arc<Batches>,
    reservations: Arc<Reservations>,
}

/// A commit that the origin has applied, and that has yet to be acknowledged.
#[derive(Clone, Copy)]
struct Committed {
    /// The number of rows removed.
    removed: u64,
    /// As [`Writer::commit`] returns it.
    xid: Option<Xid>,
}

impl Coordinator {
    pub fn new(
        locks: Arc<Locks>,
        source: Arc<Source>,
        cache: Arc<Cache>,
        schemas: Arc<Schemas>,
        tasks: Tasks,
    ) -> Self {
        let batches = Arc::new(Batches::new(locks.clone(), source.origin.clone(), tasks.clone()));
        Self {
            locks,
            source,
            cache,
            schemas,
            batches,
            reservations: Arc::new(Reservations::new(tasks)),
        }
    }

    pub async fn commit(&self, request: &pb::CommitRequest) -> Result<pb::CommitReply> {
        let (id, deadline) = (commit_id(&request.id)?, deadline(request.timeout_ms));
        let reserved = self.reservations.take(id);
        let known = in_time(deadline, self.schemas_of(request, false)).await?;
        let committed = match self.attempt(id, request, &known, reserved, deadline).await {
            Err(error) if may_be_outdated(error.kind()) => {
                match in_time(deadline, self.schemas_of(request, true)).await? {
                    fresh if fresh == known => Err(error),
                    fresh => self.attempt(id, request, &fresh, None, deadline).await,
                }
            }
            result => result,
        };
        // A refusal tells the caller of another's commit, which its next read must then see.
        let tells_of_rows =
            |kind| matches!(kind, ErrorKind::Rejected | ErrorKind::NotFound | ErrorKind::Conflict);
        if committed.as_ref().is_err_and(|error| tells_of_rows(error.kind())) {
            self.cache.wait_for_holders(Told::Rows).await;
        }
        Ok(match committed? {
            Some(committed) => self.acknowledge(committed).await,
            None => pb::CommitReply::default(),
        })
    }

    /// Runs a commit under these schemas, up to its acknowledgement. `None` if it has no writes.
    ///
    /// A commit that read nothing can conflict only by losing a deadlock in the origin, or the like.
    /// That rolls back its receipt too, so it can go again under the same id. A loader in the
    /// program is the exception, since a receipt is committed before that is called.
    async fn attempt(
        &self,
        id: CommitId,
        request: &pb::CommitRequest,
        schemas: &SchemasByName,
        mut reserved: Option<LockSet>,
        deadline: Instant,
    ) -> Result<Option<Committed>> {
        let mut once = || {
            let reserved = reserved.take();
            async move {
                let plan = Plan::new(request, schemas.clone())?;
                match plan.writes.is_empty() {
                    true => in_time(deadline, self.check_snapshot(&plan)).await.map(|()| None),
                    false => self.write(id, plan, reserved, deadline).await.map(Some),
                }
            }
        };
        match request.reads.is_empty() && schemas.values().all(|it| it.loading != Loading::Code) {
            true => retry_conflicts(once).await,
            false => once().await,
        }
    }

    /// Decides a commit whose reply was lost. The origin is asked for its receipt, and if there is
    /// none, an empty one is put in its place. The commit can then never happen, so the client may
    /// send it again.
    pub async fn resolve(&self, request: &pb::ResolveRequest) -> Result<pb::ResolveReply> {
        let id = commit_id(&request.id)?;
        let has_reached_code = match self.source.origin.resolve(code_loader::started(id)).await {
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => true,
            started => started?.is_some(),
        };
        let applied = match self.source.origin.resolve(id).await {
            Ok(Some(removed)) => Ok(Some(self.acknowledge(Committed { removed, xid: None }).await)),
            Ok(None) if has_reached_code => {
                Err(error!(OutcomeUnknown, "a loader began the write and did not report its end"))
            }
            other => other.map(|_| None),
        };
        if applied.as_ref().is_err_and(|error| error.kind() == ErrorKind::OutcomeUnknown) {
            // The caller will read the rows to find out, so their old copies go first.
            self.cache.wait_for_holders(Told::Rows).await;
        }
        Ok(pb::ResolveReply { applied: applied? })
    }

    /// An invalidation travels in the change stream, so it is ordered and acknowledged like a
    /// write.
    pub async fn invalidate(&self, request: &pb::InvalidateRequest) -> Result<()> {
        let schema = self.schemas.fresh(&TableName::parse(&request.table)?).await?;
        let key = |key| schema.key_from(&schema.key, Row::checked(key)?.values());
        self.source
            .origin
            .invalidate(&schema, request.key.as_deref().map(key).transpose()?.as_ref())
            .await?;
        self.cache.wait_for_holders(Told::Rows).await;
        Ok(())
    }

    /// Takes the locks for a transaction before it starts or, given no tables, gives them up.
    pub async fn reserve(
        &self,
        client: &Arc<ClientStream>,
        request: &pb::ReserveRequest,
    ) -> Result<()> {
        let (id, mut wanted) = (commit_id(&request.id)?, BTreeMap::<TableName, Wanted>::new());
        for (tables, mode) in [(&request.read, Mode::Shared), (&request.written, Mode::Exclusive)] {
            for table in tables {
                let schema = self.schemas.current(&TableName::parse(table)?).await?;
                wanted.entry(schema.name.clone()).or_default().add(None, mode);
            }
        }
        self.reservations.take(id);
        if wanted.is_empty() {
            return Ok(());
        }
        let locks = self.locks.acquire(wanted, deadline(request.timeout_ms));
        self.reservations.hold(id, locks, client).await
    }

    /// The schema of each table that a commit names. With `fresh`, the origin is asked for every
    /// one.
    async fn schemas_of(&self, request: &pb::CommitRequest, fresh: bool) -> Result<SchemasByName> {
        limits::check_transaction(request.writes.len(), request.reads.len(), 0)?;
        let mut found = SchemasByName::new();
        let written = request.writes.iter().map(|write| &write.table);
        for table in written.chain(request.reads.iter().map(|read| &read.table)) {
            if !found.contains_key(table) {
                let name = TableName::parse(table)?;
                let schema = match fresh {
                    true => self.schemas.fresh(&name).await?,
                    false => self.schemas.current(&name).await?,
                };
                found.insert(table.clone(), schema);
            }
        }
        Ok(found)
    }

    /// A transaction that wrote nothing needs no locks, only one snapshot in which its reads all
    /// hold.
    async fn check_snapshot(&self, plan: &Plan) -> Result<()> {
        // PostgreSQL can make commits visible in another order than that of its stream. So a
        // snapshot could show a commit that the transaction saw, and lack an earlier one. A fresh
        // mark comes only when everything before it is visible, which rules that out.
        if self.cache.holder.is_leased() {
            self.cache.marks.fresh_mark(MARK_WAIT).await;
        }
        let _permits = self
            .locks
            .connection_permits(self.locks.wanted_for(&plan.writes, &plan.reads).keys())
            .await;
        let mut writer = self.source.origin.writer().await?;
        transaction::begin_checked(&self.source, &mut *writer, Begin::Snapshot, plan).await?;
        writer.rollback().await
    }

    /// The first two stages. The locks go when they are dropped.
    async fn write(
        &self,
        id: CommitId,
        mut plan: Plan,
        reserved: Option<LockSet>,
        deadline: Instant,
    ) -> Result<Committed> {
        if let ([planned], [], None) = (&plan.writes[..], &plan.reads[..], &reserved)
            && planned.write.schema.loading == Loading::Stored
        {
            let planned = plan.writes.remove(0);
            return self.batches.write(batch::Member { id, planned, deadline }).await;
        }
        let wanted = self.locks.wanted_for(&plan.writes, &plan.reads);
        let mut locks = match reserved.filter(|locks| locks.covers(&wanted)) {
            Some(locks) => locks,
            None => self.locks.acquire(wanted, deadline).await?,
        };
        point!(CommitLocked);
        if plan.writes[0].write.schema.loading == Loading::Code {
            let write = code_loader::write(&self.source, locks.writer(), id, &plan, deadline);
            return Ok(Committed { removed: write.await?, xid: None });
        }
        let removed =
            in_time(deadline, transaction::run(&self.source, locks.writer(), &plan)).await?;
        in_time(deadline, locks.check_aliases()).await?;
        point!(CommitChecked);
        let xid = finish(locks.writer(), &[Receipt { commit: id, removed }]).await?;
        point!(CommitDone);
        Ok(Committed { removed, xid })
    }

    /// The third stage.
    async fn acknowledge(&self, Committed { removed, xid }: Committed) -> pb::CommitReply {
        if !planted!(SkipHolderWait) {
            self.cache.wait_for_holders(xid.map_or(Told::Rows, Told::Commit)).await;
        }
        pb::CommitReply { removed }
    }
}

async fn finish(writer: &mut dyn Writer, receipts: &[Receipt]) -> Result<Option<Xid>> {
    timeout(COMMIT_WAIT, writer.commit(receipts)).await.map_err(|_| unanswered())?
}

fn unanswered() -> Error {
    error!(OutcomeUnknown, "the origin did not answer a commit")
}

fn commit_id(bytes: &[u8]) -> Result<CommitId> {
    let bytes =
        bytes.try_into().map_err(|_| error!(Invalid, "a commit's id must be 16 random bytes"))?;
    Ok(CommitId(u128::from_be_bytes(bytes)))
}

fn deadline(timeout_ms: u32) -> Instant {
    Instant::now()
        + match timeout_ms {
            0 => limits::TIMEOUT_DEFAULT,
            millis => Duration::from_millis(millis.into()).min(limits::TIMEOUT_MAX),
        }
}

/// Gives up on `work` at the deadline. Use it only for steps that have written nothing if they are
/// cut short.
async fn in_time<T>(deadline: Instant, work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| {
        error!(
            Unavailable,
            "the commit did not get through in time; is a row locked in the origin?"
        )
    };
    timeout_at(deadline, work).await.map_err(late)?
}
