//! Takes a commit from locks to acknowledgement.
//!
//! 1. Pick an origin connection, and never replace it: the locks name it.
//! 2. Lock each table in its log, in the order of their names: exclusively what is written, and
//!    shared what was read.
//! 3. In one origin transaction, check the reads, apply the writes and leave a receipt.
//! 4. Release the locks, once that connection can commit nothing more.
//! 5. Reply when no holder can answer from before the commit.

mod aliases;
mod apply;
mod code;
mod convoy;
mod held;
mod plan;
mod reservations;
mod way;

use std::sync::Arc;
use std::time::Duration;

use rowhouse_origin::{Begin, Receipt, Writer};
use rowhouse_proto::{
    CommitId, ErrorKind, Loading, Result, Row, TableName, error, limits, pb, planted, point,
};
use tokio::time::{Instant, timeout, timeout_at};

use self::held::Held;
use self::plan::Plan;
use crate::context::Context;
use crate::reads::MARK_WAIT;
use crate::schemas;

pub(crate) use self::convoy::Convoys;
pub(crate) use self::held::Running;
pub(crate) use self::reservations::{Reservations, reserve};

/// How long the origin is given for `COMMIT` itself, even past the caller's deadline.
const COMMIT_WAIT: Duration = Duration::from_secs(10);

pub(crate) async fn commit(
    context: &Arc<Context>,
    request: &pb::CommitRequest,
) -> Result<pb::CommitReply> {
    let (id, deadline) = (commit_id(&request.id)?, deadline(request.timeout_ms));
    let mut reserved = context.reservations.take(id);
    let known = in_time(deadline, plan::schemas(context, request, false)).await?;
    let mut attempt = async |schemas| {
        let plan = Plan::new(request, schemas)?;
        match plan.writes.is_empty() {
            true => in_time(deadline, check_snapshot(context, &plan)).await.map(|()| None),
            false => write(context, id, plan, reserved.take(), deadline).await.map(Some),
        }
    };
    let removed = match attempt(known.clone()).await {
        Err(error) if schemas::may_be_outdated(error.kind()) => {
            match in_time(deadline, plan::schemas(context, request, true)).await? {
                fresh if fresh == known => Err(error),
                fresh => attempt(fresh).await,
            }
        }
        result => result,
    };
    // A refusal tells the caller of another's commit, which its next read must then see.
    let tells_of_rows =
        |kind| matches!(kind, ErrorKind::Rejected | ErrorKind::NotFound | ErrorKind::Conflict);
    if removed.as_ref().is_err_and(|error| tells_of_rows(error.kind())) {
        context.asks.spread(context.max_staleness()).await;
    }
    Ok(match removed? {
        Some(removed) => acknowledge(context, removed).await,
        None => pb::CommitReply::default(),
    })
}

pub(crate) async fn resolve(
    context: &Context,
    request: &pb::ResolveRequest,
) -> Result<pb::ResolveReply> {
    let id = commit_id(&request.id)?;
    let has_reached_code = context.origin.resolve(code::started(id)).await?.is_some();
    let applied = match context.origin.resolve(id).await? {
        Some(removed) => Some(acknowledge(context, removed).await),
        None if has_reached_code => {
            // The caller will read the rows to find out, so their old copies go first.
            context.asks.spread(context.max_staleness()).await;
            return Err(error!(
                OutcomeUnknown,
                "a loader began the write and did not report its end"
            ));
        }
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

/// A transaction that wrote nothing needs no locks, only one snapshot in which its reads all hold.
async fn check_snapshot(context: &Context, plan: &Plan) -> Result<()> {
    // A snapshot can show a commit without one that is before it in the stream, which a mark never
    // does. After a fresh mark, it has all that came before whatever the transaction saw.
    if context.holder.is_leased() {
        context.asks.fresh_mark(MARK_WAIT).await;
    }
    let _turns = context.running.take_turns(plan.locks(context).keys()).await;
    let mut writer = context.origin.writer().await?;
    apply::begin_checked(context, &mut *writer, Begin::Snapshot, plan).await?;
    writer.rollback().await
}

/// Returns the number of rows removed.
async fn write(
    context: &Arc<Context>,
    id: CommitId,
    mut plan: Plan,
    reserved: Option<Held>,
    deadline: Instant,
) -> Result<u64> {
    if let ([planned], [], None) = (&plan.writes[..], &plan.reads[..], &reserved)
        && planned.write.schema.loading == Loading::Stored
    {
        let planned = plan.writes.remove(0);
        return convoy::write(context, convoy::Member { id, planned, deadline }).await;
    }
    let wanted = plan.locks(context);
    let mut held = match reserved.filter(|held| held.covers(&wanted)) {
        Some(held) => held,
        None => Held::acquire(context, wanted, deadline).await?,
    };
    point!(CommitLocked);
    if plan.writes[0].write.schema.loading == Loading::Code {
        return code::write(context, held.writer(), id, &plan, deadline).await;
    }
    let removed = in_time(deadline, apply::transact(context, held.writer(), &plan)).await?;
    in_time(deadline, held.check_aliases()).await?;
    point!(CommitChecked);
    finish(held.writer(), &[Receipt { commit: id, removed }]).await?;
    point!(CommitDone);
    Ok(removed)
}

async fn finish(writer: &mut dyn Writer, receipts: &[Receipt]) -> Result<()> {
    let late = |_| error!(OutcomeUnknown, "the origin did not answer a commit");
    timeout(COMMIT_WAIT, writer.commit(receipts)).await.map_err(late)?
}

async fn acknowledge(context: &Context, removed: u64) -> pb::CommitReply {
    if !planted!(SkipHolderWait) {
        context.asks.spread(context.max_staleness()).await;
    }
    pb::CommitReply { removed }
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

/// For steps that have written nothing if they are cut short.
async fn in_time<T>(deadline: Instant, work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| {
        error!(
            Unavailable,
            "the commit did not get through in time; is a row locked in the origin?"
        )
    };
    timeout_at(deadline, work).await.map_err(late)?
}
