//! Write batches: commits of one write each share their locks and their transaction in the origin.
//!
//! Each table has a queue. The commits that come while one batch is under way form the next, so a
//! lone writer never waits, and batches grow with the load. Each commit still has a receipt of its
//! own.
//!
//! If anything stops a batch short of its commit, each of its members goes again by itself. So none
//! fails, or waits long, because of another.

mod locking;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use rowhouse_origin::{Action, Begin, Origin, Receipt};
use rowhouse_runtime::tasks::Tasks;
use rowhouse_types::{CommitId, ErrorKind, Result, TableName, error, planted, point};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use self::locking::BatchLocking;
use super::locks::{LockSet, Locks};
use super::plan::Planned;
use super::{COMMIT_WAIT, Committed, finish, in_time, unanswered};

const COMMITS_MAX: usize = 128;

/// A commit that finds this many waiting for its table goes by itself.
const WAITING_MAX: usize = 16_384;

/// A larger write goes by itself, so that a batch is never too large to be streamed.
const WRITE_BYTES_MAX: usize = 16 << 10;

/// The next batch starts after this long, even if the last is still under way.
const INTERVAL_MAX: Duration = Duration::from_millis(25);

/// A batch that has not reached its commit in this time is broken up.
const BATCH_TIME_MAX: Duration = Duration::from_millis(500);

/// When no write has come for this long, a lock on the whole table is given up.
const KEPT_IDLE_MAX: Duration = Duration::from_millis(15);

/// When no write has come for this long, the table's queue is closed.
const IDLE_MAX: Duration = Duration::from_millis(250);

/// The origin is believed for this long about whether a table's writes may be batched.
const PERMISSION_LIFE: Duration = Duration::from_secs(1);

pub(super) struct Batches {
    locks: Arc<Locks>,
    origin: Arc<dyn Origin>,
    tasks: Tasks,
    queues: Mutex<BTreeMap<TableName, mpsc::Sender<Queued>>>,
}

/// One commit of one write.
pub(super) struct Member {
    pub id: CommitId,
    pub planned: Planned,
    pub deadline: Instant,
}

/// `None` if the commit must go by itself.
type Outcome = Option<Result<Committed>>;

type Queued = (Arc<Member>, oneshot::Sender<Outcome>);

impl Batches {
    pub fn new(locks: Arc<Locks>, origin: Arc<dyn Origin>, tasks: Tasks) -> Self {
        Self { locks, origin, tasks, queues: Mutex::default() }
    }

    /// Commits one write, in a batch if it can.
    pub async fn write(self: &Arc<Self>, member: Member) -> Result<Committed> {
        let member = Arc::new(member);
        if self.may_batch(&member.planned) {
            let stopping = |_| error!(OutcomeUnknown, "the node is stopping");
            if let Some(outcome) = self.enqueue(member.clone()).await.map_err(stopping)? {
                return outcome;
            }
        }
        let wanted = self.locks.wanted_for([&member.planned], &[]);
        let mut locks = self.locks.acquire(wanted, member.deadline).await?;
        Ok(transact(&mut locks, Begin::Write, &[&member], member.deadline).await?[0])
    }

    fn may_batch(&self, Planned { write, key, bytes }: &Planned) -> bool {
        (key.is_some() || write.action == Action::Insert)
            && *bytes <= WRITE_BYTES_MAX
            && self.locks.locks_rows(&write.schema.name)
    }

    fn enqueue(self: &Arc<Self>, member: Arc<Member>) -> oneshot::Receiver<Outcome> {
        let (table, (reply, replied)) =
            (member.planned.write.schema.name.clone(), oneshot::channel());
        let open = |table: &TableName| {
            let (sender, queue) = mpsc::channel(WAITING_MAX);
            self.tasks.spawn(self.clone().drain(table.clone(), queue));
            sender
        };
        let mut queues = self.queues.lock();
        match queues.entry(table).or_insert_with_key(open).try_reserve() {
            Ok(place) => place.send((member, reply)),
            Err(_) => drop(reply.send(None)),
        }
        replied
    }

    /// Runs one table's batches, until its queue is idle.
    async fn drain(self: Arc<Self>, table: TableName, mut queue: mpsc::Receiver<Queued>) {
        let (mut locking, mut permission) = (BatchLocking::Rows, None);
        // Each batch that has overrun its interval has a clone of this. While there is one, a lock
        // on the whole table would wait behind its locks.
        let overruns = Arc::new(());
        loop {
            let mut batch = Vec::new();
            let is_kept = matches!(locking, BatchLocking::Kept(..));
            let wait = if is_kept { KEPT_IDLE_MAX } else { IDLE_MAX };
            if timeout(wait, queue.recv_many(&mut batch, COMMITS_MAX)).await.is_err() {
                if is_kept {
                    locking = BatchLocking::Table;
                    continue;
                }
                let mut queues = self.queues.lock();
                if queue.is_empty() {
                    return drop(queues.remove(&table));
                }
                continue;
            }
            if Arc::strong_count(&overruns) > 1 {
                locking = BatchLocking::Rows;
            }
            if locking.affects_others(batch.len())
                && !self.is_permitted(&table, &mut permission).await
            {
                locking = BatchLocking::Rows;
                batch.into_iter().for_each(|(_, reply)| drop(reply.send(None)));
                continue;
            }
            let mut running = Box::pin(run(self.locks.clone(), batch, locking));
            locking = timeout(INTERVAL_MAX, &mut running).await.unwrap_or_else(|_| {
                let overrun = overruns.clone();
                self.tasks.spawn(running.map(|_| drop(overrun)));
                BatchLocking::Rows
            });
        }
    }

    /// Whether the origin allows batches for a table. It does not if, say, a trigger could tell the
    /// difference. `known` is its last answer, and when it was asked.
    async fn is_permitted(&self, table: &TableName, known: &mut Option<(bool, Instant)>) -> bool {
        if known.is_none_or(|(_, asked)| asked.elapsed() > PERMISSION_LIFE) {
            let answer = timeout(BATCH_TIME_MAX, self.origin.takes_batches(table)).await;
            *known = Some((answer == Ok(Ok(true)), Instant::now()));
        }
        known.is_some_and(|(is_permitted, _)| is_permitted)
    }
}

/// Runs one batch, and tells its members the outcome. Returns how the next batch is to lock.
async fn run(locks: Arc<Locks>, batch: Vec<Queued>, locking: BatchLocking) -> BatchLocking {
    let members: Vec<_> = batch.iter().map(|(member, _)| &**member).collect();
    let (mut kind, mut deadline) = (Begin::Write, members[0].deadline);
    if locking.affects_others(members.len()) {
        point!(CommitShared);
        kind = Begin::Batch;
        deadline =
            members.iter().map(|it| it.deadline).fold(Instant::now() + BATCH_TIME_MAX, Ord::min);
    }
    let attempt = async {
        let writes: Vec<_> = members.iter().map(|member| &member.planned).collect();
        let (mut set, kept_until) = locking.lock(&locks, &writes, deadline).await?;
        let committed = transact(&mut set, kind, &members, deadline).await?;
        Ok((committed, BatchLocking::after(set, kept_until)))
    };
    let outcome: Result<_> = attempt.await;
    for (place, (_, reply)) in batch.into_iter().enumerate() {
        drop(reply.send(match &outcome {
            Ok((committed, _)) => Some(Ok(committed[place])),
            Err(error) if kind == Begin::Batch && error.kind() != ErrorKind::OutcomeUnknown => None,
            Err(error) => Some(Err(error.clone())),
        }));
    }
    outcome.map_or(BatchLocking::Rows, |(_, next)| next)
}

/// Commits all of them or none.
async fn transact(
    locks: &mut LockSet,
    kind: Begin,
    members: &[&Member],
    deadline: Instant,
) -> Result<Vec<Committed>> {
    point!(CommitLocked);
    if let ([member], Begin::Batch) = (members, kind)
        && let Some(committed) = commit_alone(locks, member).await
    {
        return Ok(vec![committed?]);
    }
    let writes: Vec<_> = members.iter().map(|member| &member.planned.write).collect();
    let lost = usize::from(planted!(SkipBatchedWrite) && writes.len() > 1);
    let sent = &writes[..writes.len() - lost];
    let mut counts = in_time(deadline, locks.writer().begin_with(kind, sent)).await?;
    counts.extend(std::iter::repeat_n(1, lost));
    let receipts = members.iter().zip(counts).map(|(member, matched)| {
        Ok(Receipt { commit: member.id, removed: member.planned.removed(matched)? })
    });
    let receipts = receipts.collect::<Result<Vec<_>>>()?;
    point!(CommitChecked);
    let xid = finish(locks.writer(), &receipts).await?;
    point!(CommitDone);
    Ok(receipts.iter().map(|receipt| Committed { removed: receipt.removed, xid }).collect())
}

/// A lone writer's commit takes one round trip to the origin, if that has a way.
async fn commit_alone(locks: &mut LockSet, member: &Member) -> Option<Result<Committed>> {
    let commit = locks.writer().commit_alone(&member.planned.write, member.id);
    let outcome = timeout(COMMIT_WAIT, commit).await.unwrap_or_else(|_| Some(Err(unanswered())))?;
    point!(CommitDone);
    Some(outcome.and_then(|(matched, xid)| {
        Ok(Committed { removed: member.planned.removed(matched)?, xid })
    }))
}
