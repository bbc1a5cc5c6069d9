//! Compares the SQL port with PostgreSQL, byte for byte, on random schemas, settings, queries and
//! writes. A seed decides what is sent. Timing decides which queries are hits.

mod choices;
mod footprints;
mod joins;
mod queries;
mod tables;
mod types;

use std::fmt;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rowhouse_sql::wire::Frame;

use self::footprints::{Schema, Template};
use self::joins::Group;
use self::queries::Query;
use self::tables::Table;
use crate::Scene;

/// How many queries are put to one schema.
const ROUND_QUERIES: u64 = 1000;

/// How many queries are in use at once. Each is run about a dozen times before it is replaced.
const POOL: usize = 10;
const REPLACE_ONE_IN: u32 = 12;
/// A group needs no repetition.
const JOIN_REPLACE_ONE_IN: u32 = 4;

/// The same for a round that tries footprints, whose queries each have several results.
const FOOTPRINT_QUERIES: u64 = 4000;
const TEMPLATE_REPLACE_ONE_IN: u32 = 80;

const SETTINGS: &[&str] = &[
    "reset all",
    "reset all",
    "reset all",
    "set time zone 'UTC'",
    "set time zone 'Asia/Kolkata'",
    "set time zone 'America/New_York'",
    "set datestyle = 'German, DMY'",
    "set datestyle = 'ISO, DMY'",
    "set intervalstyle = iso_8601",
    "set extra_float_digits = 0",
    "set extra_float_digits = 3",
    "set bytea_output = escape",
    "set client_encoding = LATIN1",
    "set standard_conforming_strings = off",
    "set search_path = other, public",
    "select set_config('extra_float_digits', '-3', false)",
];

/// What a run came to. It has panicked if there was any difference.
#[derive(Debug, Default)]
pub struct Summary {
    pub queries: u64,
    /// Those that succeeded without PostgreSQL running them, by its own count.
    pub hits: u64,
    /// Those that both refused alike, or left suspended. Neither is a hit.
    pub unfinished: u64,
    /// Those whose answers had another of two equal numerics, where SQL allows either.
    pub respelled: u64,
    pub rows: u64,
    pub writes: u64,
    pub schemas: u64,
    /// How many of the queries, and of the hits, were of tables in a cache group.
    pub grouped: u64,
    pub grouped_hits: u64,
    /// The same for the rounds that try footprints.
    pub traced: u64,
    pub traced_hits: u64,
}

struct Run {
    rng: StdRng,
    scene: Scene,
    tables: Vec<Table>,
    summary: Summary,
    is_in_transaction: bool,
    /// The tables' cache group, in a round that has one.
    group: Option<Group>,
    /// What has defined the schema of a round that tries footprints.
    statements: Vec<String>,
}

pub async fn run(seed: u64, queries: u64) -> Summary {
    let setup = [types::SETUP, footprints::ROLES].concat();
    let (rng, mut scene) = (StdRng::seed_from_u64(seed), Scene::start(&setup).await);
    if scene.outside.text(
        "select count(*) from pg_collation where collprovider = 'i' and collname = 'und-x-icu'",
    ) == "0"
    {
        anstream::eprintln!(
            "warning: this PostgreSQL has no ICU, so no query will have one of its collations"
        );
        scene.writer.run(types::STAND_IN_COLLATIONS);
    } else {
        scene.writer.run(types::COLLATIONS);
    }
    let mut run = Run {
        rng,
        scene,
        tables: Vec::new(),
        summary: Summary::default(),
        is_in_transaction: false,
        group: None,
        statements: Vec::new(),
    };
    while run.summary.queries < queries {
        let left = queries - run.summary.queries;
        run.summary.schemas += 1;
        if run.summary.schemas.is_multiple_of(3) {
            run.footprint_round(FOOTPRINT_QUERIES.min(left));
        } else {
            run.make_tables().await;
            run.round(ROUND_QUERIES.min(left));
        }
    }
    run.summary
}

impl Run {
    fn round(&mut self, queries: u64) {
        self.scene.outside.run("select pg_stat_statements_reset()");
        let mut pool: Vec<_> = (0..POOL).map(|_| self.new_query()).collect();
        let (mut finished, mut other_reads) = (0, 0);
        for _ in 0..queries {
            let chosen = self.rng.random_range(0..POOL);
            if self.rng.random_ratio(
                1,
                if self.group.is_some() { JOIN_REPLACE_ONE_IN } else { REPLACE_ONE_IN },
            ) {
                pool[chosen] = self.new_query();
            }
            finished += u64::from(self.compare(&pool[chosen]));
            other_reads += self.disturb();
        }
        let hits = self.end_round(queries, finished, other_reads);
        if self.group.is_some() {
            self.summary.grouped += queries;
            self.summary.grouped_hits += hits;
        }
    }

    /// Returns the round's hits.
    fn end_round(&mut self, queries: u64, finished: u64, other_reads: u64) -> u64 {
        self.end_transaction();
        let Summary { queries: all, hits, unfinished, .. } = &mut self.summary;
        (*all, *unfinished) = (*all + queries, *unfinished + queries - finished);
        // PostgreSQL counts a suspended query too, so this can only be too low.
        let round_hits = (finished + other_reads).saturating_sub(self.scene.origin_reads());
        *hits += round_hits;
        round_hits
    }

    fn footprint_round(&mut self, queries: u64) {
        let schema = Schema::random(&mut self.rng);
        self.scene.both("discard all");
        self.scene.writer.run(&schema.statements.join(";"));
        let definitions = schema.statements.iter().filter(|it| !it.starts_with("insert")).cloned();
        (self.tables, self.group, self.statements) = (Vec::new(), None, definitions.collect());
        self.scene.reader.run("set role reader");
        self.scene.direct.run("set role judge");
        self.scene.both("set app.tenant = 1");
        self.scene.outside.run("select pg_stat_statements_reset()");
        let mut pool: Vec<_> =
            (0..POOL).map(|_| Template::random(&mut self.rng, &schema)).collect();
        let mut finished = 0;
        for _ in 0..queries {
            let chosen = self.rng.random_range(0..POOL);
            let query = pool[chosen].execution(&mut self.rng);
            let is_finished = self.compare(&query);
            finished += u64::from(is_finished);
            if !is_finished || self.rng.random_ratio(1, TEMPLATE_REPLACE_ONE_IN) {
                pool[chosen] = Template::random(&mut self.rng, &schema);
            }
            self.disturb_footprints();
        }
        self.summary.traced += queries;
        self.summary.traced_hits += self.end_round(queries, finished, 0);
    }

    fn disturb_footprints(&mut self) {
        let tenant = self.rng.random_range(1..3);
        match self.rng.random_range(0..1000) {
            // A truncation would wait for the readers' transactions.
            choice @ 0..40 => {
                let write = Schema::write(&mut self.rng);
                if write.contains("truncate") {
                    self.end_transaction();
                }
                self.write(&write, choice < 8);
            }
            40..100 if self.is_in_transaction => self.end_transaction(),
            40..42 => drop(self.scene.both(&format!("set app.tenant = {tenant}"))),
            42..48 => {
                let by_call = format!(
                    "select pg_catalog.set_config('app.tenant', '{tenant}', {})",
                    self.rng.random::<bool>()
                );
                self.scene.both("begin");
                self.scene.both(&pick(
                    &mut self.rng,
                    &[by_call, format!("set local app.tenant = {tenant}")],
                ));
                self.is_in_transaction = true;
            }
            48 => drop(self.scene.both(pick(
                &mut self.rng,
                &["set time zone 'UTC'", "set time zone 'Asia/Kolkata'"],
            ))),
            _ => {}
        }
    }

    fn write(&mut self, sql: &str, is_outside: bool) {
        if is_outside {
            self.scene.outside.text(sql);
            // An acknowledgement covers every commit before it.
            self.scene.writer.run("do $$ begin end $$");
        } else {
            self.scene.writer.text(sql);
        }
        self.summary.writes += 1;
    }

    /// The names come again in each round, and a second schema has tables of the same names.
    /// Every other such round has a cache group.
    async fn make_tables(&mut self) {
        self.statements.clear();
        self.scene.both("discard all");
        self.scene.writer.run(
            "drop table if exists t0, t1, t2; drop schema if exists other cascade; create schema other",
        );
        let link = (self.summary.schemas % 3 == 2).then(|| pick(&mut self.rng, &types::LINK_TYPES));
        let names = &["t0", "t1", "t2"][..if link.is_some() { 3 } else { 2 }];
        self.tables = names
            .iter()
            .map(|name| Table::random(&mut self.rng, (*name).to_owned(), link))
            .collect();
        self.group = link.map(|_| Group::random(&mut self.rng));
        for table in &self.tables {
            self.scene.outside.run(&table.create());
            for _ in 0..40 {
                self.scene.outside.text(&table.insert(&mut self.rng));
            }
        }
        self.scene.writer.run("create table other.t0 (like t0 including all); insert into other.t0 select * from t0 limit 5");
        let groups =
            self.group.iter().map(|group| ("g".to_owned(), group.config.clone())).collect();
        self.scene.cluster.configure(|config| config.groups = groups).await;
    }

    /// Most that PostgreSQL refuses outright are not used, since they would show little.
    fn new_query(&mut self) -> Query {
        loop {
            let number = self.rng.random();
            let query = Query::random(
                &mut self.rng,
                &mut self.scene.outside,
                &self.tables,
                self.group.as_ref(),
                number,
            );
            let trial = self.scene.outside.ask(
                &[&query.preparation[..], &query.frames, &[Frame::query("deallocate all")]]
                    .concat(),
            );
            if trial.iter().all(|reply| reply.tag() != b'E') || self.rng.random_ratio(1, 10) {
                self.scene.same(&query.preparation);
                return query;
            }
        }
    }

    /// Says whether the query ran to its end.
    fn compare(&mut self, query: &Query) -> bool {
        let [mut got, mut right] =
            [&mut self.scene.reader, &mut self.scene.direct].map(|wire| wire.ask(&query.frames));
        let has_failed = right.iter().any(|reply| reply.tag() == b'E');
        for replies in [&mut got, &mut right].into_iter().filter(|_| !query.is_ordered) {
            let rows = replies.chunk_by_mut(|a, b| a.tag() == b'D' && b.tag() == b'D');
            rows.for_each(|rows| rows.sort_by(|a, b| a.bytes().cmp(b.bytes())));
        }
        let messages = [&query.preparation[..], &query.frames].concat();
        if got != right && choices::are_alike(&messages, &got, &right, query.is_ordered) {
            self.summary.respelled += 1;
        } else if got != right {
            let tables: Vec<_> =
                self.tables.iter().map(Table::create).chain(self.statements.clone()).collect();
            self.end_transaction();
            let settings = self
                .scene
                .direct
                .text("select name, setting from pg_settings where source = 'session'");
            panic!(
                "{tables:#?}\n{:?}\n{settings}\n{:?}\n{:?}\nRowhouse: {got:#?}\nPostgreSQL: {right:#?}",
                self.group.as_ref().map(|group| &group.config),
                query.preparation,
                query.frames
            );
        }
        self.summary.rows += got.iter().filter(|reply| reply.tag() == b'D').count() as u64;
        if has_failed && self.rng.random() {
            self.end_transaction();
        }
        !has_failed && got.iter().any(|reply| reply.tag() == b'C')
    }

    /// Now and then changes something. Returns how many queries the reader ran for that.
    fn disturb(&mut self) -> u64 {
        let table = self.rng.random_range(0..self.tables.len());
        match self.rng.random_range(0..1000) {
            choice @ 0..13 => {
                let write = self.tables[table].write(&mut self.rng);
                self.write(&write, choice >= 10);
            }
            13..17 => {
                let setting = pick(&mut self.rng, SETTINGS);
                return u64::from(
                    !self.scene.both(setting).starts_with('!') && setting.starts_with("select"),
                );
            }
            17..27 if self.is_in_transaction => self.end_transaction(),
            17..20 => {
                self.scene.both(pick(
                    &mut self.rng,
                    &["begin", "begin", "begin", "begin; set local time zone 'Asia/Tokyo'"],
                ));
                self.is_in_transaction = true;
            }
            27 => {
                self.end_transaction();
                self.scene.writer.text(&self.tables[table].alter(&mut self.rng));
            }
            _ => {}
        }
        0
    }

    fn end_transaction(&mut self) {
        if std::mem::take(&mut self.is_in_transaction) {
            self.scene.both(pick(&mut self.rng, &["commit", "rollback"]));
        }
    }
}

fn pick<T: Clone>(rng: &mut StdRng, choices: &[T]) -> T {
    choices.choose(rng).unwrap().clone()
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            queries,
            hits,
            unfinished,
            respelled,
            rows,
            writes,
            schemas,
            grouped,
            grouped_hits,
            traced,
            traced_hits,
        } = self;
        write!(
            f,
            "{queries} queries with no difference: {hits} hits, {unfinished} errors or suspended, \
             {respelled} with another of two equal numerics; \
             {rows} rows, {writes} writes, {schemas} schemas; {grouped} queries of groups, {grouped_hits} hits; \
             {traced} queries of footprints, {traced_hits} hits"
        )
    }
}
