//! One connection's transaction in the simulated origin, with row locks as PostgreSQL has them.

use async_trait::async_trait;
use rowhouse_origin::{Action, Begin, Lookup, Write, Writer, Written};
use rowhouse_proto::{CommitId, ConnectionId, Key, Result, Row, Schema, error};

use super::{Access, Edits, LOCK_PAUSE, SimOrigin, State};

pub(super) struct SimWriter {
    pub origin: SimOrigin,
    pub connection: String,
    pub edits: Edits,
    /// What a transaction that only reads sees.
    pub snapshot: Option<State>,
}

impl SimWriter {
    /// Repeats `work` for as long as it gives `None`, which it does when a row is locked.
    async fn visit<T>(
        &mut self,
        work: impl Fn(&mut State, &mut Edits, &str) -> Result<Option<T>>,
    ) -> Result<T> {
        loop {
            let visit = self.origin.visit(|state| {
                match state.open_connections.contains(&self.connection) {
                    true => work(state, &mut self.edits, &self.connection),
                    false => Err(error!(Unavailable, "the connection to the origin was ended")),
                }
            });
            match visit.await? {
                Some(done) => return Ok(done),
                None => tokio::time::sleep(LOCK_PAUSE).await,
            }
        }
    }
}

#[async_trait]
impl Writer for SimWriter {
    fn connection(&self) -> ConnectionId {
        ConnectionId(self.connection.clone())
    }

    async fn begin(&mut self, kind: Begin) -> Result<()> {
        let copy = |state: &State| State {
            tables: state.tables.clone(),
            rows: state.rows.clone(),
            ..State::default()
        };
        self.snapshot = self
            .visit(|state, _, _| Ok(Some((kind == Begin::Snapshot).then(|| copy(state)))))
            .await?;
        Ok(())
    }

    async fn read(&mut self, lookup: &Lookup) -> Result<Vec<Vec<Row>>> {
        if let Some(snapshot) = &self.snapshot {
            return snapshot.load(lookup, &self.edits);
        }
        self.visit(|state, edits, connection| {
            let sets = state.load(lookup, edits)?;
            let ids: Vec<i64> =
                sets.iter().flatten().filter_map(|row| row.value(0).as_int()).collect();
            Ok(state.lock(&lookup.schema.name, &ids, connection, Access::Read).then_some(sets))
        })
        .await
    }

    async fn write(&mut self, write: &Write, _: bool) -> Result<Written> {
        let given = |column| {
            write.values[write.columns.iter().position(|c| *c == column)?].as_ref().as_int()
        };
        let (table, id, shelf) = (&write.schema.name, given(0), given(1));
        self.visit(|state, edits, connection| {
            let rows = state.rows(table, edits);
            let exists = rows.iter().any(|row| Some(row.0) == id);
            let matches = |row: &&(i64, i64)| {
                id.is_none_or(|id| id == row.0) && shelf.is_none_or(|s| s == row.1)
            };
            let ids: Vec<i64> = match write.action {
                Action::Insert if exists => return Err(error!(Rejected, "the key is taken")),
                Action::Update if !exists => Vec::new(),
                Action::Remove => rows.iter().filter(matches).map(|row| row.0).collect(),
                _ => id.into_iter().collect(),
            };
            if !state.lock(table, &ids, connection, Access::Write) {
                return Ok(None);
            }
            let shelf = (write.action != Action::Remove).then(|| shelf.unwrap_or_default());
            edits.extend(ids.iter().map(|id| ((table.clone(), *id), shelf)));
            Ok(Some(Written::Rows(ids.len() as u64)))
        })
        .await
    }

    async fn invalidate(&mut self, schema: &Schema, _: Option<&Key>) -> Result<()> {
        Err(error!(Invalid, "the simulated origin has no loaders, such as that of {}", schema.name))
    }

    async fn commit(&mut self, commit: CommitId, removed: u64) -> Result<()> {
        let origin = self.origin.clone();
        self.visit(|state, edits, connection| {
            if state.receipts.contains_key(&commit) {
                return Err(error!(OutcomeUnknown, "commit {commit} has been decided before"));
            }
            state.receipts.insert(commit, Some(removed));
            origin.commit(state, std::mem::take(edits));
            state.unlock(connection);
            Ok(Some(()))
        })
        .await
    }

    async fn rollback(&mut self) -> Result<()> {
        (self.edits, self.snapshot) = Default::default();
        self.origin.state.lock().unlock(&self.connection);
        Ok(())
    }
}

/// As when a process dies and its socket closes.
impl Drop for SimWriter {
    fn drop(&mut self) {
        self.origin.state.lock().close(&self.connection);
    }
}
