//! A commit's transaction in the origin: checking what it read, and writing in an order that
//! foreign keys accept.
//!
//! The check is what makes transactions serializable. The client read its sets from caches, with no
//! locks. Here, under the locks, they are read again from the origin, and any difference is a
//! conflict. If there is none, the transaction might as well have run entirely at this moment.

use std::collections::{BTreeSet, VecDeque};

use indexmap::IndexMap;
use rowhouse_origin::{Action, Begin, Lookup, Write, Writer, Written};
use rowhouse_types::{Error, ErrorKind, Key, Loading, Result, Row, TableName, Value, error};

use super::plan::{Checked, Plan, Planned};
use crate::source::Source;

/// Does everything but commit. Returns the number of rows removed.
///
/// The writes are first tried in the caller's order. If a constraint refuses one, it is all done
/// again with more care. The reads are checked again, since an outside insert of a key that was
/// read as absent is a conflict, and a write that breaks a foreign key waits for the others.
pub(super) async fn run(source: &Source, writer: &mut dyn Writer, plan: &Plan) -> Result<u64> {
    let mut transaction = Transaction { writer, may_wait: false, removed: 0 };
    match transaction.run(source, plan).await {
        Err(error)
            if error.kind() == ErrorKind::Rejected && plan.writes.len() + plan.reads.len() > 1 =>
        {
            transaction.writer.rollback().await?;
            Transaction { may_wait: true, removed: 0, ..transaction }.run(source, plan).await
        }
        result => result,
    }
}

/// Begins a transaction, and fails with a conflict unless every set is still as it was read.
pub(super) async fn begin_checked(
    source: &Source,
    writer: &mut dyn Writer,
    kind: Begin,
    plan: &Plan,
) -> Result<()> {
    // The program's loaders come first, so that the origin holds no lock while they are slow.
    let (in_code, in_origin): (Vec<_>, Vec<_>) =
        plan.reads.iter().partition(|read| read.lookup.schema.loading == Loading::Code);
    let mut changed = Vec::new();
    for read in in_code {
        changed.extend(read.changed(source.code_loaders.load(&read.lookup).await?));
    }
    writer.begin(kind).await?;
    for read in in_origin {
        changed.extend(read.changed(writer.read(&read.lookup).await?));
    }
    let Some(&(Lookup { schema, columns, .. }, ref keys)) = changed.first() else { return Ok(()) };

    // No stream will bring a loader's changes, so a retry would read the same old copies.
    writer.rollback().await?;
    for (lookup, keys) in
        changed.iter().filter(|(lookup, _)| lookup.schema.loading != Loading::Stored)
    {
        let only_row = (keys.len() == 1 && lookup.columns == lookup.schema.key).then(|| keys[0]);
        source.origin.invalidate(&lookup.schema, only_row).await?;
    }
    let set = if *columns == schema.key {
        String::new()
    } else {
        format!("where ({}) = ", schema.list(columns))
    };
    Err(error!(
        Conflict,
        "{} {set}{} changed after it was read; retry the transaction", schema.name, keys[0]
    ))
}

impl Checked {
    /// The keys of the sets that differ from `current`, if any do.
    fn changed(&self, current: Vec<Vec<Row>>) -> Option<(&Lookup, Vec<&Key>)> {
        let sets = self.lookup.keys.iter().zip(self.seen.iter().zip(current));
        let keys: Vec<_> = sets
            .filter(|(_, (seen, now))| sorted(seen) != sorted(now))
            .filter(|_| !rowhouse_types::switched_off!(ReadCheck))
            .map(|(key, _)| key)
            .collect();
        (!keys.is_empty()).then_some((&self.lookup, keys))
    }
}

fn is_remove(planned: &Planned) -> bool {
    planned.write.action == Action::Remove
}

fn sorted(rows: &[Row]) -> Vec<&[u8]> {
    let mut rows: Vec<_> = rows.iter().map(Row::bytes).collect();
    rows.sort_unstable();
    rows
}

struct Transaction<'a> {
    writer: &'a mut dyn Writer,
    /// Whether a write that breaks a foreign key is put off. It costs each write a savepoint.
    may_wait: bool,
    removed: u64,
}

/// Writes that must keep their order among themselves.
#[derive(PartialEq, Eq, Hash)]
enum Chain<'a> {
    Row(&'a TableName, &'a Key),
    /// A table from which a whole set is removed.
    Table(&'a TableName),
    /// An insert whose key the origin chooses, by its place in the commit.
    Alone(usize),
}

impl Transaction<'_> {
    async fn run(&mut self, source: &Source, plan: &Plan) -> Result<u64> {
        begin_checked(source, self.writer, Begin::Write, plan).await?;

        let sweeps = plan.writes.iter().filter(|p| p.key.is_none() && is_remove(p));
        let swept: BTreeSet<_> = sweeps.map(|planned| &planned.write.schema.name).collect();
        let mut waiting = IndexMap::<Chain<'_>, VecDeque<&Planned>>::new();
        let mut has_put_off_a_row = false;
        for (place, planned) in plan.writes.iter().enumerate() {
            let chain = match (&planned.write.schema.name, &planned.key) {
                (table, _) if swept.contains(table) => Chain::Table(table),
                (table, Some(key)) => Chain::Row(table, key),
                (_, None) => Chain::Alone(place),
            };
            let is_held_back = is_remove(planned) && has_put_off_a_row;
            if is_held_back || waiting.contains_key(&chain) || self.apply(planned).await?.is_some()
            {
                has_put_off_a_row |= !is_remove(planned);
                waiting.entry(chain).or_default().push_back(planned);
            }
        }

        let mut chains: Vec<_> = waiting.into_values().collect();
        while !chains.is_empty() {
            // Children that were given before their parents go in at the first pass backwards.
            chains.reverse();
            if let Some(stuck) = self.advance(&mut chains, false, usize::MAX).await? {
                // A removal could cascade to a row that a waiting write is about to move away, so
                // while there is one, no more is removed than must be.
                let steps_max = if stuck.is_some() { 1 } else { usize::MAX };
                if let Some(refusal) = self
                    .advance(&mut chains, true, steps_max)
                    .await?
                    .and_then(|other| stuck.or(other))
                {
                    if rowhouse_types::switched_off!(Rollback) {
                        self.writer.commit(&[]).await?;
                    }
                    return Err(refusal);
                }
            }
            chains.retain(|chain| !chain.is_empty());
        }
        Ok(self.removed)
    }

    /// Applies the removals, or else the other writes, that are first in their chains. If none
    /// could be, it returns the refusal of one, if any was tried.
    async fn advance(
        &mut self,
        chains: &mut [VecDeque<&Planned>],
        removals: bool,
        steps_max: usize,
    ) -> Result<Option<Option<Error>>> {
        let (mut steps, mut refusal) = (0, None);
        for chain in chains {
            while let Some(planned) =
                chain.front().filter(|planned| is_remove(planned) == removals && steps < steps_max)
            {
                if let Some(error) = self.apply(planned).await? {
                    refusal = Some(error);
                    break;
                }
                chain.pop_front();
                steps += 1;
            }
        }
        Ok((steps == 0).then_some(refusal))
    }

    /// Returns the foreign key's refusal if the write has to wait.
    async fn apply(&mut self, planned: &Planned) -> Result<Option<Error>> {
        let write = &planned.write;
        if write.schema.loading != Loading::Stored {
            return self.apply_declared(planned).await;
        }
        match self.writer.write(write, self.may_wait).await? {
            Written::TooEarly(refusal) => return Ok(Some(refusal)),
            Written::Rows(matched) => self.removed += planned.removed(matched)?,
        }
        Ok(None)
    }

    /// A view or a user's statement cannot be trusted to upsert or to count rows, so the rows are
    /// read first. Nothing streams them, so each is invalidated in the same transaction.
    async fn apply_declared(&mut self, planned: &Planned) -> Result<Option<Error>> {
        let (given, schema) = (&planned.write, &planned.write.schema);
        let current = self.writer.read(&planned.lookup()?).await?.remove(0);
        let has_store =
            matches!(&schema.loading, Loading::Declared(loader) if loader.store.is_some());
        for (key, row) in planned.effect(&current)? {
            let write = match &row {
                None => Write {
                    columns: schema.key.clone(),
                    values: key.values().map(Value::from).collect(),
                    ..given.clone()
                },
                Some(_) if !has_store && current.is_empty() => {
                    Write { action: Action::Insert, ..given.clone() }
                }
                Some(_) if !has_store && given.action == Action::Update => given.clone(),
                // A row that is all key is already as it should be.
                Some(_) if !has_store && schema.columns.len() == schema.key.len() => continue,
                Some(row) => Write {
                    action: Action::Update,
                    columns: (0..schema.columns.len() as u16).collect(),
                    values: row.values().map(Value::from).collect(),
                    schema: schema.clone(),
                },
            };
            if let Written::TooEarly(refusal) = self.writer.write(&write, self.may_wait).await? {
                return Ok(Some(refusal));
            }
            self.writer.invalidate(schema, Some(&key)).await?;
            self.removed += u64::from(row.is_none());
        }
        Ok(None)
    }
}
