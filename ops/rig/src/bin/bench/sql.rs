//! pgbench on Chinook, through each proxy and straight to PostgreSQL.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rowhouse_rig::{Cluster, Database, text};

use crate::peers::Peer;
use crate::report::{Report, Rounds, Sample};
use crate::{Arguments, durable_postgres};

/// Each has a name, the number of keys, a statement, and the floor against PostgreSQL.
const WORKS: [(&str, u32, &str, f64); 4] = [
    ("SQL read by key", 3503, "select * from track where track_id = :id", 2.5),
    (
        "SQL join, an artist's genres",
        275,
        "select g.name, count(*), sum(t.milliseconds) from artist a join album using (artist_id) \
         join track t using (album_id) join genre g using (genre_id) where a.artist_id = :id \
         group by g.name",
        16.0,
    ),
    (
        "SQL join, a customer's genres",
        59,
        "select g.name, count(*), sum(l.unit_price * l.quantity) from invoice i \
         join invoice_line l using (invoice_id) join track t using (track_id) \
         join genre g using (genre_id) where i.customer_id = :id group by g.name",
        16.0,
    ),
    ("SQL passed on", 3503, "select name, random() from track where track_id = :id", 0.65),
];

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
    for (name, keys, statement, floor) in WORKS {
        let script = format!("\\set id random(1, {keys})\n{statement};\n");
        let mut rounds = Rounds::default();
        // Rounds are twice as long here, since each starts 16 sessions and prepares in them.
        for round in 0..=run.rounds {
            for (side, port) in run.sides(&sides) {
                match pgbench(*port, &script, 16, 2 * u16::from(run.seconds)) {
                    // The first round warms the caches.
                    Ok(sample) if round > 0 => rounds.add(side, sample),
                    Err(cause) if *side != "Pgpool-II" => {
                        panic!("{name} failed on {side}: {cause}")
                    }
                    Err(cause) if round == 0 => {
                        report.append(format!("{name} failed on {side}: {cause}"))
                    }
                    _ => {}
                }
            }
        }
        report.rates(name, rounds, &[("PostgreSQL", floor)]);
    }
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

pub fn pgbench(port: u16, script: &str, clients: u8, seconds: u16) -> Result<Sample, String> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("script"), script).unwrap();
    let arguments = format!(
        "-h 127.0.0.1 -p {port} -U postgres -n -M prepared -c {clients} -T {seconds} -f script \
         --log --log-prefix log --sampling-rate 0.1 postgres"
    );
    let mut command = Command::new("pgbench");
    let child = command.args(arguments.split(' ')).current_dir(&folder).output().unwrap();
    if !child.status.success() {
        return Err(text(&child.stderr).lines().next().unwrap_or_default().to_owned());
    }
    let printed = text(&child.stdout);
    let rate = printed.split("tps = ").nth(1).and_then(|rest| rest.split(' ').next());

    let files = std::fs::read_dir(&folder).unwrap().map(|file| file.unwrap().path());
    let log = files.filter(|path| !path.ends_with("script")).map(std::fs::read_to_string);
    let log = log.collect::<Result<String, _>>().unwrap();
    let latency =
        |line: &str| Duration::from_micros(line.split(' ').nth(2).unwrap().parse().unwrap());
    Ok(Sample::timed(rate.unwrap().parse().unwrap(), log.lines().map(latency).collect()))
}
