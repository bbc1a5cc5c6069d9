//! A table whose rows come from the program that embeds the node. Here they are in a map; yours
//! might be behind an API.
//!
//! Run it with `cargo run --example custom_loader`.

mod scratch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rowhouse::{ColumnType, Edit, Loader, Options, Record, Result, Shape, async_trait};
use tokio::sync::Mutex;

#[derive(Default)]
struct Rates(Mutex<BTreeMap<String, Record>>);

fn currency(record: &Record) -> String {
    record.get("currency").map(ToString::to_string).unwrap_or_default()
}

#[async_trait]
impl Loader for Rates {
    fn shape(&self) -> Shape {
        Shape::new(Duration::from_secs(60))
            .key("currency", ColumnType::Text)
            .column("rate", ColumnType::Decimal)
    }

    async fn load(&self, filter: &Record) -> Result<Vec<Record>> {
        let matches =
            |row: &&Record| filter.iter().all(|(column, value)| row.get(column) == Some(value));
        Ok(self.0.lock().await.values().filter(matches).cloned().collect())
    }

    async fn write(&self, edits: Vec<Edit>) -> Result<()> {
        let mut rates = self.0.lock().await;
        for edit in edits {
            match edit {
                Edit::Store(row) => rates.insert(currency(&row), row),
                Edit::Delete(key) => rates.remove(&currency(&key)),
            };
        }
        Ok(())
    }

    fn is_atomic(&self) -> bool {
        true
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut options = Options::default();
    options.loaders.insert("rate".to_owned(), Arc::new(Rates::default()));
    let scratch = scratch::start("", options).await?;

    let rates = scratch.client.table("rate")?;
    for rate in ["1.08", "1.09"] {
        rates.put(Record::new().set("currency", "EUR").set("rate", rate)).await?;
        for _ in 0..2 {
            let answer = rates.get_sourced("EUR").await?;
            println!("{:?} from {:?}", answer.value, answer.source);
            assert_eq!(answer.value.as_ref().and_then(|row| row.get("rate")?.as_str()), Some(rate));
        }
    }
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
