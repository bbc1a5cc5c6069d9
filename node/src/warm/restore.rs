//! Replays the saved records into the holder, and later reloads what could not be brought up to
//! date.

use std::io;
use std::sync::Arc;

use rowhouse_origin::Lookup;
use rowhouse_proto::{Columns, Key, Position, Result, Schema, codec, limits};
use rowhouse_raft::{Disk, Edit, off_thread};
use tokio::time::Instant;

use super::{FIRST, Record, Start, checkpoint, place};
use crate::context::Context;
use crate::holder::Step;
use crate::{preload, schemas};

/// The names of some sets that were replayed.
pub(crate) struct Restored {
    schema: Arc<Schema>,
    columns: Columns,
    keys: Vec<Key>,
}

/// Returns the next index and the size of the records, if any were replayed. All others are
/// deleted.
pub(crate) async fn restore(
    context: &Context,
    disk: &Arc<dyn Disk>,
) -> io::Result<(Option<(u64, usize)>, Vec<Restored>)> {
    let (limit, mut replayed, mut position) = (checkpoint(context), None, Position::default());
    let first = off_thread(disk, |disk| Ok(first_index(disk).unwrap_or_default())).await?;
    loop {
        let (next, bytes) = replayed.unwrap_or((first, 0));
        let (index, size, record) = match off_thread(disk, move |disk| read(disk, next)).await {
            Ok(Some(found)) => found,
            Ok(None) => break,
            Err(error) => {
                tracing::warn!(%error, "the saved rows end in a damaged record; any after it are loaded again as they are asked for");
                break;
            }
        };
        let follows = match record.start {
            Start::Continues => replayed.is_some() && index == next,
            Start::Base => replayed.is_none() || index == next,
            Start::AfterGap => true,
        };
        if !follows
            || record.cluster != context.identity.cluster
            || !(position..=limit).contains(&record.position)
        {
            break;
        }
        if record.start == Start::AfterGap {
            context.holder.restore(vec![Step::Tables(Vec::new())], position);
        }
        position = record.position;
        context.holder.restore(record.steps, position);
        replayed = Some((index + 1, bytes + size));
    }
    let unused = place(replayed.map_or(0, |(next, _)| next))..=place(u64::MAX);
    let mut edits = vec![Edit::Delete(unused)];
    edits.extend(replayed.is_none().then_some(Edit::Delete(FIRST..=FIRST)));
    off_thread(disk, move |disk| disk.write(edits)).await?;

    let mut walk = context.holder.walk();
    let slices = std::iter::from_fn(|| context.holder.next_slice(&mut walk));
    let restored: Vec<_> = slices
        .map(|slice| Restored {
            schema: slice.schema,
            columns: slice.columns,
            keys: slice.sets.into_iter().map(|(key, _)| key).collect(),
        })
        .collect();
    if !restored.is_empty() {
        tracing::info!(sets = restored.iter().map(|some| some.keys.len()).sum::<usize>(), %position, "restored");
    }
    Ok((replayed, restored))
}

fn first_index(disk: &dyn Disk) -> Option<u64> {
    codec::DISK.decode(&disk.scan(FIRST..=FIRST, 0).ok()?.pop()?.1).ok()
}

/// The first record at or after an index: its index, its size and itself.
fn read(disk: &dyn Disk, from: u64) -> io::Result<Option<(u64, usize, Record)>> {
    let Some((at, bytes)) = disk.scan(place(from)..=place(u64::MAX), 0)?.pop() else {
        return Ok(None);
    };
    Ok(Some((at.index, bytes.len(), codec::DISK.decode(&bytes).map_err(io::Error::other)?)))
}

/// Once the node has caught up, loads again whichever of the sets it has had to drop.
pub(crate) async fn reload(context: Arc<Context>, restored: Vec<Restored>) {
    drop(context.ready.subscribe().wait_for(|ready| *ready).await);
    for some in restored {
        if let Err(error) = reload_some(&context, &some).await {
            tracing::debug!(table = %some.schema.name, %error, "some saved rows are left to be loaded by use");
        }
    }
}

async fn reload_some(context: &Arc<Context>, some: &Restored) -> Result<()> {
    let schema = schemas::current(context, &some.schema.name).await?;
    // Nothing can be held before the table is adopted, which may take longer than a read would wait.
    let deadline = Instant::now() + limits::TIMEOUT_DEFAULT;
    let schema = schemas::adopted(context, &schema.name, deadline).await.unwrap_or(schema);
    let names: Vec<_> = some.columns.iter().map(|&index| &some.schema.column(index).name).collect();
    let columns = schema.indexes_of(&names)?;
    let keys = some
        .keys
        .iter()
        .map(|key| schema.key_from(&columns, key.values()))
        .collect::<Result<_>>()?;
    preload::load_missing(context, Lookup { schema, columns, keys }).await
}
