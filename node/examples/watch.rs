//! Follows a table's changes, stops, and resumes where it left off.
//!
//! Run it with `cargo run --example watch`.

mod scratch;

use rowhouse_client::{Record, WatchEvent};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let scratch =
        scratch::start("create table job (id int primary key, state text)", Default::default())
            .await?;
    let jobs = scratch.client.table("job")?;

    let mut watch = jobs.watch().await?;
    jobs.put(Record::new().set("id", 1).set("state", "queued")).await?;
    println!("{:?}", watch.next().await?);
    let saved = watch.position().to_string();
    drop(watch);

    jobs.update(Record::new().set("id", 1).set("state", "done")).await?;
    jobs.remove(1).await?;

    println!("resuming after {saved}");
    let mut watch = jobs.watch_after(saved.parse()?).await?;
    for _ in 0..2 {
        match watch.next().await? {
            WatchEvent::Commit { position, changes } => println!("at {position}: {changes:?}"),
            other => anyhow::bail!("a real program would read the table again after {other:?}"),
        }
    }
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
