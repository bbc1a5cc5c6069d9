//! What `rowhouse verify` asks of the holder.

use rowhouse_origin::Lookup;
use rowhouse_store::groups::SetId;
use rowhouse_types::clock::Time;
use rowhouse_types::{Key, Row};

use super::contents::{Slice, Walk};
use super::{Holder, State};

impl Holder {
    /// The names of a walk's next sets: the store's, and then the groups'. Empty at its end.
    pub fn next_lookups(&self, walk: &mut Walk) -> Vec<Lookup> {
        let state = self.state.read();
        if let Some(Slice { schema, columns, sets }) = state.next_slice(walk) {
            return vec![Lookup {
                schema,
                columns,
                keys: sets.into_iter().map(|(key, _)| key).collect(),
            }];
        }
        let sets: Vec<_> = state.next_group_sets(walk).unwrap_or_default().into_keys().collect();
        let lookup = |alike: &[SetId]| {
            let (schema, columns) = state.groups.describe(&alike[0]);
            Lookup {
                schema: schema.clone(),
                columns: columns.into(),
                keys: alike.iter().map(|set| set.key.clone()).collect(),
            }
        };
        sets.chunk_by(|a, b| (a.part, a.column) == (b.part, b.column)).map(lookup).collect()
    }
}

impl State {
    /// For each of these sets that is held, whether every copy is as it is given.
    pub(super) fn compare(&self, Slice { schema, columns, sets }: Slice) -> Vec<(Key, bool)> {
        let table = self.store.table(schema.name.as_str());
        let verdict = |(key, rows): (Key, Vec<Row>)| {
            let own = table.and_then(|table| table.set(&columns, key.as_bytes(), Time::now()));
            let own = own.map(|set| (set.rows().collect(), rows.clone()));
            let copies =
                own.into_iter().chain(self.groups.copies(&schema.name, &columns, &key, &rows));
            let is_same =
                copies.map(|(held, right)| sorted(held) == sorted(right)).reduce(|a, b| a && b);
            Some((key, is_same?))
        };
        sets.into_iter().filter_map(verdict).collect()
    }
}

fn sorted(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort_unstable_by(|a, b| a.bytes().cmp(b.bytes()));
    rows
}
