//! Replays the saved records into the holder.

use std::io;
use std::sync::Arc;

use rowhouse_raft::{Disk, Edit, off_thread};
use rowhouse_types::{Columns, Key, Position, Schema, codec};

use super::{FIRST, Record, Start, checkpoint, place};
use crate::cache::holder::{Holder, Step};
use crate::cluster::Cluster;

/// The names of some sets that were replayed.
pub(crate) struct Restored {
    pub schema: Arc<Schema>,
    pub columns: Columns,
    pub keys: Vec<Key>,
}

/// Returns the next index and the size of the records, if any were replayed. All others are
/// deleted.
pub(crate) async fn restore(
    cluster: &Cluster,
    holder: &Holder,
    disk: &Arc<dyn Disk>,
) -> io::Result<(Option<(u64, usize)>, Vec<Restored>)> {
    let (limit, mut replayed, mut position) = (checkpoint(cluster), None, Position::default());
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
            || record.cluster != cluster.identity.cluster
            || !(position..=limit).contains(&record.position)
        {
            break;
        }
        if record.start == Start::AfterGap {
            holder.restore(vec![Step::Tables(Vec::new())], position);
        }
        position = record.position;
        holder.restore(record.steps, position);
        replayed = Some((index + 1, bytes + size));
    }
    let unused = place(replayed.map_or(0, |(next, _)| next))..=place(u64::MAX);
    let mut edits = vec![Edit::Delete(unused)];
    edits.extend(replayed.is_none().then_some(Edit::Delete(FIRST..=FIRST.at(u64::MAX))));
    off_thread(disk, move |disk| disk.write(edits)).await?;

    let mut walk = holder.walk();
    let slices = std::iter::from_fn(|| holder.next_slice(&mut walk));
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
