//! Checks a commit's reads and writes against the schemas of their tables.

use std::collections::BTreeMap;
use std::sync::Arc;

use rowhouse_origin::{Action, Lookup, Write};
use rowhouse_proto::pb;
use rowhouse_types::{Columns, Key, Loading, Result, Row, Schema, Value, error};

/// By the name that the request uses.
pub(super) type SchemasByName = BTreeMap<String, Arc<Schema>>;

pub(super) struct Plan {
    pub reads: Vec<Checked>,
    pub writes: Vec<Planned>,
}

/// Sets that the transaction read, and what it saw in each.
pub(super) struct Checked {
    pub lookup: Lookup,
    pub seen: Vec<Vec<Row>>,
}

/// A write that is ready for the origin.
pub(super) struct Planned {
    pub write: Write,
    /// The one row that it can touch, if it names one.
    pub key: Option<Key>,
    /// The size of its values.
    pub bytes: usize,
}

impl Plan {
    pub fn new(request: &pb::CommitRequest, schemas: SchemasByName) -> Result<Self> {
        let writes =
            request.writes.iter().map(|write| Planned::new(schemas[&write.table].clone(), write));
        let writes = writes.collect::<Result<Vec<_>>>()?;
        let written = || writes.iter().map(|planned| &planned.write.schema);
        if let Some(code) = written().find(|schema| schema.loading == Loading::Code)
            && let Some(other) = written().find(|schema| schema.name != code.name)
        {
            return Err(error!(
                Invalid,
                "{} has a loader of its own, which cannot commit atomically with {}; write them in \
                 separate transactions",
                code.name,
                other.name
            ));
        }

        let mut reads = BTreeMap::new();
        for read in &request.reads {
            let schema = &schemas[&read.table];
            let columns = schema.indexes_of(&read.columns)?;
            let key = schema.key_from(&columns, Row::checked(&read.key)?.values())?;
            let Checked { lookup, seen } =
                reads.entry((&schema.name, columns.clone())).or_insert_with(|| Checked {
                    lookup: Lookup { schema: schema.clone(), columns, keys: Vec::new() },
                    seen: Vec::new(),
                });
            lookup.keys.push(key);
            seen.push(read.rows.iter().map(|row| Row::trusted(row)).collect());
        }
        Ok(Self { reads: reads.into_values().collect(), writes })
    }
}

impl Planned {
    fn new(schema: Arc<Schema>, request: &pb::Write) -> Result<Self> {
        let given = Row::checked(&request.values)?;
        let action = request.action().try_into()?;
        let assigned = schema.assign(action, &request.columns, &given)?;
        if assigned.key.is_none() && action == Action::Insert && schema.loading != Loading::Stored {
            return Err(schema.key_missing());
        }
        let write = Write { schema, action, columns: assigned.columns, values: assigned.values };
        Ok(Self { write, key: assigned.key, bytes: request.values.len() })
    }

    /// For a stored table: how many rows it has removed, given how many it matched.
    pub fn removed(&self, matched: u64) -> Result<u64> {
        match (self.write.action, &self.key) {
            (Action::Update, Some(key)) if matched == 0 => Err(self.write.schema.no_such_row(key)),
            (Action::Remove, _) => Ok(matched),
            _ => Ok(0),
        }
    }

    /// For a table with a loader: the set of the rows that this may touch.
    pub fn lookup(&self) -> Result<Lookup> {
        let Write { schema, action, columns, values } = &self.write;
        let (columns, key): (Columns, Key) = match &self.key {
            Some(key) if *action != Action::Remove => (schema.key.clone(), key.clone()),
            _ => (columns.clone(), schema.key_from(columns, values.iter().map(Value::as_ref))?),
        };
        Ok(Lookup { schema: schema.clone(), columns, keys: vec![key] })
    }

    /// For a table with a loader: what each row becomes, given the set as it is now.
    pub fn effect(&self, current: &[Row]) -> Result<Vec<(Key, Option<Row>)>> {
        let Write { schema, action, columns, values } = &self.write;
        let Some(key) = self.key.clone().filter(|_| *action != Action::Remove) else {
            return Ok(current.iter().map(|row| (schema.key_of(row), None)).collect());
        };
        let base = match (action, current.first()) {
            (Action::Insert, Some(_)) => return Err(schema.key_taken(&key)),
            (Action::Update, None) => return Err(schema.no_such_row(&key)),
            (Action::Update, base) => base,
            _ => None,
        };
        Ok(vec![(key, Some(schema.merge(base, columns, values)))])
    }
}
