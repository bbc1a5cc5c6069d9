//! Random cache groups, with cycles, NULLs, shared rows and views, in front of a real SQLite
//! database. What they hold is compared with a naive model, and what they answer with SQLite.

mod origin;
mod queries;

use std::collections::BTreeSet;
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rowhouse_config::group::{Design, Designs, GroupConfig};
use rowhouse_sql::{Arguments, Layout, Memory, Plan, Restriction, Shape, Statement};
use rowhouse_store::Store;
use rowhouse_store::groups::{Groups, Named, SetId, Staged};
use rowhouse_types::clock::Time;
use rowhouse_types::{Dialect, Key, Row, TableName, Value};

use self::origin::{LINKS, Origin, TABLES, VALUES};

const SEEDS: u64 = 100;
const STEPS: usize = 40;

struct World {
    rng: StdRng,
    origin: Origin,
    store: Store,
    groups: Groups<Restriction>,
    designs: Arc<Designs>,
}

#[derive(Debug, Default)]
struct Seen {
    cycles: usize,
    views: usize,
    answers: usize,
    joined_rows: usize,
}

#[test]
fn random_groups_keep_their_constraints_and_give_the_origins_answers() {
    let mut seen = Seen::default();
    for seed in 0..SEEDS {
        println!("seed {seed}");
        let mut world = World::new(seed);
        seen.cycles +=
            world.designs.values().flat_map(|it| &it.zones).filter(|zone| zone.len() > 1).count();
        seen.views += world.groups.parts().iter().filter(|part| part.condition().is_some()).count();
        for _ in 0..STEPS {
            match world.rng.random_range(0..10) {
                0..3 => world.want(),
                3 => world.collect_one(),
                _ => world.write(),
            }
            // Answers must be right even while constraints are unmet.
            (0..3).for_each(|_| world.compare(&mut seen));
            world.fill();
            world.check_contents();
            (0..3).for_each(|_| world.compare(&mut seen));
        }
        while !world.groups.victims().is_empty() {
            world.collect_one();
        }
        if world.designs.values().flat_map(|it| it.tables.values()).all(|table| !table.whole) {
            assert_eq!((world.groups.sets_after(None).count(), world.groups.bytes()), (0, 0));
        }
    }
    assert!(
        seen.cycles > 50 && seen.views > 30 && seen.answers > 3000 && seen.joined_rows > 1000,
        "{seen:?}"
    );
}

#[test]
fn a_view_serves_only_the_queries_that_it_covers() {
    let mut config = GroupConfig::default();
    config.fill.push("t0.a".into());
    let view = config.tables.entry("t0".into()).or_default();
    (view.columns, view.filter) = (Some(vec!["u".into()]), Some("b >= 2 and s is not null".into()));
    let mut world = World::with(StdRng::seed_from_u64(0), [config]);
    world.groups.want(world.named(1));
    world.fill();
    for (rest, is_covered) in [
        ("u from t0 where a = 1 and b >= 2 and s is not null", true),
        ("id, b from t0 where s = 'x' and 2 < b and a = 1", true),
        ("count(*) from t0 where a = 1 and b in (2, 3) and s is not null", true),
        ("n from t0 where a = 1 and b >= 2 and s is not null", false),
        ("u from t0 where a = 1 and b >= 2", false),
        ("u from t0 where a = 1 and b > 1 and s is not null", false),
        ("u from t0 where a = 1 and b in (1, 3) and s is not null", false),
        ("u from t0 where a = 1 and b < 3 and s is not null", false),
        ("u from t0 where a = 1 and (b >= 2 or u = 1) and s is not null", false),
    ] {
        assert_eq!(world.answer(&format!("select {rest}")).is_some(), is_covered, "{rest}");
    }
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let configs = [(); 2].map(|()| {
            loop {
                let config = random_group(&mut rng);
                if Design::new(&config).is_ok() {
                    break config;
                }
            }
        });
        Self::with(rng, configs)
    }

    fn with(mut rng: StdRng, configs: impl IntoIterator<Item = GroupConfig>) -> Self {
        let (origin, mut store, mut groups) =
            (Origin::new(&mut rng), Store::new(0), Groups::default());
        let designs =
            (0..).zip(configs).map(|(n, config)| (format!("g{n}"), Design::new(&config).unwrap()));
        let designs = Arc::new(Designs::from_iter(designs));
        groups.define(
            designs.clone(),
            &Layout(Dialect::Sqlite, |name: &TableName| Ok((origin::schema(name), 1))),
        );
        designs.keys().for_each(|name| assert_eq!(groups.problem(name), None));
        TABLES
            .iter()
            .for_each(|name| store.define(origin::schema(&TableName::new("public", name))));
        Self { rng, origin, store, groups, designs }
    }

    fn named(&self, value: i64) -> Named {
        let (group, design) = self.designs.iter().nth(value as usize / VALUES as usize).unwrap();
        Named { group: group.clone(), column: design.fills[0].clone(), key: key(value % VALUES) }
    }

    fn want(&mut self) {
        let value = self.rng.random_range(0..2 * VALUES);
        self.groups.want(self.named(value));
    }

    fn write(&mut self) {
        let (table, change) = self.origin.write(&mut self.rng);
        self.groups.apply(&table, &[change]);
    }

    fn collect_one(&mut self) {
        self.groups.victims().first().into_iter().for_each(|victim| self.groups.evict(*victim));
        self.groups.sweep();
        self.check_contents();
    }

    /// Does as a node's fill daemon, a value at a time.
    fn fill(&mut self) {
        self.groups
            .unsettled()
            .into_iter()
            .for_each(|value| _ = self.groups.settle(value).unwrap());
        for (group, value) in self.groups.incomplete().collect::<Vec<_>>() {
            let (mut staged, mut kept) = (Staged::new(), Vec::new());
            while let round = self.groups.next_round(value, &staged).unwrap()
                && !round.is_empty()
            {
                for set in round {
                    let rows = self.origin.set(
                        &self.groups.parts()[set.part].schema.name,
                        set.column,
                        &set.key,
                        "true",
                    );
                    staged.insert(set, rows);
                }
            }
            let design = self.designs.values().nth(group).unwrap();
            for step in self.groups.steps(group, staged) {
                self.groups.keep(&step);
                kept.extend(step.into_keys());
                // Sets that were held before may lack what a write has just linked them to.
                let held = self.held();
                for set in &kept {
                    let table = &self.groups.parts()[set.part].schema.name;
                    let below = self.below(design, &(table.clone(), set.column, set.key.clone()));
                    assert!(
                        below.is_subset(&held),
                        "after a step, {set:?} lacks some of {below:?}"
                    );
                }
            }
            assert!(self.groups.settle(value).unwrap());
        }
        self.groups.sweep();
    }

    fn held(&self) -> BTreeSet<Set> {
        let name = |(set, _): (SetId, _)| {
            (self.groups.parts()[set.part].schema.name.clone(), set.column, set.key)
        };
        self.groups.sets_after(None).map(name).collect()
    }

    /// The sets that one set's rows lead to, by the origin's own reading of the view's condition.
    fn below(&self, design: &Design, (table, column, value): &Set) -> BTreeSet<Set> {
        let rows = self.origin.set(
            table,
            *column,
            value,
            design.tables[table].filter.as_deref().unwrap_or("true"),
        );
        let mut sets = BTreeSet::new();
        for constraint in design.constraints.iter().filter(|it| it.from.table == *table) {
            let [from, to] = [&constraint.from, &constraint.to]
                .map(|end| origin::schema(&end.table).index_of(&end.column).unwrap());
            let values = rows.iter().filter_map(|row| row.value(from.into()).as_int());
            sets.extend(values.map(|value| (constraint.to.table.clone(), Some(to), key(value))));
        }
        sets
    }

    /// Exactly the sets that the values reach are held.
    fn check_contents(&self) {
        let mut all = BTreeSet::new();
        for (name, design) in self.designs.iter() {
            let values = self.groups.values().into_iter().filter(|value| value.group == *name);
            let root = |Named { column, key, .. }| {
                (
                    column.table.clone(),
                    origin::schema(&column.table).index_of(&column.column).ok(),
                    key,
                )
            };
            let wholes = design.tables.iter().filter(|(_, table)| table.whole);
            let mut queue: Vec<_> = values
                .map(root)
                .chain(wholes.map(|(it, _)| (it.clone(), None, Key::trusted(&[]))))
                .collect();
            let mut reached = BTreeSet::new();
            while let Some(set) = queue.pop() {
                if reached.insert(set.clone()) {
                    queue.extend(self.below(design, &set));
                }
            }
            all.extend(reached);
        }
        if !self.groups.has_unsettled() {
            assert_eq!(self.held(), all);
        }
    }

    fn answer(&self, sql: &str) -> Option<Vec<Row>> {
        let statement = Statement::read(sql).unwrap();
        let shape = Shape::new(&statement);
        let tables = shape.tables().unwrap_or_else(|| panic!("not parsed: {sql}"));
        let schemas =
            tables.iter().map(|(_, table)| origin::schema(&TableName::new("public", table)));
        let plan = Plan::new(&shape, schemas.collect(), Dialect::Sqlite).ok()?;
        let query = plan.bind(&statement.literals(), Arguments::Values(&Row::trusted(&[]))).ok()?;
        let memory = Memory { store: &self.store, groups: &self.groups, now: Time::default() };
        query.arrange(query.probe(memory).ok()?.rows.ok()?).ok()
    }

    fn compare(&mut self, seen: &mut Seen) {
        let design = self.designs.values().nth(self.rng.random_range(0..2)).unwrap();
        let sql = queries::random(&mut self.rng, design);
        let Some(rows) = self.answer(&sql) else { return };
        let [mut ours, mut right] = [rows, self.origin.query(&sql)]
            .map(|rows| rows.iter().map(origin::spell).collect::<Vec<_>>());
        if !sql.contains("order by") {
            ours.sort();
            right.sort();
        }
        assert_eq!(ours, right, "{sql}");
        seen.answers += 1;
        seen.joined_rows += if sql.contains("x1") { ours.len() } else { 0 };
    }
}

type Set = (TableName, Option<u16>, Key);

fn key(value: i64) -> Key {
    Key::trusted(Row::from_iter([Value::Int(value)]).bytes())
}

fn pick<T: Copy>(rng: &mut StdRng, choices: &[T]) -> T {
    *choices.choose(rng).unwrap()
}

fn random_group(rng: &mut StdRng) -> GroupConfig {
    let end = |rng: &mut StdRng| format!("{}.{}", pick(rng, &TABLES), pick(rng, &LINKS));
    let mut config = GroupConfig::default();
    config.fill.push((*end(rng)).into());
    for _ in 0..rng.random_range(1..4) {
        let (from, to) = (end(rng), end(rng));
        config.constraints.push(format!("{from} -> {to}"));
        config.constraints.extend(rng.random_ratio(1, 4).then(|| format!("{to} -> {from}")));
    }
    if rng.random_ratio(1, 2) {
        let table = config.tables.entry(pick(rng, &TABLES).to_owned()).or_default();
        table.whole = rng.random_ratio(1, 4);
        table.filter = rng.random_ratio(2, 3).then(|| pick(rng, &queries::VIEWS).to_owned());
        table.columns = rng.random_ratio(1, 3).then(|| vec![pick(rng, &["s", "id"]).to_owned()]);
    }
    config
}
