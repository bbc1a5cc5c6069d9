//! `rowhouse demo`: three real nodes on a scratch SQLite file. Every time is measured, and every
//! claim is checked as it is made.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rowhouse_client::{Client, Config, Record, Source, Table};
use tokio::time::{Instant, sleep};

use super::films;
use super::local::{self, LocalCluster};
use super::output::source_name;

const BOOKS: u32 = 1000;
const BOOK: u32 = 42;

pub async fn run() -> Result<()> {
    let folder = tempfile::Builder::new().prefix("rowhouse-demo-").tempdir()?;
    super::interruptible(show(folder.path())).await?;
    folder.close()?;
    say("\nThe nodes and their files are gone. To run a node of your own: rowhouse node --help")
}

async fn show(folder: &Path) -> Result<()> {
    let file = folder.join("shop.db");
    let database = fill(&file)?;
    let started = Instant::now();
    let mut cluster = LocalCluster::start(folder, &format!("sqlite:{}", file.display())).await?;
    let addresses = cluster.addresses();
    say(&format!(
        "Three nodes are up in front of a SQLite file of books and films, after {}:",
        time(started.elapsed())
    ))?;
    say(&format!("  {}", addresses.join("  ")))?;

    let client_a = local::client().connect(&addresses[0]).await?;
    let (a, b) =
        (client_a.table("book")?, local::client().connect(&addresses[2]).await?.table("book")?);
    a.get(1).await?;

    say("\n1. A miss goes to the database. After that, the row is in memory.")?;
    read("A", &a, 10).await?;
    sleep(Duration::from_millis(100)).await;
    read("B", &b, 10).await?;
    read("B", &b, 10).await?;

    say("\n2. Once a write is acknowledged, no cache anywhere has the old row.")?;
    write(&a, 9).await?;
    read("B", &b, 9).await?;

    say("\n3. A change made straight in the database reaches the caches too.")?;
    database.execute("update book set stock = 500 where id = ?1", [BOOK])?;
    let started = Instant::now();
    while stock(&b).await?.0 != 500 {
        ensure!(started.elapsed() < Duration::from_secs(3), "the change never showed");
        sleep(Duration::from_micros(200)).await;
    }
    step("SQL sets the stock to 500; B sees it after", started.elapsed())?;
    read("B", &b, 500).await?;

    show_group(&client_a, &database).await?;

    let status = client_a.status().await?;
    let leader = status
        .tables
        .iter()
        .find(|table| table.name == a.name())
        .and_then(|table| table.leader.clone());
    let leader = leader.context("the table's log has no leader")?;
    say(&format!("\n5. kill -9 of {leader}, the table's leader. A write waits out its lease."))?;
    cluster.kill(&leader);
    write(&a, 499).await?;
    read("B", &b, 499).await?;
    write(&a, 498).await?;
    read("B", &b, 498).await
}

async fn show_group(client: &Client, database: &rusqlite::Connection) -> Result<()> {
    say(
        "\n4. With a cache group, one look at a director lets memory answer joins never asked before.",
    )?;
    client.apply(&Config::parse(films::GROUP)?).await?;
    let ask = async |what: &str, sql: &str| {
        let started = Instant::now();
        let answer = client.query_sourced(sql, &[]).await?;
        let (took, (found,)) =
            (started.elapsed(), answer.value.first().context("no row")?.decode::<(i64,)>()?);
        ensure!(
            found == database.query_row(sql, [], |row| row.get::<_, i64>(0))?,
            "{sql} gave {found}"
        );
        step(&format!("{what}: {found}, from {}", source_name(answer.source)), took)
    };
    ask("the home of director 7", "select home from director where id = 7").await?;
    let started = Instant::now();
    while client.groups().await?.iter().any(|group| group.values == 0 || group.filling > 0) {
        ensure!(started.elapsed() < Duration::from_secs(5), "the group was never filled");
        sleep(Duration::from_millis(5)).await;
    }
    ask("their minutes of drama", "select sum(minutes) from film join genre on genre.id = film.genre where director = 7 and name = 'Drama'").await?;
    ask("the actors they have cast", "select count(distinct actor) from film join casting on casting.film = film.id where director = 7").await?;
    ask("films from their town", "select count(*) from director d join director other using (home) join film on film.director = other.id where d.id = 7").await
}

fn fill(file: &Path) -> Result<rusqlite::Connection> {
    let database = rusqlite::Connection::open(file)?;
    database.execute_batch(&format!(
        "pragma journal_mode = wal;
         create table book (id integer primary key, title text not null, stock integer not null);
         with recursive ids(id) as (select 1 union all select id + 1 from ids where id < {BOOKS})
         insert into book select id, 'Volume ' || id, 10 from ids;"
    ))?;
    database.execute_batch(&films::tables(200))?;
    Ok(database)
}

async fn stock(books: &Table) -> Result<(i64, Source)> {
    let answer = books.get_sourced(BOOK).await?;
    let stock = answer.value.as_ref().and_then(|row| row.get("stock")?.as_int());
    Ok((stock.context("the book is missing")?, answer.source))
}

async fn read(client: &str, books: &Table, expected: i64) -> Result<()> {
    let started = Instant::now();
    let (stock, source) = stock(books).await?;
    let took = started.elapsed();
    ensure!(stock == expected, "client {client} read a stock of {stock}, not {expected}");
    step(&format!("client {client} reads stock = {stock} from {}", source_name(source)), took)
}

async fn write(books: &Table, stock: i64) -> Result<()> {
    let started = Instant::now();
    books.update(Record::new().set("id", BOOK).set("stock", stock)).await?;
    step(&format!("client A writes stock = {stock}"), started.elapsed())
}

fn step(what: &str, took: Duration) -> Result<()> {
    say(&format!("   {what:<50}{:>10}", time(took)))
}

fn time(duration: Duration) -> String {
    format!("{duration:.1?}")
}

fn say(line: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "{line}")?)
}
