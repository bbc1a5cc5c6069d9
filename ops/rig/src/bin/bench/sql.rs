//! pgbench on Chinook, through each proxy and straight to PostgreSQL.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rowhouse_client::Config;
use rowhouse_rig::{Cluster, Database, text};

use crate::peers::Peer;
use crate::report::{Report, Rounds, Sample};
use crate::wire_limit::WireLimit;
use crate::{Arguments, durable_postgres};

const BY_KEY: &str = "select * from track where track_id = :id";
const ARTIST: &str = "select g.name, count(*), sum(t.milliseconds) from artist a \
    join album using (artist_id) join track t using (album_id) join genre g using (genre_id) \
    where a.artist_id = :id";
const CUSTOMER: &str = "select g.name, count(*), sum(l.unit_price * l.quantity) from invoice i \
    join invoice_line l using (invoice_id) join track t using (track_id) \
    join genre g using (genre_id) where i.customer_id = :id group by g.name";
const PASSED_ON: &str = "select name, random() from track where track_id = :id";

const GROUP: &str = r#"
    [groups.artists]
    fill = ["artist.artist_id"]
    constraints = ["artist.artist_id -> album.artist_id", "album.album_id -> track.album_id"]
    tables.genre.whole = true"#;

const CLIENTS: u8 = 16;

/// How pgbench sends its statements.
#[derive(Clone, Copy)]
pub enum Protocol {
    Prepared,
    /// As simple queries, with their values as literals.
    Simple,
}

/// A statement, in which `:id` is a key from 1 to `keys`, and `:any` is a number that seldom repeats.
struct Work<'a> {
    name: &'a str,
    keys: u32,
    statement: &'a str,
    protocol: Protocol,
    floors: &'a [(&'a str, f64)],
}

/// Those of Chinook's tables that are read, with as many rows.
const STAND_IN: &str = "
    create table artist (artist_id int primary key, name text);
    create table genre (genre_id int primary key, name text);
    create table album (album_id int primary key, title text, artist_id int references artist);
    create table track (track_id int primary key, name text, album_id int references album,
      genre_id int references genre, composer text, milliseconds int, bytes int, unit_price numeric);
    create table invoice (invoice_id int primary key, customer_id int);
    create table invoice_line (invoice_line_id int primary key, invoice_id int references invoice,
      track_id int references track, unit_price numeric, quantity int);
    create index on invoice (customer_id);
    create index on invoice_line (invoice_id);
    create index on album (artist_id);
    create index on track (album_id);
    insert into artist select n, 'artist ' || n from generate_series(1, 275) n;
    insert into genre select n, 'genre ' || n from generate_series(1, 25) n;
    insert into album select n, 'album ' || n, 1 + n % 275 from generate_series(1, 347) n;
    insert into track select n, 'track ' || n, 1 + n % 347, 1 + n % 347 % 25, md5(n::text), n, n, 0.99
      from generate_series(1, 3503) n;
    insert into invoice select n, 1 + n % 59 from generate_series(1, 412) n;
    insert into invoice_line select n, 1 + n % 412, n, 0.99, 1 from generate_series(1, 2240) n";

pub async fn statements(run: &Arguments, report: &mut Report) {
    let cluster = Cluster::start(chinook(run.chinook.as_deref()).await, 3, "").await;
    let direct = chinook(run.chinook.as_deref()).await;
    let origin = direct.server().port();
    let (pgbouncer, pgpool) = (Peer::pgbouncer(origin).await, Peer::pgpool(origin).await);
    let sides = [
        ("Rowhouse", cluster.nodes[1].sql_port()),
        ("PostgreSQL", origin),
        ("PgBouncer", pgbouncer.port),
        ("Pgpool-II", pgpool.port),
    ];
    let artist = format!("{ARTIST} group by g.name");
    let work = |name, keys, statement, floors| Work {
        name,
        keys,
        statement,
        protocol: Protocol::Prepared,
        floors,
    };
    for work in [
        work("SQL read by key", 3503, BY_KEY, &[("PostgreSQL", 2.6)]),
        Work {
            protocol: Protocol::Simple,
            ..work("SQL read by key, with literals", 3503, BY_KEY, &[("PostgreSQL", 4.0)])
        },
        work("Kept result of a join: an artist's genres", 275, &artist, &[]),
        work("Kept result of a join: a customer's genres", 59, CUSTOMER, &[]),
        work("SQL passed on", 3503, PASSED_ON, &[("PgBouncer", 1.0)]),
    ] {
        measure(run, report, &work, &sides).await;
    }

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, GROUP).unwrap();
    cluster.client().await.apply(&Config::read(file.path()).unwrap()).await.unwrap();
    let statement = format!("{ARTIST} and t.bytes <> :any group by g.name");
    let work = work("Join from a cache group, never repeated", 275, &statement, &[]);
    let kept = || cluster.nodes[1].metric("rowhouse_result_hits_total");
    let before = kept();
    measure(run, report, &work, &sides[..3]).await;
    assert!(kept() - before < 100.0, "kept results have answered, and not the cache group");
}

/// Compares the sides, of which the second is PostgreSQL, and the wire's limit.
async fn measure(
    run: &Arguments,
    report: &mut Report,
    work: &Work<'_>,
    sides: &[(&'static str, u16)],
) {
    let Work { name, keys, statement, protocol, floors } = *work;
    let sample = statement.replace(":id", "1").replace(":any", "0");
    let limit = WireLimit::start(sides[1].1, &sample).await;
    let sides = [sides, &[("The wire's limit", limit.port)]].concat();
    let any = if statement.contains(":any") { "\\set any random(-2000000000, -1)\n" } else { "" };
    let (script, mut rounds) =
        (format!("\\set id random(1, {keys})\n{any}{statement};\n"), Rounds::default());
    // Rounds are twice as long here, since each starts 16 sessions and prepares in them.
    for round in 0..=run.rounds {
        for (side, port) in run.sides(&sides) {
            match pgbench(*port, &[(&script, 1)], protocol, CLIENTS, 2 * u16::from(run.seconds)) {
                // The first round warms the caches.
                Ok(sample) if round > 0 => rounds.add(side, sample),
                Err(cause) if *side != "Pgpool-II" => panic!("{name} failed on {side}: {cause}"),
                Err(cause) if round == 0 => {
                    report.append(format!("{name} failed on {side}: {cause}"))
                }
                _ => {}
            }
        }
    }
    report.rates(name, rounds, floors);
}

pub async fn chinook(folder: Option<&Path>) -> Database {
    let db = durable_postgres().await;
    if let Some(folder) = folder {
        let mut psql = Command::new("psql");
        psql.args([&db.url(), "-qX", "-vON_ERROR_STOP=1", "-fschema.sql"]).current_dir(folder);
        for table in
            "artist album genre media_type track employee customer invoice invoice_line".split(' ')
        {
            psql.arg(format!("-c\\copy {table} from {table}.csv csv header"));
        }
        let is_loaded = psql.status().is_ok_and(|status| status.success());
        assert!(is_loaded, "cannot load Chinook from {}; see --help", folder.display());
    } else {
        db.run(STAND_IN).await;
    }
    db.run("vacuum analyze").await;
    db
}

/// Runs a mix of scripts, each as often as its weight says.
pub fn pgbench(
    port: u16,
    scripts: &[(&str, usize)],
    protocol: Protocol,
    clients: u8,
    seconds: u16,
) -> Result<Sample, String> {
    let folder = tempfile::tempdir().unwrap();
    let mode = match protocol {
        Protocol::Prepared => "prepared",
        Protocol::Simple => "simple",
    };
    let mut arguments = format!(
        "postgres -h 127.0.0.1 -p {port} -U postgres -n -M {mode} -c {clients} -T {seconds} \
         --log --log-prefix log --sampling-rate 0.1"
    );
    for (number, (script, weight)) in scripts.iter().enumerate() {
        std::fs::write(folder.path().join(format!("{number}.sql")), script).unwrap();
        arguments += &format!(" -f {number}.sql@{weight}");
    }
    let mut command = Command::new("pgbench");
    let child = command.args(arguments.split(' ')).current_dir(&folder).output().unwrap();
    if !child.status.success() {
        return Err(text(&child.stderr).lines().next().unwrap_or_default().to_owned());
    }
    let printed = text(&child.stdout);
    let rate = printed.split("tps = ").nth(1).and_then(|rest| rest.split(' ').next());

    let files = std::fs::read_dir(&folder).unwrap().map(|file| file.unwrap().path());
    let log =
        files.filter(|path| path.extension() != Some("sql".as_ref())).map(std::fs::read_to_string);
    let log = log.collect::<Result<String, _>>().unwrap();
    let latency =
        |line: &str| Duration::from_micros(line.split(' ').nth(2).unwrap().parse().unwrap());
    Ok(Sample::timed(rate.unwrap().parse().unwrap(), log.lines().map(latency).collect()))
}
