//! A commit's transaction in the origin: checking what it read, and writing in an order that
//! foreign keys accept.

use std::collections::{BTreeSet, VecDeque};

use indexmap::IndexMap;
use rowhouse_origin::{Action, Begin, Lookup, Write, Writer, Written};
use rowhouse_proto::{Error, ErrorKind, Key, Loading, Result, Row, TableName, Value, error};

use super::plan::{Checked, Plan, Planned};
use crate::context::Context;

/// Does everything but commit. Returns the number of rows removed.
///
/// The writes are first tried in the caller's order. If a constraint refuses one, it is all done
/// again with more care. The reads are checked again, since an outside insert of a key that was
/// read as absent is a conflict, and a write that breaks a foreign key waits for the others.
pub(super) async fn transact(
    context: &Context,
    writer: &mut dyn Writer,
    plan: &Plan,
) -> Result<u64> {
    let mut transaction = Transaction { writer, may_wait: false, removed: 0 };
    match transaction.run(context, plan).await {
        Err(error)
            if error.kind() == ErrorKind::Rejected && plan.writes.len() + plan.reads.len() > 1 =>
        {
            transaction.writer.rollback().await?;
            Transaction { may_wait: true, removed: 0, ..transaction }.run(context, plan).await
        }
        result => result,
    }
}

/// Fails with a conflict unless every set is still as the transaction saw it.
pub(super) async fn check_reads(
    context: &Context,
    writer: &mut dyn Writer,
    plan: &Plan,
) -> Result<()> {
    for Checked { lookup, seen } in &plan.reads {
        let Lookup { schema, columns, keys } = lookup;
        let current = match schema.loading {
            Loading::Code => context.code_loaders.load(lookup).await?,
            _ => writer.read(lookup).await?,
        };
        let differs =
            |((_, seen), current): &((&Key, &Vec<Row>), Vec<Row>)| sorted(seen) != sorted(current);
        let Some(((key, _), _)) = keys.iter().zip(seen).zip(current).find(differs) else {
            continue;
        };
        let by_key = *columns == schema.key;
        if schema.loading != Loading::Stored {
            // No stream will bring this change, so a retry would read the same old copy.
            writer.rollback().await?;
            context.origin.invalidate(schema, by_key.then_some(key)).await?;
        }
        let set =
            if by_key { String::new() } else { format!("where ({}) = ", schema.list(columns)) };
        return Err(error!(
            Conflict,
            "{} {set}{key} changed after it was read; retry the transaction", schema.name
        ));
    }
    Ok(())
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
    async fn run(&mut self, context: &Context, plan: &Plan) -> Result<u64> {
        self.writer.begin(Begin::Write).await?;
        check_reads(context, self.writer, plan).await?;

        let sweeps =
            plan.writes.iter().filter(|p| p.key.is_none() && p.write.action == Action::Remove);
        let swept: BTreeSet<_> = sweeps.map(|planned| &planned.write.schema.name).collect();
        let mut waiting = IndexMap::<Chain<'_>, VecDeque<&Planned>>::new();
        for (place, planned) in plan.writes.iter().enumerate() {
            let chain = match (&planned.write.schema.name, &planned.key) {
                (table, _) if swept.contains(table) => Chain::Table(table),
                (table, Some(key)) => Chain::Row(table, key),
                (_, None) => Chain::Alone(place),
            };
            if waiting.contains_key(&chain) || self.apply(planned).await?.is_some() {
                waiting.entry(chain).or_default().push_back(planned);
            }
        }

        let mut chains: Vec<_> = waiting.into_values().collect();
        loop {
            // Children that were given before their parents go in at the first pass backwards.
            chains.reverse();
            let (mut has_moved, mut refusal) = (false, None);
            for chain in &mut chains {
                while let Some(planned) = chain.front() {
                    if let Some(error) = self.apply(planned).await? {
                        refusal = Some(error);
                        break;
                    }
                    has_moved = chain.pop_front().is_some();
                }
            }
            match refusal {
                None => return Ok(self.removed),
                Some(error) if !has_moved => return Err(error),
                Some(_) => {}
            }
        }
    }

    /// Returns the foreign key's refusal if the write has to wait.
    async fn apply(&mut self, planned: &Planned) -> Result<Option<Error>> {
        let Planned { write, key } = planned;
        if write.schema.loading != Loading::Stored {
            return self.apply_declared(planned).await;
        }
        match (self.writer.write(write, self.may_wait).await?, write.action, key) {
            (Written::TooEarly(refusal), ..) => return Ok(Some(refusal)),
            (Written::Rows(0), Action::Update, Some(key)) => {
                return Err(write.schema.no_such_row(key));
            }
            (Written::Rows(count), Action::Remove, _) => self.removed += count,
            _ => {}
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
