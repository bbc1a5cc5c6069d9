//! Lets commits of one write each share their locks and their transaction in the origin.
//!
//! Those that come for a table while its last convoy is under way form the next. Each still has a
//! receipt of its own. If anything stops a convoy short of its commit, each goes again by itself,
//! so none fails or waits long on another's account.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use rowhouse_origin::{Action, Begin, Receipt};
use rowhouse_proto::config::Locking;
use rowhouse_proto::{CommitId, ErrorKind, Result, TableName, error, planted, point};

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::held::Held;
use super::plan::{Planned, locks};
use super::way::Way;
use super::{finish, in_time};
use crate::context::Context;

const COMMITS_MAX: usize = 128;

/// A commit that finds this many waiting for its table goes by itself.
const WAITING_MAX: usize = 16_384;

/// A larger write goes by itself, so that a convoy is never too large to be streamed.
const WRITE_BYTES_MAX: usize = 16 << 10;

/// The next convoy sets out after this long, even if the last is still under way.
const HEADWAY_MAX: Duration = Duration::from_millis(25);

/// A convoy that has not reached its commit in this time is broken up.
const TRIP_MAX: Duration = Duration::from_millis(500);

/// When no write has come for this long, a lock on the whole table is given up.
const KEPT_IDLE_MAX: Duration = Duration::from_millis(15);

/// And for this long, the lane closes.
const IDLE_MAX: Duration = Duration::from_millis(250);

/// The origin is believed for this long about whether a table takes convoys.
const LEAVE_LIFE: Duration = Duration::from_secs(1);

/// The lanes in which commits wait for the next convoy.
#[derive(Default)]
pub(crate) struct Convoys(Mutex<BTreeMap<TableName, mpsc::Sender<Arrival>>>);

pub(super) struct Member {
    pub id: CommitId,
    pub planned: Planned,
    pub deadline: Instant,
}

/// Takes the number of rows removed, or `None` if the commit must go by itself.
type Reply = oneshot::Sender<Option<Result<u64>>>;

type Arrival = (Arc<Member>, Reply);

/// Returns the number of rows removed.
pub(super) async fn write(context: &Arc<Context>, member: Member) -> Result<u64> {
    let member = Arc::new(member);
    if may_share(context, &member.planned) {
        let stopping = |_| error!(OutcomeUnknown, "the node is stopping");
        if let Some(outcome) = join(context, member.clone()).await.map_err(stopping)? {
            return outcome;
        }
    }
    let wanted = locks(context, [&member.planned], &[]);
    let mut held = Held::acquire(context, wanted, member.deadline).await?;
    Ok(transact(&mut held, Begin::Write, &[&member], member.deadline).await?[0].removed)
}

fn may_share(context: &Context, Planned { write, key, bytes }: &Planned) -> bool {
    (key.is_some() || write.action == Action::Insert)
        && *bytes <= WRITE_BYTES_MAX
        && context.groups.catalog().state().settings.table(&write.schema.name).locking
            == Locking::Row
}

fn join(context: &Arc<Context>, member: Arc<Member>) -> oneshot::Receiver<Option<Result<u64>>> {
    let (table, (reply, replied)) = (member.planned.write.schema.name.clone(), oneshot::channel());
    let open = |table: &TableName| {
        let (lane, arrivals) = mpsc::channel(WAITING_MAX);
        context.tasks.spawn(dispatch(context.clone(), table.clone(), arrivals));
        lane
    };
    let mut lanes = context.convoys.0.lock();
    match lanes.entry(table).or_insert_with_key(open).try_reserve() {
        Ok(place) => place.send((member, reply)),
        Err(_) => drop(reply.send(None)),
    }
    replied
}

/// Sends off one table's convoys, until its lane is idle.
async fn dispatch(context: Arc<Context>, table: TableName, mut arrivals: mpsc::Receiver<Arrival>) {
    let (mut way, mut leave) = (Way::Rows, None::<(bool, Instant)>);
    // Each trip that is late has a clone. A lock on the whole table would wait behind its locks.
    let late_trips = Arc::new(());
    loop {
        let mut convoy = Vec::new();
        let is_kept = matches!(way, Way::Kept(..));
        let wait = if is_kept { KEPT_IDLE_MAX } else { IDLE_MAX };
        if timeout(wait, arrivals.recv_many(&mut convoy, COMMITS_MAX)).await.is_err() {
            if is_kept {
                way = Way::Table;
                continue;
            }
            let mut lanes = context.convoys.0.lock();
            if arrivals.is_empty() {
                return drop(lanes.remove(&table));
            }
            continue;
        }
        if Arc::strong_count(&late_trips) > 1 {
            way = Way::Rows;
        }
        if way.is_shared(convoy.len()) && !has_leave(&context, &table, &mut leave).await {
            way = Way::Rows;
            convoy.into_iter().for_each(|(_, reply)| drop(reply.send(None)));
            continue;
        }
        let mut trip = Box::pin(lead(context.clone(), convoy, way));
        way = timeout(HEADWAY_MAX, &mut trip).await.unwrap_or_else(|_| {
            let late = late_trips.clone();
            context.tasks.spawn(trip.map(|_| drop(late)));
            Way::Rows
        });
    }
}

/// Whether the origin takes convoys for a table. `known` is its last answer, and when it was asked.
async fn has_leave(
    context: &Context,
    table: &TableName,
    known: &mut Option<(bool, Instant)>,
) -> bool {
    if known.is_none_or(|(_, asked)| asked.elapsed() > LEAVE_LIFE) {
        let answer = timeout(TRIP_MAX, context.origin.takes_convoys(table)).await;
        *known = Some((answer == Ok(Ok(true)), Instant::now()));
    }
    known.is_some_and(|(has_leave, _)| has_leave)
}

/// Returns the way for the next.
async fn lead(context: Arc<Context>, convoy: Vec<Arrival>, way: Way) -> Way {
    let members: Vec<_> = convoy.iter().map(|(member, _)| &**member).collect();
    let (mut kind, mut deadline) = (Begin::Write, members[0].deadline);
    if way.is_shared(members.len()) {
        point!(CommitShared);
        kind = Begin::Convoy;
        deadline = members.iter().map(|it| it.deadline).fold(Instant::now() + TRIP_MAX, Ord::min);
    }
    let trip = async {
        let writes: Vec<_> = members.iter().map(|member| &member.planned).collect();
        let (mut held, kept_until) = way.lock(&context, &writes, deadline).await?;
        let receipts = transact(&mut held, kind, &members, deadline).await?;
        Ok((receipts, Way::after(held, kept_until)))
    };
    let outcome: Result<_> = trip.await;
    for (place, (_, reply)) in convoy.into_iter().enumerate() {
        drop(reply.send(match &outcome {
            Ok((receipts, _)) => Some(Ok(receipts[place].removed)),
            Err(error) if kind == Begin::Convoy && error.kind() != ErrorKind::OutcomeUnknown => {
                None
            }
            Err(error) => Some(Err(error.clone())),
        }));
    }
    outcome.map_or(Way::Rows, |(_, next)| next)
}

/// Commits all of them or none.
async fn transact(
    held: &mut Held,
    kind: Begin,
    members: &[&Member],
    deadline: Instant,
) -> Result<Vec<Receipt>> {
    point!(CommitLocked);
    let writes: Vec<_> = members.iter().map(|member| &member.planned.write).collect();
    let lost = usize::from(planted!(SkipConvoyWrite) && writes.len() > 1);
    let sent = &writes[..writes.len() - lost];
    let mut counts = in_time(deadline, held.writer().begin_with(kind, sent)).await?;
    counts.extend(std::iter::repeat_n(1, lost));
    let receipts = members.iter().zip(counts).map(|(member, matched)| {
        Ok(Receipt { commit: member.id, removed: member.planned.removed(matched)? })
    });
    let receipts = receipts.collect::<Result<Vec<_>>>()?;
    point!(CommitChecked);
    finish(held.writer(), &receipts).await?;
    point!(CommitDone);
    Ok(receipts)
}
