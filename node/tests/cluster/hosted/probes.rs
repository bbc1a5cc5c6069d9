//! What Rowhouse asks of a client's session, and the time that it takes, must not harm that session.

use nix::sys::signal::Signal;
use rowhouse_rig::*;

use super::{GUEST, ONE};

#[tokio::test(flavor = "multi_thread")]
async fn a_question_that_is_refused_leaves_the_transaction_whole() {
    let sql = format!(
        "{GUEST} create role ann; grant all on item to ann; revoke select on pg_settings from public"
    );
    let mut scene = Scene::start(&sql).await;
    for sql in ["set role ann", "begin", ONE, ONE, "select count(*) from item", "commit"] {
        assert!(!scene.both(sql).starts_with('!'), "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wait_of_the_nodes_is_not_the_clients_idle_time() {
    let mut scene = Scene::start(GUEST).await;
    scene.cached(ONE);
    scene.writer.run("set idle_session_timeout = '1s'");
    // The write waits until the frozen node's lease has run out, which takes well over a second.
    scene.cluster.nodes[1].signal(Signal::SIGSTOP);
    scene.writer.run("update item set v = 'late'");
    scene.writer.run("show work_mem");
    assert_eq!(scene.writer.last_words(), "!57P05");
}
