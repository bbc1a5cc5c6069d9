//! Concurrent transfers between accounts, while an auditor checks that no money appears or goes.
//!
//! Run it with `cargo run --example bank_transfer`.

mod scratch;

use rowhouse_client::{Client, Transaction};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Account {
    id: i64,
    balance: i64,
}

async fn transfer(transaction: Transaction, from: i64, to: i64, amount: i64) -> anyhow::Result<()> {
    let accounts = transaction.table("account")?;
    for (id, change) in [(from, -amount), (to, amount)] {
        let account: Option<Account> = accounts.get_as(id).await?;
        let balance =
            account.ok_or_else(|| anyhow::anyhow!("there is no account {id}"))?.balance + change;
        anyhow::ensure!(balance >= 0, "account {id} does not have {amount}");
        accounts.update(&Account { id, balance }).await?;
    }
    Ok(())
}

async fn audit(client: &Client) -> anyhow::Result<i64> {
    let sum = async |transaction: Transaction| {
        let rows = transaction.table("account")?.get_all(("branch", "north")).await?;
        rows.iter().map(|row| Ok(row.decode::<Account>()?.balance)).sum()
    };
    client.transact(sum).await
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let sql = "create table account (id int primary key, branch text, balance int not null);
               insert into account values (0, 'north', 100), (1, 'north', 100), (2, 'north', 100)";
    let scratch = scratch::start(sql, rowhouse::Options::default()).await?;

    let mut tellers = tokio::task::JoinSet::new();
    for teller in 0..3 {
        let client = scratch.client.clone();
        tellers.spawn(async move {
            for amount in 1..=10 {
                client.transact(|t| transfer(t, teller, (teller + 1) % 3, amount)).await?;
            }
            anyhow::Ok(())
        });
    }
    while let Some(finished) = tellers.join_next().await {
        finished??;
        let total = audit(&scratch.client).await?;
        println!("a teller has made ten transfers, and the audit finds {total}");
        assert_eq!(total, 300);
    }

    let refused = scratch.client.transact(|t| transfer(t, 0, 1, 1000)).await;
    println!("a transfer that is too large changes nothing: {}", refused.unwrap_err());
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
