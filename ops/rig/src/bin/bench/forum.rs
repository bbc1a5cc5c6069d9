//! A forum's traffic, in the SQL that Ecto writes, on tables several times the nodes' memory.
//!
//! Every answer is compared with PostgreSQL's, and PostgreSQL counts the misses. The *ideal* cache has
//! no limit on its memory, keeps each answer from its second asking on, and misses only when the answer
//! has changed.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rowhouse_rig::wire::{Wire, bare, bind, parse, portal, summary};
use rowhouse_rig::{Cluster, Database};
use rowhouse_scratch::Postgres;

use crate::report::Report;

const MEMORY: &str = "--memory=32MiB";
pub const WRITE_SHARE: f64 = 0.05;

/// Half as many again come first, to warm the caches.
const STEPS: usize = 60_000;

/// A name, a statement, and the most that each of its parameters can be.
pub type Shape = (&'static str, &'static str, &'static [u32]);

pub const READS: &[Shape] = &[
    (
        "session",
        r#"u1."id", u1."name" FROM "tokens" AS t0 INNER JOIN "users" AS u1 ON u1."id" = t0."user_id" WHERE (t0."token" = $1) AND (t0."expires_at" > now())"#,
        &[2000],
    ),
    ("login", r#"u0."id" FROM "users" AS u0 WHERE (lower(u0."email") = $1)"#, &[2000]),
    (
        "categories",
        r#"c0."id", c0."name" FROM "categories" AS c0 WHERE (NOT (c0."hidden")) ORDER BY c0."position""#,
        &[],
    ),
    (
        "latest",
        r#"t0."id", t0."title", t0."posts_count", c1."name" FROM "topics" AS t0 INNER JOIN "categories" AS c1 ON c1."id" = t0."category_id" WHERE (t0."deleted_at" IS NULL) AND (NOT (c1."hidden")) ORDER BY t0."bumped_at" DESC, t0."id" LIMIT 30"#,
        &[],
    ),
    (
        "category",
        r#"t0."id", t0."title", t0."posts_count", u1."name" FROM "topics" AS t0 LEFT OUTER JOIN "users" AS u1 ON u1."id" = t0."user_id" WHERE (t0."category_id" = $1) AND (t0."deleted_at" IS NULL) ORDER BY t0."bumped_at" DESC, t0."id" LIMIT 20"#,
        &[40],
    ),
    (
        "category's size",
        r#"count(*) FROM "topics" AS t0 WHERE (t0."category_id" = $1) AND (t0."deleted_at" IS NULL)"#,
        &[40],
    ),
    (
        "topic",
        r#"t0."id", t0."category_id", t0."title", t0."views", t0."bumped_at" FROM "topics" AS t0 WHERE (t0."id" = $1)"#,
        &[20_000],
    ),
    (
        "posts",
        r#"p0."id", p0."body", p0."inserted_at", u1."name" FROM "posts" AS p0 INNER JOIN "users" AS u1 ON u1."id" = p0."user_id" WHERE (p0."topic_id" = $1) ORDER BY p0."id" LIMIT 20"#,
        &[20_000],
    ),
    (
        "likes",
        r#"sp0."id", count(l1."user_id") FROM (SELECT sp0."id" AS "id" FROM "posts" AS sp0 WHERE (sp0."topic_id" = $1) ORDER BY sp0."id" LIMIT 20) AS sp0 LEFT OUTER JOIN "likes" AS l1 ON l1."post_id" = sp0."id" GROUP BY sp0."id" ORDER BY sp0."id""#,
        &[20_000],
    ),
    (
        "tags",
        r#"t0."id", t0."name", t1."topic_id"::bigint FROM "tags" AS t0 INNER JOIN "topics_tags" AS t1 ON t0."id" = t1."tag_id" WHERE (t1."topic_id" = ANY($1)) ORDER BY t1."topic_id"::bigint, t0."id""#,
        &[20_000],
    ),
    (
        "topic's figures",
        r#"t0."posts", t0."posters" FROM "topic_stats" AS t0 WHERE (t0."topic_id" = $1)"#,
        &[20_000],
    ),
    (
        "profile",
        r#"u0."name", u0."bio", (SELECT count(*) FROM "topics" AS st0 WHERE (st0."user_id" = u0."id")) FROM "users" AS u0 WHERE (u0."id" = $1)"#,
        &[20_000],
    ),
    (
        "activity",
        r#"p0."id", t1."title" FROM "posts" AS p0 INNER JOIN "topics" AS t1 ON t1."id" = p0."topic_id" WHERE (p0."user_id" = $1) AND (t1."deleted_at" IS NULL) ORDER BY p0."inserted_at" DESC, p0."id" LIMIT 10"#,
        &[20_000],
    ),
    (
        "has posted",
        r#"1 FROM "posts" AS p0 WHERE (p0."topic_id" = $1) AND (p0."user_id" = 1) LIMIT 1"#,
        &[20_000],
    ),
];

pub const WRITES: &[Shape] = &[
    (
        "view",
        r#"UPDATE "topics" AS t0 SET "views" = t0."views" + 1 WHERE (t0."id" = $1)"#,
        &[20_000],
    ),
    ("visit", r#"UPDATE "users" AS u0 SET "last_seen_at" = now() WHERE (u0."id" = $1)"#, &[20_000]),
    (
        "reply",
        r#"INSERT INTO "posts" ("topic_id","user_id","body","inserted_at") VALUES ($1,$2,'Me too.',now())"#,
        &[20_000, 20_000],
    ),
    (
        "bump",
        r#"UPDATE "topics" AS t0 SET "posts_count" = t0."posts_count" + 1, "bumped_at" = now() WHERE (t0."id" = $1)"#,
        &[20_000],
    ),
    (
        "edit",
        r#"UPDATE "posts" AS p0 SET "body" = p0."body" || '.' WHERE (p0."id" = $1)"#,
        &[400_000],
    ),
    (
        "like",
        r#"INSERT INTO "likes" ("post_id","user_id") VALUES ($1,$2) ON CONFLICT DO NOTHING"#,
        &[400_000, 20_000],
    ),
];

/// Without Rowhouse, PostgreSQL would run the judge's reads and the application's writes.
const WORK: &str = "
    select sum(total_exec_time) filter (where userid <> 'judge'::regrole) / sum(total_exec_time) filter (
        where userid = 'judge'::regrole or userid = 'app'::regrole and query ~ '^(UPDATE|INSERT)')
    from pg_stat_statements where query !~ 'pg_stat_statements'";

#[derive(Default, Clone, Copy)]
struct Tally {
    reads: u32,
    ideal_hits: u32,
}

pub async fn forum(report: &mut Report) {
    let server = Postgres::start_with(
        "-c shared_preload_libraries=pg_stat_statements -c shared_buffers=512MB",
    );
    let (port, client) = (server.port(), server.connect().await);
    let mut cluster =
        Cluster::start(Database::Postgres(server, client), 0, include_str!("forum.sql")).await;
    for _ in 0..3 {
        cluster.add(&[MEMORY]).await;
    }
    let (mut app, mut judge) =
        (Wire::connect(cluster.nodes[1].sql_port(), "app"), Wire::connect(port, "judge"));
    let mut admin = Wire::connect(port, "postgres");
    let reads = READS
        .iter()
        .map(|(name, text, _)| parse(name, &format!("SELECT /* {name} */ {text}"), &[]));
    let writes = WRITES.iter().map(|(name, text, _)| parse(name, text, &[]));
    let preparations: Vec<_> = reads.chain(writes).chain([bare(b'S')]).collect();
    assert_eq!([&mut app, &mut judge].map(|wire| summary(&wire.ask(&preparations))), ["", ""]);

    let (mut rng, mut answers, hasher) =
        (StdRng::seed_from_u64(7), HashMap::new(), RandomState::new());
    let mut play = |steps| {
        let mut tallies = HashMap::<&str, Tally>::new();
        for _ in 0..steps {
            let is_write = rng.random_bool(WRITE_SHARE);
            let (name, _, ranges) =
                *if is_write { WRITES } else { READS }.choose(&mut rng).unwrap();
            let values: Vec<_> = ranges
                .iter()
                .map(|most| skewed(&mut rng, *most))
                .map(|it| value(name, &it.to_string(), &(it + 1).to_string()))
                .collect();
            let execution = bind(name, &values.iter().map(String::as_str).collect::<Vec<_>>());
            let frames = [&portal(&execution)[..], &[bare(b'S')]].concat();
            let got = app.ask(&frames);
            assert!(got.iter().all(|reply| reply.tag() != b'E'), "{name}: {got:?}");
            if !is_write {
                assert_eq!(
                    got,
                    judge.ask(&frames),
                    "{name} {values:?} differs from PostgreSQL's answer"
                );
                let (asked, last) = answers.entry((name, values)).or_insert((0, 0));
                let (answer, tally) =
                    (hasher.hash_one(summary(&got)), tallies.entry(name).or_default());
                tally.reads += 1;
                tally.ideal_hits += u32::from(*asked > 1 && *last == answer);
                (*asked, *last) = (*asked + 1, answer);
            }
        }
        tallies
    };
    play(STEPS / 2);
    admin.run("select pg_stat_statements_reset()");
    let tallies = play(STEPS);
    report.at_most(
        "Forum: PostgreSQL's time, in percent of direct",
        100.0 * admin.text(WORK).parse::<f64>().unwrap(),
        50.0,
    );
    score(report, &mut admin, &tallies);
}

fn score(report: &mut Report, admin: &mut Wire, tallies: &HashMap<&str, Tally>) {
    let mut table =
        "| Forum | Reads | Hits | Ideal | Hits over the ideal's |\n|---|--:|--:|--:|--:|"
            .to_owned();
    let mut row = |name: &str, [reads, hits, ideal]: [f64; 3]| {
        let [of_reads, of_ideal, score] =
            [hits / reads, ideal / reads, hits / ideal].map(|it| 100.0 * it);
        table += &format!("\n| {name} | {reads} | {of_reads:.0}% | {of_ideal:.0}% | {score:.0}% |");
        score
    };
    let (mut totals, mut worst) = ([0.0; 3], f64::MAX);
    for (name, ..) in READS {
        let misses = admin.text(&format!(
            "select coalesce(sum(calls), 0) from pg_stat_statements
             where userid = 'app'::regrole and strpos(query, $$/* {name} */$$) > 0"
        ));
        let Tally { reads, ideal_hits } = tallies[name];
        let own = [reads, reads - misses.parse::<u32>().unwrap(), ideal_hits].map(f64::from);
        worst = worst.min(row(name, own));
        totals.iter_mut().zip(own).for_each(|(total, own)| *total += own);
    }
    report.at_most(
        "Forum: percent of the ideal cache's hits that are missed",
        100.0 - row("all", totals),
        10.0,
    );
    report.at_most("Forum: the same, for the worst shape", 100.0 - worst, 25.0);
    let size = admin.text("select pg_size_pretty(pg_database_size(current_database()))");
    report.append(format!("{table}\n\nThe database has {size}, and each node has {MEMORY}."));
}

/// A number from 1 to `most`, mostly low.
fn skewed(rng: &mut StdRng, most: u32) -> u32 {
    f64::from(most + 1).powf(rng.random()) as u32
}

/// A parameter of a shape, given a number and the one after it.
pub fn value(shape: &str, number: &str, next: &str) -> String {
    match shape {
        "session" => format!("t{number}"),
        "login" => format!("user{number}@example.com"),
        "tags" => format!("{{{number},{next}}}"),
        _ => number.to_owned(),
    }
}
