//! The workload's join, and cache groups that serve it.

use std::collections::BTreeMap;

use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};
use rowhouse_client::{FillConfig, GroupConfig, Row};

use crate::worker::Worker;
use crate::{Cells, Edits, Kind, Outcome, RowId, Seen, TABLES};

/// A group that is filled by the first table's ids, and reaches the last table's shelves.
pub fn random_group(rng: &mut impl Rng, tables: usize) -> GroupConfig {
    let (first, last, mut group) = (TABLES[0], TABLES[tables - 1], GroupConfig::default());
    let mut fill = FillConfig::from(&*format!("{first}.id"));
    fill.pinned.extend(rng.random_ratio(1, 4).then(|| "0".to_owned()));
    (group.fill, group.max_values) =
        (vec![fill], *[None, None, Some(1)].choose(rng).expect("there is a choice"));
    let (there, back) =
        (format!("{first}.shelf -> {last}.shelf"), format!("{last}.shelf -> {first}.shelf"));
    match rng.random_range(0..6) {
        // The rest is left to mixed plans.
        0 => {}
        1 => group.tables.entry(last.to_owned()).or_default().whole = true,
        2 | 3 => group.constraints = vec![there, back],
        _ => group.constraints = vec![there],
    }
    group
}

impl Worker<'_> {
    /// Reads a row of the first table with all on its shelf in the last, in one query.
    pub async fn join(&self) {
        let (row, table) =
            (RowId { table: 0, ..self.workload.any_row() }, self.workload.mix.tables - 1);
        let sql = format!(
            "select * from {} x left join {} y on y.shelf = x.shelf where x.id = $1",
            TABLES[0], TABLES[table]
        );
        let call = self.begin(Kind::Join, Edits::new());
        let outcome = self.client.query_sourced(&sql, &[row.id.into()]).await.map(|answer| {
            type Pair = (i64, i64, i64, Option<i64>, Option<i64>, Option<i64>);
            let pairs: Vec<Pair> = answer
                .value
                .iter()
                .map(Row::decode)
                .collect::<Result<_, _>>()
                .expect("a join has six integers");
            let mut partners = BTreeMap::new();
            for &(_, shelf, stamp, id, other_shelf, other_stamp) in &pairs {
                call.saw(Seen::Row(row, Some(Cells { shelf, stamp })));
                if let (Some(id), Some(shelf), Some(stamp)) = (id, other_shelf, other_stamp) {
                    assert!(
                        partners.insert(RowId { table, id }, Cells { shelf, stamp }).is_none(),
                        "a row came twice"
                    );
                }
            }
            call.saw(pairs.first().map_or(Seen::Row(row, None), |first| Seen::Shelf {
                table,
                shelf: first.1,
                rows: partners,
            }));
            Outcome::Answered(answer.source)
        });
        call.end(outcome);
    }
}
