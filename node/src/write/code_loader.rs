//! A commit to a table whose loader is the embedding program's.
//!
//! The loader's write and the origin's receipt cannot be one transaction. So one receipt is left
//! before the write and another after it. With only the first, the outcome is unknown.

use rowhouse_origin::{Begin, Receipt, Writer};
use rowhouse_types::{CommitId, ErrorKind, Key, Result, Row, error};
use tokio::time::Instant;

use super::plan::Plan;
use super::{finish, in_time, transaction};
use crate::source::Source;

/// Past this many rows, a commit invalidates its whole table.
const INVALIDATED_ROWS_MAX: usize = 64;

/// The id of the receipt that is left before the loader is called.
pub(super) fn started(commit: CommitId) -> CommitId {
    CommitId(!commit.0)
}

/// Returns the number of rows removed.
pub(super) async fn write(
    source: &Source,
    writer: &mut dyn Writer,
    id: CommitId,
    plan: &Plan,
    deadline: Instant,
) -> Result<u64> {
    let schema = &plan.writes[0].write.schema;
    let prepare = async {
        transaction::begin_checked(source, writer, Begin::Snapshot, plan).await?;
        writer.rollback().await?;
        let edits = edits(source, plan).await?;
        source.code_loaders.check_atomic(&schema.name, edits.len())?;
        writer.begin(Begin::Write).await?;
        Ok(edits)
    };
    let edits = in_time(deadline, prepare).await?;
    if edits.is_empty() {
        return finish(writer, &[Receipt { commit: id, removed: 0 }]).await.map(|_| 0);
    }
    finish(writer, &[Receipt { commit: started(id), removed: 0 }]).await?;

    let written = source.code_loaders.write(schema, &edits).await;
    if written.as_ref().is_err_and(|error| error.kind() != ErrorKind::OutcomeUnknown) {
        return written.map(|()| 0);
    }
    let removed = edits.iter().filter(|(_, row)| row.is_none()).count() as u64;
    let report = async {
        // Not in the receipt's transaction: the copies must go even if the commit has been voided.
        match edits.len() <= INVALIDATED_ROWS_MAX {
            true => {
                for (key, _) in &edits {
                    source.origin.invalidate(schema, Some(key)).await?;
                }
            }
            false => source.origin.invalidate(schema, None).await?,
        }
        written?;
        in_time(deadline, writer.begin(Begin::Write)).await?;
        finish(writer, &[Receipt { commit: id, removed }]).await
    };
    report.await.map(|_| removed).map_err(|cause| error!(OutcomeUnknown, "{cause}"))
}

/// What the writes make of each row that they touch, in the order of their last changes.
async fn edits(source: &Source, plan: &Plan) -> Result<Vec<(Key, Option<Row>)>> {
    let mut edits = indexmap::IndexMap::<Key, Option<Row>>::new();
    for planned in &plan.writes {
        let (lookup, schema) = (planned.lookup()?, &planned.write.schema);
        let mut current = source.code_loaders.load(&lookup).await?.remove(0);
        current.retain(|row| !edits.contains_key(&schema.key_of(row)));
        let is_in_set = |row: &&Row| schema.key_in(&lookup.columns, row) == lookup.keys[0];
        current.extend(edits.values().flatten().filter(is_in_set).cloned());
        for (key, row) in planned.effect(&current)? {
            edits.shift_remove(&key);
            edits.insert(key, row);
        }
    }
    Ok(edits.into_iter().collect())
}
