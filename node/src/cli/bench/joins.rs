//! A skewed mix of varied joins and writes through the SQL port, with and without a cache group.

use anyhow::Result;
use futures_util::future::try_join_all;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rowhouse_cli::films;
use rowhouse_cli::local::{self, LocalCluster};
use rowhouse_client::Config;
use serde::Serialize;
use tokio::time::Instant;

use super::database::Database;

const CALLERS: u64 = 6;
/// How many statements there are for each director.
const STATEMENTS_PER_DIRECTOR: u32 = 40;
const WRITE_ONE_IN: u32 = 20;

/// `$d` is a director, and `$y` a year.
const JOINS: [&str; 8] = [
    "select title, year from director d join film f on f.director = d.id where d.id = $d and year > $y",
    "select g.name, count(*), sum(gross) from film f join genre g on g.id = f.genre where director = $d group by 1",
    "select a.name, sum(fee) from film f, casting c, actor a where f.director = $d and c.film = f.id and a.id = c.actor group by a.id order by 2 desc, a.id limit 5",
    "select d.name, p.town from director d left join place p on p.zip = d.home where d.id = $d",
    "select o.name, count(f.id) from director d join director o using (home) left join film f on f.director = o.id and f.year < $y where d.id = $d group by o.id",
    "select distinct a.born from film f join casting c on c.film = f.id join actor a on a.id = c.actor where director = $d and year >= $y order by 1",
    "select f.title, avg(fee), max(fee) from film f join casting c on c.film = f.id where director = $d group by f.id having min(fee) > 150",
    "select min(minutes), max(minutes) from director d join film f on f.director = d.id join genre g on g.id = f.genre where d.id = $d and g.name <> 'Horror'",
];
/// `$f` is one of the director's films, and `$a` any actor. The last two change what a director
/// reaches.
const WRITES: [&str; 4] = [
    "update film set gross = gross + 1 where id = $f",
    "update casting set fee = fee + 1 where film = $f",
    "insert into casting values ($f, $a, 500) on conflict do nothing",
    "update film set director = $a / 4 + 1 where id = $f",
];

/// One run of the mix, from cold.
#[derive(Serialize)]
pub struct Run {
    pub with: &'static str,
    pub statements: u32,
    /// The queries that were passed on, and the loads.
    pub origin_reads: f64,
    pub per_second: f64,
}

pub async fn measure(
    database: &Database,
    cluster: &LocalCluster,
    directors: u32,
) -> Result<Vec<Run>> {
    let client = local::client().connect(&cluster.addresses()[0]).await?;
    // Every query that the port passes on counts, and so does every load.
    let origin_reads = || -> Result<f64> {
        Ok(cluster.total(r#"rowhouse_reads_total{port="sql",source="origin"}"#)?
            + cluster.total("rowhouse_loads_total")?)
    };
    let mut runs = Vec::new();
    for (with, config) in
        [("results alone", Config::default()), ("a cache group", Config::parse(films::GROUP)?)]
    {
        database
            .run(&format!("drop table if exists {}; {}", films::NAMES, films::tables(directors)))
            .await?;

        for table in films::NAMES.split(", ") {
            client.table(table)?.invalidate_all().await?;
        }
        client.apply(&config).await?;
        let (before, started, statements) =
            (origin_reads()?, Instant::now(), STATEMENTS_PER_DIRECTOR * directors);
        let ports = cluster.sql_ports().into_iter().cycle();
        let caller =
            |(seed, port)| call(database, port, seed, directors, statements / CALLERS as u32);
        try_join_all((0..CALLERS).zip(ports).map(caller)).await?;
        let per_second = f64::from(statements) / started.elapsed().as_secs_f64();
        runs.push(Run { with, statements, origin_reads: origin_reads()? - before, per_second });
    }
    Ok(runs)
}

async fn call(
    database: &Database,
    port: u16,
    seed: u64,
    directors: u32,
    statements: u32,
) -> Result<()> {
    let client = database.through(port).await?;
    let mut rng = SmallRng::seed_from_u64(seed);
    let zipf = WeightedIndex::new((1..=directors).map(|rank| f64::from(rank).powf(-0.99)))?;
    for _ in 0..statements {
        let director = zipf.sample(&mut rng) as u32 + 1;
        let choices: &[&str] = if rng.random_ratio(1, WRITE_ONE_IN) { &WRITES } else { &JOINS };
        let mut sql = choices[rng.random_range(0..choices.len())].to_owned();
        for (name, value) in [
            ("$d", director),
            ("$y", 1960 + 10 * rng.random_range(0..6)),
            ("$f", director - 1 + directors * rng.random_range(1..6)),
            ("$a", rng.random_range(1..4 * directors)),
        ] {
            sql = sql.replace(name, &value.to_string());
        }
        client.simple_query(&sql).await?;
    }
    Ok(())
}
