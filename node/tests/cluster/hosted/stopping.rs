//! What SQL clients and operators see of a node that is told to stop.

use nix::sys::signal::Signal;
use rowhouse_rig::wire::Wire;
use rowhouse_rig::*;
use rowhouse_sql::wire::Frame;

use super::{GUEST, ONE, psql};

const SHUTDOWN: &str = "!57P01";
const LAST: &str = "the replication slot now holds WAL";

#[tokio::test(flavor = "multi_thread")]
async fn transactions_finish_and_idle_sessions_are_told_why_they_end() {
    let mut scene = Scene::start(GUEST).await;
    scene.outside.run("create database elsewhere");
    scene.cached(ONE);
    let port = scene.cluster.nodes[0].sql_port();
    let [mut idle, mut idle_elsewhere, mut busy_elsewhere, mut endless] =
        ["postgres", "elsewhere", "elsewhere", "postgres"]
            .map(|it| Wire::connect_to(port, "postgres", it));
    for session in [&mut scene.writer, &mut busy_elsewhere, &mut endless] {
        session.run("begin");
    }
    scene.writer.run("update item set v = 'late'");

    let mut slow = Wire::connect(port, "postgres");
    slow.send(&[Frame::query("insert into item select 99, pg_sleep(60)::text")]);
    let sleepers = "select count(*) from pg_stat_activity where wait_event = 'PgSleep'";
    until("the slow write runs", EVENTUALLY, async || scene.outside.text(sleepers) == "1").await;

    scene.cluster.nodes[0].signal(Signal::SIGTERM);
    assert_eq!([idle.last_words(), idle_elsewhere.last_words()], [SHUTDOWN; 2]);
    assert!(scene.cluster.nodes[0].http("/ready").contains(" 503 "));
    assert!(psql(port, "user=postgres", &[ONE]).contains("is stopping"));
    for session in [&mut scene.writer, &mut busy_elsewhere] {
        session.run("commit");
        assert_eq!(session.last_words(), SHUTDOWN);
    }
    assert_eq!(scene.both(ONE), "late");
    assert_eq!(endless.last_words(), SHUTDOWN);
    assert_eq!(slow.last_words(), format!("!57014;{SHUTDOWN}"));
    assert_eq!(scene.outside.text(sleepers), "0");
    assert_eq!(scene.cluster.nodes[0].exit_code().await, Some(0));

    scene.cluster.nodes[1].stop().await;
    assert_eq!([0, 1].map(|node| scene.cluster.nodes[node].log().contains(LAST)), [false, true]);
}
