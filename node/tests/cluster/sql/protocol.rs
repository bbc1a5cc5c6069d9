//! The extended protocol, with hits among its messages.

use rowhouse_rig::wire::{bare, bind, execute, parse, portal, summary};
use rowhouse_rig::*;
use rowhouse_sql::wire::{Bind, Frame, Object};

use super::{ONE, TABLES};

const BY_ID: &str = "select name from item where id = $1";
const BY_SHELF: &str = "select id from item where shelf = $1 order by id";

/// Parses and runs a statement, with no `Sync`.
fn unnamed(sql: &str, values: &[&str]) -> Vec<Frame> {
    [&[parse("", sql, &[])][..], &run("", values)].concat()
}

fn run(statement: &str, values: &[&str]) -> Vec<Frame> {
    portal(&bind(statement, values)).into()
}

fn synced(parts: &[Vec<Frame>]) -> Vec<Frame> {
    [parts.concat(), vec![bare(b'S')]].concat()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pipeline_keeps_its_order_its_transaction_and_its_errors() {
    let mut scene = Scene::start(TABLES).await;
    let read = |id| unnamed(BY_ID, &[id]);
    assert_eq!(summary(&scene.hit(&synced(&[read("1"), read("2")]))), "item 1;item 2");
    scene.hit(&[synced(&[read("1")]), synced(&[read("2")]), vec![Frame::query(ONE)]].concat());
    scene.hit(
        &[
            synced(&[unnamed("begin", &[]), read("1")]),
            synced(&[read("2"), unnamed("commit", &[])]),
        ]
        .concat(),
    );
    for (frames, answer) in [
        (synced(&[read("1"), unnamed("select 7", &[]), read("2")]), "item 1;7;item 2"),
        (synced(&[read("1"), unnamed("select 1/0", &[]), read("2")]), "item 1;!22012"),
        (
            [synced(&[vec![parse("bad", "selec", &[])], read("1")]), synced(&[read("2")])].concat(),
            "!42601;item 2",
        ),
        ([synced(&[read("x")]), synced(&[read("1")])].concat(), "!22P02;item 1"),
        (
            synced(&[
                unnamed("update item set name = 'new' where id = 1", &[]),
                read("1"),
                read(""),
            ]),
            "new;!22P02",
        ),
        (synced(&[read("1"), unnamed(BY_ID, &[])]), "item 1;!08P01"),
    ] {
        assert_eq!(summary(&scene.same(&frames)), answer);
    }

    // After an error, a simple query is dropped like any other message until `Sync`.
    for wire in [&mut scene.reader, &mut scene.direct] {
        wire.send(&[&read("1")[..], &[bare(b'H')]].concat());
        assert_eq!(summary(&wire.until(b'C')), "item 1");
        wire.send(&synced(&[read("x"), vec![Frame::query(ONE)]]));
        assert_eq!(summary(&wire.until(b'Z')), "!22P02");
    }
    let long: Vec<_> = (0..3000).map(|_| synced(&[read("1")])).collect();
    scene.same(&long.concat());
}

#[tokio::test(flavor = "multi_thread")]
async fn statements_and_portals_live_as_long_as_in_postgresql() {
    let mut scene = Scene::start(TABLES).await;
    let (fresh, again) = (synced(&[unnamed(BY_ID, &["1"])]), synced(&[run("", &["2"])]));
    scene.cached(ONE);
    scene.hit(&fresh);
    scene.same(&synced(&[unnamed("select $1::int", &["5"])]));
    scene.hit(&fresh);
    assert_eq!(summary(&scene.hit(&again)), "item 2");
    scene.hit(&fresh);
    scene.same(&synced(&[vec![Object::Statement(b"").frame(b'D')]]));
    scene.cached(ONE);
    assert_eq!(summary(&scene.same(&again)), "!26000");

    let (prepare, named) = (synced(&[vec![parse("s", BY_ID, &[])]]), synced(&[run("s", &["1"])]));
    let close = synced(&[vec![Object::Statement(b"s").frame(b'C')]]);
    for dropping in [
        close,
        vec![Frame::query("deallocate s")],
        vec![Frame::query("deallocate prepare all")],
        vec![Frame::query("discard all")],
    ] {
        scene.same(&prepare);
        scene.hit(&named);
        assert_eq!(scene.both("execute s(2)"), "item 2");
        scene.same(&dropping);
        assert_eq!(summary(&scene.same(&named)), "!26000");
    }
    scene.both("prepare s(int) as select -$1");
    assert_eq!(summary(&scene.same(&[prepare, named].concat())), "!42P05;-1");

    scene.same(&synced(&[vec![parse("all", ONE, &[])]]));
    scene.hit(&synced(&[run("all", &[])]));
    scene.writer.run("alter table item add extra int");
    scene.cached(ONE);
    assert_eq!(summary(&scene.same(&synced(&[run("all", &[])]))), "!0A000");

    scene.both("begin");
    scene.hit(&fresh);
    scene.same(&synced(&[vec![Object::Portal(b"").frame(b'D'), execute("", 0)]]));
    scene.same(&synced(&[vec![
        parse("", "select * from generate_series(1, 9)", &[]),
        bind("", &[]).frame(),
        execute("", 1),
    ]]));
    scene.cached(ONE);
    assert_eq!(summary(&scene.same(&synced(&[vec![execute("", 0)]]))), "!34000");
    scene.both("rollback");

    scene.same(&synced(&[vec![parse("kept", BY_ID, &[])]]));
    for harmless in
        ["discard temp", "select 'deallocate'", &format!("select /* {} */", "x".repeat(70_000))]
    {
        scene.both(harmless);
        scene.hit(&synced(&[run("kept", &["1"])]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn row_limits_and_formats_are_kept() {
    let mut scene = Scene::start(TABLES).await;
    let with_limits = |name: &str, limits: &[u32]| {
        let bind = Bind { portal: name.to_owned().into(), ..bind("", &["1"]) };
        synced(&[
            vec![parse("", BY_SHELF, &[]), bind.frame()],
            limits.iter().map(|limit| execute(name, *limit)).collect(),
        ])
    };
    for limits in [&[3][..], &[3, 3], &[4]] {
        scene.hit(&with_limits("", limits));
    }
    for frames in [with_limits("", &[2, 2, 2]), with_limits("named", &[1, 0])] {
        assert_eq!(summary(&scene.same(&frames)), "1;4;7");
    }
    let with_formats = |formats: &[u16]| {
        let bind = Bind {
            formats: vec![1],
            values: vec![Some(vec![0, 0, 0, 1].into())],
            result_formats: formats.to_vec(),
            ..Bind::default()
        };
        synced(&[vec![parse("", "select * from item where id = $1", &[23])], portal(&bind).into()])
    };
    for formats in [&[][..], &[1], &[1, 0, 1, 1, 0]] {
        scene.hit(&with_formats(formats));
    }
    for formats in [&[2][..], &[0, 1]] {
        assert!(summary(&scene.same(&with_formats(formats))).starts_with('!'));
    }
    let explain = synced(&[unnamed(&format!("explain rowhouse {BY_ID}"), &["1"])]);
    assert!(summary(&scene.reader.ask(&explain)).starts_with("sets,"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_prepared_literal_keeps_the_zone_that_it_was_read_in() {
    let mut scene = Scene::start(TABLES).await;
    let sql = "select count(*) from item where at = '2024-05-01 10:00'";
    scene.both("set time zone 'UTC'");
    assert_eq!(scene.cached(sql), "9");
    scene.same(&synced(&[vec![parse("s", sql, &[])]]));
    let named = synced(&[run("s", &[])]);
    scene.hit(&named);
    scene.both("set time zone 'Asia/Tokyo'");
    assert_eq!(scene.cached(sql), "0");
    (0..5).for_each(|_| assert_eq!(summary(&scene.same(&named)), "9"));
    assert_eq!(scene.both(sql), "0");
}

#[tokio::test(flavor = "multi_thread")]
async fn copy_goes_both_ways_in_both_protocols() {
    let mut scene = Scene::start(TABLES).await;
    let (copy, count) = ("copy shelf from stdin", "select count(*) from shelf");
    let data = |rows: String| Frame::new(b'd', |out| out.extend(rows.as_bytes()));
    let rows = |first: u32| {
        (first..first + 20_000).map(|id| data(format!("{id}\tsome label\n"))).collect::<Vec<_>>()
    };
    for (start, rest, answer, total) in [
        (vec![Frame::query(copy)], [rows(100_000), vec![bare(b'c')]].concat(), "", "20003"),
        (synced(&[unnamed(copy, &[])]), synced(&[rows(200_000), vec![bare(b'c')]]), "", "40003"),
        (vec![Frame::query(copy)], vec![data("bad\n".into()), bare(b'c')], "!22P02", "40003"),
        (
            synced(&[unnamed(copy, &[])]),
            synced(&[vec![Frame::new(b'f', |out| out.push(0))]]),
            "!57014",
            "40003",
        ),
    ] {
        scene.cached(count);
        scene.reader.send(&start);
        scene.reader.until(b'G');
        scene.reader.send(&rest);
        assert_eq!(summary(&scene.reader.until(b'Z')), answer);
        assert_eq!(scene.cached(count), total);
    }
    assert!(scene.same(&[Frame::query("copy shelf to stdout")]).len() > 40_000);
}
