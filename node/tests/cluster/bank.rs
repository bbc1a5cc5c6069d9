//! Transfers between two tables, while each node in turn is killed and frozen.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::signal::Signal;
use rowhouse_client::{Client, Error, ErrorKind, Record, Transaction};
use rowhouse_rig::*;
use tokio::time::{Instant, sleep};

const ACCOUNTS: i64 = 8;
const TOTAL: i64 = 2 * ACCOUNTS * 100;

/// Each transfer's id, and when it was acknowledged or else how it failed.
type Transfers = Vec<(i64, Result<Instant, ErrorKind>)>;

async fn teller(client: Client, first_id: i64, stop: Arc<AtomicBool>) -> Transfers {
    let mut transfers = Vec::new();
    for id in (first_id..).take_while(|_| !stop.load(Relaxed)) {
        let transfer = |transaction: Transaction| async move {
            for (table, account, change) in
                [("checking", id % ACCOUNTS, -1), ("savings", id / 3 % ACCOUNTS, 1)]
            {
                let table = transaction.table(table)?;
                let balance = int(&table.get(account).await?.unwrap(), "v");
                table.update(item(account, balance + change)).await?;
            }
            // Its key is the origin's to choose, so a second commit would leave a second row.
            transaction.table("ledger")?.insert(Record::new().set("transfer", id)).await
        };
        transfers.push((
            id,
            client.transact(transfer).await.map(|()| Instant::now()).map_err(|e| e.kind()),
        ));
        sleep(Duration::from_millis(20)).await;
    }
    transfers
}

/// Returns how many audits committed.
async fn auditor(client: Client, stop: Arc<AtomicBool>) -> usize {
    let mut audits = 0;
    while !stop.load(Relaxed) {
        let audit = |transaction: Transaction| async move {
            let mut rows = transaction.table("checking")?.get_all(("branch", 1)).await?;
            for account in 0..ACCOUNTS {
                rows.extend(transaction.table("savings")?.get(account).await?);
            }
            Ok::<i64, Error>(rows.iter().map(|row| int(row, "v")).sum())
        };
        if let Ok(total) = client.transact(audit).await {
            assert_eq!(total, TOTAL, "the money of an audit");
            audits += 1;
        }
        sleep(Duration::from_millis(100)).await;
    }
    audits
}

#[tokio::test(flavor = "multi_thread")]
async fn money_is_conserved_and_commits_go_on_through_kills_and_freezes() {
    let sql = format!(
        "create table checking (id int primary key, branch int, v int);
         insert into checking select generate_series(0, {ACCOUNTS} - 1), 1, 100;
         create table savings (like checking including all); insert into savings table checking;
         create table ledger (id serial primary key, transfer bigint)"
    );
    let mut cluster = Cluster::start(Database::postgres().await, 3, &sql).await;
    let (stop, mut tellers) = (Arc::new(AtomicBool::new(false)), Vec::new());
    for number in 0..3 {
        tellers.push(tokio::spawn(teller(
            cluster.client().await,
            number * 1_000_001,
            stop.clone(),
        )));
    }
    let audits = tokio::spawn(auditor(cluster.client().await, stop.clone()));

    let progress = async |cluster: &Cluster| {
        let count = async || cluster.db.int("select count(*) from ledger").await;
        let goal = count().await + 15;
        until("transfers go on", EVENTUALLY, async || count().await >= goal).await;
    };
    for node in 0..3 {
        progress(&cluster).await;
        cluster.nodes[node].kill();
        progress(&cluster).await;
        cluster.nodes[node].start().await;
        progress(&cluster).await;
        cluster.nodes[node].signal(Signal::SIGSTOP);
        progress(&cluster).await;
        cluster.nodes[node].signal(Signal::SIGCONT);
    }
    progress(&cluster).await;
    stop.store(true, Relaxed);

    let mut acknowledged = Vec::new();
    for teller in tellers {
        for (id, outcome) in teller.await.unwrap() {
            let rows =
                cluster.db.int(&format!("select count(*) from ledger where transfer = {id}")).await;
            let allowed = match outcome {
                Ok(_) => 1..=1,
                Err(ErrorKind::OutcomeUnknown) => 0..=1,
                Err(_) => 0..=0,
            };
            assert!(allowed.contains(&rows), "transfer {id} gave {outcome:?} and has {rows} rows");
            acknowledged.extend(outcome.ok());
        }
    }
    acknowledged.sort();
    let pause = acknowledged.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
    let audits = audits.await.unwrap();
    println!("{} transfers, {audits} audits, longest pause {pause:?}", acknowledged.len());
    assert!(pause < Duration::from_secs(5) && audits >= 10);
    let moved = cluster.db.int("select sum(v) - 100 * count(*) from savings").await;
    assert_eq!(moved, cluster.db.int("select count(*) from ledger").await);
}
