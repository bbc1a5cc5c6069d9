//! Runs the golden scripts in `scripts/`. `UPDATE_GOLDENFILES=1` records their output anew.
//!
//! Each script has a PostgreSQL of its own, with the tables in [`LEAGUE`]. That gives the trees, the
//! loads and the changes. Whenever a result outlives a write, its query is run again to check it.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use rowhouse_footprint::{
    Effort, Evidence, Execution, Kept, Reading, Refusal, Results, Times, Traced, Tree, body_query,
};
use rowhouse_origin::{Address, ChangeStream, Claim, Coverage, Followed, Origin, Wire};
use rowhouse_scratch::Postgres;
use rowhouse_sql::wire::Bind;
use rowhouse_sql::{Sample, Shape, Statement, scalar};
use rowhouse_types::clock::Time;
use rowhouse_types::objects::ObjectIds;
use rowhouse_types::selection::Scalar;
use rowhouse_types::{ClusterId, ValueRef};
use tokio_postgres::types::Type;
use tokio_postgres::{AsyncMessage, Client, NoTls, SimpleQueryMessage};

/// Team 1 has players 1 to 10, team 2 has 11 to 20, and so on. Each score equals the player's id.
const LEAGUE: &str = "
    create table team (id int primary key, name text, open bool not null default true);
    create table player (id int primary key, team_id int, name text, score int, starts timestamptz);
    insert into team select n, 'team ' || n from generate_series(1, 50) n;
    insert into player select n, (n + 9) / 10, 'player ' || n, n from generate_series(1, 500) n;
    create role scout; grant select on team, player to scout;
    analyze";

/// The value of every custom setting, and the time at which a script starts.
const SETTING: &str = "1";
const START: &str = "2090-01-01 00:00:10+00";

#[derive(goldenscript::Command)]
enum Command {
    /// Runs statements in the session that asks for trees.
    Sql(String),
    /// Shows a query's footprint, and keeps its result.
    Query(String),
    /// Commits a write, says what has become of the result, and keeps it again.
    Write(String),
    /// Has a write committed just after the next load has read its rows.
    DuringLoad(String),
    /// Says whether the result is served when `now()` is this time.
    At(String),
}

struct Script {
    runtime: tokio::runtime::Runtime,
    league: League,
}

struct League {
    _postgres: Postgres,
    reader: Client,
    writer: Client,
    trees: mpsc::Receiver<String>,
    origin: Arc<dyn Origin>,
    wire: Arc<dyn Wire>,
    stream: Box<dyn ChangeStream>,
    tables: Followed,
    results: Results<Vec<String>>,
    racing_write: Option<String>,
    /// The last query.
    query: (String, Sample, Reading),
}

impl goldenscript::Runner for Script {
    type Command = Command;

    fn run(
        &mut self,
        command: &Command,
        _: &goldenscript::Context,
    ) -> Result<String, Box<dyn Error>> {
        let league = &mut self.league;
        self.runtime.block_on(async {
            Ok(match command {
                Command::Sql(sql) => {
                    league.reader.batch_execute(sql).await.map(|()| String::new())?
                }
                Command::Query(text) => match league.read(text).await {
                    Ok(()) => league.keep().await.0 + "\n",
                    Err(refusal) => format!("passed on: {refusal}\n"),
                },
                Command::Write(sql) => format!("{}: {sql}\n", league.write(sql).await),
                Command::DuringLoad(sql) => {
                    league.racing_write.replace(sql.clone()).unwrap_or_default()
                }
                Command::At(time) => {
                    format!("{} at {time}\n", league.kept(time).map_or("not served", |_| "served"))
                }
            })
        })
    }
}

impl League {
    async fn start() -> Self {
        let postgres = Postgres::start();
        let (reader, mut connection) =
            tokio_postgres::connect(&postgres.url(), NoTls).await.unwrap();
        let (sender, trees) = mpsc::channel();
        tokio::spawn(async move {
            while let Some(Ok(message)) =
                std::future::poll_fn(|it| connection.poll_message(it)).await
            {
                if let AsyncMessage::Notice(notice) = message {
                    _ = sender.send(notice.detail().unwrap_or_default().to_owned());
                }
            }
        });
        reader.batch_execute(&format!("{LEAGUE}; set app.tenant = {SETTING}")).await.unwrap();
        let origin = Address::parse(&postgres.url()).unwrap().open(false).unwrap();
        let claim =
            Claim { cluster: ClusterId(1), max_staleness: Duration::from_secs(2), revision: 0 };
        origin.claim(claim, false).await.unwrap();
        let stream = origin.stream(claim.cluster, None).await.unwrap().stream;
        let (writer, wire) = (postgres.connect().await, origin.clone().wire().unwrap());
        let (results, (tables, racing_write, query)) = (Results::new(0, 0), Default::default());
        Self {
            _postgres: postgres,
            reader,
            writer,
            trees,
            origin,
            wire,
            stream,
            tables,
            results,
            racing_write,
            query,
        }
    }

    async fn tree(
        &self,
        text: &str,
        types: &[u32],
        search_path: Option<&str>,
    ) -> Result<Tree, Refusal> {
        let types: Vec<_> = types.iter().map_while(|oid| Type::from_oid(*oid)).collect();
        self.reader.batch_execute("begin").await.unwrap();
        self.reader.execute(Sample::PREPARATION, &[&search_path]).await.unwrap();
        let parsed = self.reader.prepare_typed(text, &types).await;
        let tree = self.trees.try_iter().last();
        self.reader.batch_execute("rollback").await.unwrap();
        parsed.map_err(|_| "PostgreSQL does not take it")?;
        Tree::read(&tree.unwrap())
    }

    async fn read(&mut self, text: &str) -> Result<(), Refusal> {
        let statement = Statement::read(text).unwrap();
        let literals = statement.literals();
        let literals = literals.values();
        let sample = Shape::new(&statement).template.sample(&literals, &[]);
        let (tree, mut bodies) = (self.tree(&sample.text, &[], None).await?, BTreeMap::new());
        let objects = loop {
            let (mut ids, trees) =
                (ObjectIds::default(), || [&tree].into_iter().chain(bodies.values()));
            trees().for_each(|tree| tree.name_objects(&mut ids));
            let objects = self.wire.look_up(&ids).await.unwrap();
            trees().try_for_each(|tree| tree.check(&objects))?;
            let new = objects
                .functions
                .iter()
                .find(|(oid, it)| it.body.is_some() && !bodies.contains_key(*oid));
            let Some((oid, function)) = new else { break objects };
            let body = function.body.as_ref().unwrap();
            let types: Vec<_> = body.arguments.iter().map(|(oid, _)| *oid).collect();
            let path = body.search_path.as_deref();
            bodies.insert(*oid, self.tree(&body_query(&function.name, body), &types, path).await?);
        };
        for table in objects.tables.values() {
            self.tables.insert(table.name.clone(), self.origin.adopt(&table.name).await.unwrap());
        }
        self.stream.read(&self.tables, Coverage::All).await.unwrap();
        let schemas: Vec<_> = self.tables.values().map(|it| it.schema.clone()).collect();
        let (objects, schemas, literals) = (&objects, &schemas[..], &literals[..]);
        let reading = Reading::new(&Evidence {
            sample: &sample,
            literals,
            tree: &tree,
            bodies: &bodies,
            objects,
            schemas,
        })?;
        (self.query, self.results) = ((text.to_owned(), sample, reading), Results::new(1 << 30, 0));
        Ok(())
    }

    /// Returns the footprint, and how many loads it took.
    async fn keep(&mut self) -> (String, usize) {
        let (times, mut count) = (self.times(START), 0);
        let footprint = execute(&self.query, |execution| self.query.2.bind(execution, &times));
        let ticket = loop {
            match self.results.trace(&key(&times), &footprint, Effort::Full, Time::now()) {
                Traced::Armed(ticket) => break ticket,
                Traced::Wants(loads) => {
                    assert!(!loads.is_empty(), "the result cannot be kept");
                    for (id, load) in loads {
                        let rows = self.wire.load_selections(&load).await.unwrap();
                        if let Some(sql) = self.racing_write.take() {
                            self.writer.batch_execute(&sql).await.unwrap();
                            follow(&mut *self.stream, &self.tables, &mut self.results).await;
                        }
                        self.results.finish_load(id, Some(&rows), Time::now());
                        count += 1;
                    }
                }
            }
        };
        let kept = Kept {
            answer: self.answer().await,
            bytes: 0,
            cost: Duration::ZERO,
            request: 0,
            expires: None,
        };
        self.results.keep(ticket, &times, kept);
        (footprint.to_string(), count)
    }

    async fn write(&mut self, sql: &str) -> String {
        let before = self.kept(START).expect("a result is kept");
        self.writer.batch_execute(sql).await.unwrap();
        follow(&mut *self.stream, &self.tables, &mut self.results).await;
        let has_changed = self.answer().await != before;
        if self.kept(START).is_some() {
            assert!(!has_changed, "a stale result has outlived: {sql}");
            return "kept".to_owned();
        }
        let needlessly = if has_changed { "" } else { " needlessly" };
        format!("DROPPED{needlessly}, {} to load", self.keep().await.1)
    }

    fn kept(&self, time: &str) -> Option<Vec<String>> {
        let times = self.times(time);
        self.results.get(&key(&times), &times, Time::now()).map(|kept| kept.answer.clone())
    }

    fn times(&self, time: &str) -> Times {
        let now = scalar::micros(Scalar::TimestampTz, ValueRef::Text(time)).unwrap();
        execute(&self.query, |execution| self.query.2.times(execution, Some([now; 2]), false))
            .unwrap()
    }

    async fn answer(&self) -> Vec<String> {
        let text = |message: SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => {
                Some(format!("{:?}", Vec::from_iter((0..row.len()).map(|it| row.get(it)))))
            }
            _ => None,
        };
        let query = self.query.0.replace("now()", &format!("timestamptz '{START}'"));
        let mut rows: Vec<_> =
            self.reader.simple_query(&query).await.unwrap().into_iter().filter_map(text).collect();
        rows.sort();
        rows
    }
}

async fn follow(
    stream: &mut dyn ChangeStream,
    tables: &Followed,
    results: &mut Results<Vec<String>>,
) {
    for commit in stream.read(tables, Coverage::All).await.unwrap().changes {
        results.apply(&commit.table, &commit.changes, Time::now());
    }
}

fn execute<T>(
    (text, sample, reading): &(String, Sample, Reading),
    run: impl FnOnce(&Execution<'_>) -> T,
) -> T {
    let (literals, bind) = (Statement::read(text).unwrap().literals(), &Bind::default());
    let (literals, settings) =
        (&literals.values(), &vec![Some(SETTING.to_owned()); reading.settings().len()]);
    run(&Execution { slots: &sample.slots, literals, bind, settings, is_utc: true, is_utf8: true })
}

fn key(times: &Times) -> Vec<u8> {
    times.windows().flat_map(i64::to_be_bytes).collect()
}

test_each_file::test_each_path! { in "crates/footprint/tests/scripts" as scripts => run }

fn run(script: &std::path::Path) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let league = runtime.block_on(League::start());
    goldenscript::run(&mut Script { runtime, league }, script).unwrap();
}
