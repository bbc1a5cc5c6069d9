//! The store against a naive model of the origin: a map that holds every row.

use std::collections::BTreeMap;
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rowhouse_config::TableConfig;
use rowhouse_store::{Bookmark, Store, Table, Term};
use rowhouse_types::clock::Time;
use rowhouse_types::{
    Change, Column, Equality, Key, Kind, Position, Row, Schema, TableName, Value, ValueRef,
};

const TABLE: &str = "public.t";
const LOOKUPS: [&[u16]; 4] = [&[0], &[1], &[2], &[1, 2]];
const VALUES: i64 = 4;

fn schema() -> Arc<Schema> {
    let columns = ["id", "a", "b"].map(|name| Column::new(name, Kind::Int, Equality::Exact, "int"));
    Arc::new(Schema::new(TableName::parse(TABLE).unwrap(), columns.into(), &[0]))
}

fn since(since: u64) -> Term {
    Term { since, expires: None }
}

fn key(values: &[i64]) -> Key {
    Key::trusted(values.iter().map(|&value| ValueRef::Int(value)).collect::<Row>().bytes())
}

fn row(values: [Option<i64>; 3]) -> Row {
    values.into_iter().map(Value::from).collect()
}

fn at(offset: u64) -> Position {
    Position { epoch: 1, offset }
}

fn store(budget_bytes: usize) -> Store {
    let mut store = Store::new(budget_bytes);
    store.define(schema());
    store.advance(at(1), []);
    store
}

#[derive(Debug, Clone, Default)]
struct Origin(BTreeMap<Key, Row>);

#[derive(Debug, Clone)]
enum Write {
    Put { id: i64, a: Option<i64>, b: Option<i64>, unknown: Option<u16> },
    Remove(i64),
    Truncate,
}

impl Origin {
    fn write(&mut self, write: &Write) -> Change {
        match *write {
            Write::Put { id, a, b, unknown } => {
                let mut values = [Some(id), a, b];
                self.0.insert(key(&[id]), row(values));
                let Some(column) = unknown else { return Change::Put(row(values)) };
                values[usize::from(column)] = None;
                Change::Partial { row: row(values), unknown: [column].into_iter().collect() }
            }
            Write::Remove(id) => {
                self.0.remove(&key(&[id]));
                Change::Remove(key(&[id]))
            }
            Write::Truncate => {
                self.0.clear();
                Change::Reset
            }
        }
    }

    fn set(&self, columns: &[u16], key: &Key) -> Vec<Row> {
        let schema = schema();
        self.0.values().filter(|row| schema.key_in(columns, row) == *key).cloned().collect()
    }
}

fn every_set() -> impl Iterator<Item = (&'static [u16], Key)> {
    LOOKUPS.into_iter().flat_map(|columns| {
        (0..VALUES * VALUES)
            .map(move |n| (columns, key(&[n % VALUES, n / VALUES][..columns.len()])))
    })
}

fn held(table: &Table, columns: &[u16], key: &Key) -> Option<Vec<Row>> {
    table.set(columns, key.as_bytes(), Time::default()).map(|set| set.rows().collect())
}

fn any_write() -> impl Strategy<Value = Write> {
    let value = || prop::option::weighted(0.9, 0..VALUES);
    prop_oneof![
        20 => (0..VALUES, value(), value(), prop::option::weighted(0.1, 1..3u16))
            .prop_map(|(id, a, b, unknown)| Write::Put { id, a, b, unknown }),
        6 => (0..VALUES).prop_map(Write::Remove),
        1 => Just(Write::Truncate),
    ]
}

fn writes() -> impl Strategy<Value = Vec<Write>> {
    prop::collection::vec(any_write(), 0..5)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn every_held_set_equals_the_origins_through_loads_writes_and_evictions(
        steps in prop::collection::vec((writes(), 0..64usize), 1..40),
        budget_bytes in 600..9000usize,
    ) {
        let (mut origin, mut store) = (Origin::default(), store(budget_bytes));
        let mut history = vec![Origin::default(); 2];
        for (writes, load) in steps {
            let offset = history.len() as u64;
            let changes: Vec<_> = writes.iter().map(|write| origin.write(write)).collect();
            store.advance(at(offset), [(TABLE, &changes[..])]);
            history.push(origin.clone());
            let (columns, key) = every_set().nth(load).unwrap();
            let rows = origin.set(columns, &key);
            store.edit(TABLE, |table| assert!(table.keep(columns, &key, &rows, since(offset))));

            prop_assert!(store.bytes() <= budget_bytes);
            for (columns, key) in every_set() {
                let Some(set) = store.table(TABLE).unwrap().set(columns, key.as_bytes(), Time::default()) else {
                    continue;
                };
                for moment in &history[set.term.since as usize..] {
                    prop_assert_eq!(set.rows().collect::<Vec<_>>(), moment.set(columns, &key));
                }
            }
        }
    }

    #[test]
    fn replaying_changes_that_a_load_already_saw_does_no_harm(
        before in writes(), seen in writes(), unseen in writes(),
    ) {
        let mut origin = Origin::default();
        before.iter().for_each(|write| drop(origin.write(write)));
        let mut changes: Vec<_> = seen.iter().map(|write| origin.write(write)).collect();
        let mut table = Table::new(schema());
        for (columns, key) in every_set() {
            table.keep(columns, &key, &origin.set(columns, &key), since(0));
        }
        changes.extend(unseen.iter().map(|write| origin.write(write)));
        changes.iter().for_each(|change| table.apply(change, 1));

        let exact = changes.iter().all(|c| matches!(c, Change::Put(_) | Change::Remove(_)));
        for (columns, key) in every_set() {
            match held(&table, columns, &key) {
                Some(rows) => prop_assert_eq!(rows, origin.set(columns, &key)),
                None => prop_assert!(!exact, "an exact change dropped a set"),
            }
        }
    }
}

#[test]
fn a_new_epoch_drops_every_set() {
    let mut store = store(usize::MAX);
    store.edit(TABLE, |table| assert!(table.keep(&[0], &key(&[1]), &[], since(1))));
    store.advance(at(2), []);
    assert_eq!(store.table(TABLE).unwrap().row(key(&[1]).as_bytes(), Time::default()), Some(None));
    store.advance(Position { epoch: 2, offset: 0 }, []);
    assert_eq!(store.bytes(), 0);
}

#[test]
fn a_set_that_keeps_being_read_outlives_those_that_are_not() {
    let mut store = store(6000);
    let mut misses = 0;
    for id in 1..2000 {
        if store.table(TABLE).unwrap().row(key(&[0]).as_bytes(), Time::default()).is_none() {
            store.edit(TABLE, |table| assert!(table.keep(&[0], &key(&[0]), &[], since(1))));
            misses += 1;
        }
        store.edit(TABLE, |table| assert!(table.keep(&[0], &key(&[id]), &[], since(1))));
    }
    assert!(misses <= 2, "{misses} misses");
    assert!(store.table(TABLE).unwrap().set_count() < 200);
}

#[test]
fn a_set_is_not_served_past_its_expiry_even_if_it_has_changed_since() {
    let second = |count| Time::default() + std::time::Duration::from_secs(count);
    for columns in [&[0][..], &[1]] {
        let mut table = Table::new(schema());
        table.keep(columns, &key(&[1]), &[], Term { since: 1, expires: Some(second(5)) });
        table.apply(&Change::Put(row([Some(1); 3])), 2);
        let rows =
            |now| table.set(columns, key(&[1]).as_bytes(), now).map(|set| set.rows().count());
        assert_eq!([rows(second(4)), rows(second(5))], [Some(1), None]);
    }
}

#[test]
fn a_table_stays_within_max_rows_and_a_larger_set_is_not_kept() {
    let (mut store, mut config) = (store(usize::MAX), TableConfig::default());
    config.max_rows = Some(3);
    store.configure([(schema().name.clone(), config)].into());
    let rows: Vec<_> = (0..4).map(|id| row([Some(id), Some(1), None])).collect();
    store.edit(TABLE, |table| assert!(!table.keep(&[1], &key(&[1]), &rows, since(1))));
    store.edit(TABLE, |table| assert!(table.keep(&[1], &key(&[1]), &rows[..3], since(1))));
    store.advance(at(2), [(TABLE, &[Change::Put(rows[3].clone())][..])]);
    assert_eq!(store.bytes(), 0, "a set that outgrows the limit goes whole");
    for id in 0..50 {
        store.edit(TABLE, |table| assert!(table.keep(&[0], &key(&[id]), &[], since(2))));
    }
    assert_eq!(store.table(TABLE).unwrap().set_count(), 3);
}

#[test]
fn a_sweep_drops_its_amount_of_idle_sets_and_none_that_is_read() {
    let (mut store, mut config) = (store(usize::MAX), TableConfig::default());
    (config.idle, config.eviction.sweep_amount) = (Some(std::time::Duration::from_secs(10)), 40);
    store.configure([(schema().name.clone(), config)].into());
    for id in 0..100 {
        store.edit(TABLE, |table| assert!(table.keep(&[0], &key(&[id]), &[], since(1))));
    }
    let counts = (0..20).map(|second| {
        let now = Time::default() + std::time::Duration::from_secs(second);
        store.edit(TABLE, |table| table.sweep(now));
        let table = store.table(TABLE).unwrap();
        assert!(table.row(key(&[0]).as_bytes(), now).is_some());
        table.set_count()
    });
    let counts: Vec<_> = counts.collect();
    assert_eq!((counts[9], counts[19]), (100, 1));
    assert!((60..=61).contains(&counts[10]), "{counts:?}");
}

#[test]
fn a_pass_misses_no_set_though_the_table_grows_under_it() {
    let (mut table, mut bookmark, mut seen) =
        (Table::new(schema()), Bookmark::default(), Vec::new());
    let mut ids = 0..1000;
    ids.by_ref().take(100).for_each(|id| assert!(table.keep(&[0], &key(&[id]), &[], since(1))));
    while let Some((found, _)) = table.next_set(&[0], &mut bookmark) {
        seen.push(Key::trusted(found));
        ids.by_ref().take(3).for_each(|id| assert!(table.keep(&[0], &key(&[id]), &[], since(1))));
    }
    assert!((0..100).all(|id| seen.contains(&key(&[id]))));
}
