//! The feed's connection: it logs in as any other, and weakens nothing about the server.

use std::str::FromStr;

use rowhouse_origin::Address;
use rowhouse_origin::conformance::Subject;
use tokio_postgres::NoTls;
use tokio_postgres::types::PgLsn;

use super::{PAIR, Server, eventually, server_with};
use crate::{Follower, put};

/// Reads a fresh batch, lets the server forget it, and returns once the server has had a report since.
async fn advance(server: &Server, follower: &mut Follower) -> PgLsn {
    let offset = follower.read().await.cursor.offset;
    follower.stream.forget(offset).await.unwrap();
    server.run("select pg_logical_emit_message(true, 'other', '')").await;
    let offset = PgLsn::from(offset);
    server.until(&format!("write_lsn > '{offset}' from pg_stat_replication")).await;
    offset
}

#[tokio::test]
async fn the_feed_never_stands_in_for_a_synchronous_standby() {
    let never = async |standbys: &str, level: &str| {
        let settings =
            format!("-c 'synchronous_standby_names={standbys}' -c synchronous_commit=local");
        let server = server_with(&settings, &format!("{PAIR} create table ledger (id int)")).await;
        let mut follower = Follower::new(server.origin(), "t").await;
        let waiter = server.postgres.connect().await;
        let commit = format!("set synchronous_commit = {level}; insert into ledger values (1)");
        tokio::spawn(async move { waiter.batch_execute(&commit).await });
        let waiting = "from pg_stat_activity where wait_event = 'SyncRep'";
        server.until(&format!("true {waiting}")).await;
        let offset = advance(&server, &mut follower).await;
        advance(&server, &mut follower).await;
        assert!(server.holds(&format!("true {waiting}")).await, "{standbys}");

        // Once nobody is waiting, the slot lets go of the log.
        server.run(&format!("select pg_cancel_backend(pid) {waiting}")).await;
        server.until("true from ledger").await;
        follower.read().await;
        advance(&server, &mut follower).await;
        server.until(&format!("confirmed_flush_lsn >= '{offset}' from pg_replication_slots")).await;
        server.until("sync_state = 'async' from pg_stat_replication").await;
    };
    tokio::join!(
        never("*", "on"),
        never("ANY 1 (*)", "remote_write"),
        never("\"rowhouse feed\"", "remote_apply")
    );
}

#[tokio::test]
#[allow(clippy::disallowed_methods, reason = "the feed must run while the server stops")]
async fn the_feed_does_not_hold_up_a_shutdown() {
    let server = server_with("", PAIR).await;
    let _follower = Follower::new(server.origin(), "t").await;
    server.run("insert into t values (1, 1)").await;
    tokio::task::spawn_blocking(move || server.postgres.stop()).await.unwrap();
}

#[tokio::test]
async fn the_feed_logs_in_by_each_kind_of_password() {
    let server = server_with("", PAIR).await;
    for (id, method) in (1..).zip(["scram-sha-256", "md5", "password"]) {
        let stored = if method == "md5" { method } else { "scram-sha-256" };
        let role = format!("create role r{id} login superuser password 'sé cret'");
        server.run(&format!("set password_encryption = '{stored}'; {role}")).await;
        server.postgres.add_rule(&format!("host all r{id} 127.0.0.1/32 {method}"));
        let without =
            tokio_postgres::Config::from_str(&server.postgres.url_for(&format!("r{id}"))).unwrap();
        eventually("the rule applies", async || without.connect(NoTls).await.is_err()).await;
        let url = server.postgres.url_for(&format!("r{id}:s%C3%A9%20cret"));
        let mut follower =
            Follower::new(Address::parse(&url).unwrap().open(false).unwrap(), "t").await;
        server.run(&format!("insert into t values ({id}, 0)")).await;
        assert_eq!(follower.changes().await, [put([id, 0])], "{method}");
    }
}
