//! Whoever is told of another's commit, even by an error, sees it from then on.

use std::time::Duration;

use nix::sys::signal::Signal;
use rowhouse_client::ErrorKind;
use rowhouse_rig::wire::Wire;
use rowhouse_rig::*;
use rowhouse_sql::wire::Frame;

/// Far longer than a reply takes that waits for nobody.
const MOMENT: Duration = Duration::from_millis(150);

/// Returns a frozen near cache of row 1, which an outside write has then changed. Nothing that must
/// wait for that write to spread can end before the shell is woken.
async fn unacknowledged_write(scene: &mut Scene) -> Shell {
    let mut shell = scene.cluster.shell();
    until("the row is near", EVENTUALLY, async || shell.ask("get item 1")["source"] == "near")
        .await;
    shell.process.signal(Signal::SIGSTOP);
    scene.outside.run("update item set v = v + 1 where id = 1");
    shell
}

fn wake(mut shell: Shell) {
    shell.process.signal(Signal::SIGCONT);
    shell.send("quit");
    shell.process.0.wait().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_fails_or_is_rolled_back_waits_for_what_it_saw() {
    let mut scene = Scene::start(ITEMS).await;
    let duplicate = "insert into item values (1)";
    for (start, last) in [
        ("", duplicate),
        ("begin", duplicate),
        ("begin; savepoint s", duplicate),
        ("begin", "insert into item values (1) on conflict do nothing; rollback"),
        ("begin", "select * from item where id = 1 for update; rollback"),
        (
            "begin; lock item in share update exclusive mode",
            "select pg_terminate_backend(pg_backend_pid())",
        ),
    ] {
        let mut session = Wire::connect(scene.cluster.nodes[0].sql_port(), "postgres");
        session.run(start);
        let shell = unacknowledged_write(&mut scene).await;
        session.send(&[Frame::query(last)]);
        let told =
            std::thread::spawn(
                move || while session.receive().is_some_and(|it| it.tag() != b'Z') {},
            );
        std::thread::sleep(MOMENT);
        assert!(!told.is_finished(), "told too soon: {start}; {last}");
        wake(shell);
        told.join().unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_loser_of_an_insert_race_finds_the_winners_row() {
    let mut scene = Scene::start(ITEMS).await;
    for id in 1000..1020 {
        let (look, insert) = (
            format!("select id from item where id = {id}"),
            format!("insert into item values ({id})"),
        );
        scene.cached(&look);
        scene.reader.run("begin");
        scene.outside.run(&insert);
        assert_eq!(scene.reader.text(&insert), "!23505");
        scene.reader.run("rollback");
        assert_eq!(scene.reader.text(&look), id.to_string());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_librarys_refusals_wait_for_what_they_tell_of() {
    let mut scene = Scene::start(ITEMS).await;
    let table = scene.cluster.table("item").await;
    table.update(item(2, 0)).await.unwrap();
    for kind in [ErrorKind::Rejected, ErrorKind::NotFound] {
        let (shell, table) = (unacknowledged_write(&mut scene).await, table.clone());
        let refusal = tokio::spawn(async move {
            match kind {
                ErrorKind::Rejected => table.insert(item(1, 0)).await,
                _ => table.update(item(999, 0)).await,
            }
        });
        tokio::time::sleep(MOMENT).await;
        assert!(!refusal.is_finished(), "told too soon: {kind:?}");
        wake(shell);
        assert_eq!(refusal.await.unwrap().unwrap_err().kind(), kind);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watcher_is_told_of_a_change_only_once_every_holder_has_it() {
    let mut scene = Scene::start(ITEMS).await;
    let mut watch = scene.cluster.table("item").await.watch().await.unwrap();
    let shell = unacknowledged_write(&mut scene).await;
    let told = tokio::spawn(async move { until_logged(&mut watch, 1).await });
    // The table's log is written ten times a second.
    tokio::time::sleep(3 * MOMENT).await;
    assert!(!told.is_finished(), "told too soon");
    wake(shell);
    told.await.unwrap();
}
