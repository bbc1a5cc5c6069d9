//! Loads all that some values of one group reach, with a query for each table and round.
//!
//! Each load notes changes from before it begins, like any other. All are kept at one mark,
//! requested after the last, a zone at a time from the bottom.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rowhouse_origin::Lookup;
use rowhouse_store::groups::{Runaway, SetId, Staged, ValueId};
use rowhouse_types::{Key, Result, Row, error, point};

use super::CacheGroups;
use crate::cache::holder::Purpose;

/// The most rows that one fill may load, by their size.
const BYTES_MAX: usize = 16 << 20;

impl CacheGroups {
    /// Returns the values that cannot be held. The others have yet to be settled.
    pub(super) async fn fill(
        &self,
        generation: u64,
        group: usize,
        values: &[ValueId],
    ) -> Result<BTreeMap<ValueId, Runaway>> {
        let holder = &self.cache.holder;
        let (mut staged, mut runaways, mut loads, mut bytes) =
            (Staged::new(), BTreeMap::new(), Vec::new(), 0);
        loop {
            let mut round = BTreeMap::<_, BTreeSet<Key>>::new();
            for &value in values {
                if runaways.contains_key(&value) {
                    continue;
                }
                match holder.with_groups(|groups| groups.next_round(value, &staged)) {
                    Ok(sets) => sets.into_iter().for_each(|set| {
                        _ = round.entry((set.part, set.column)).or_default().insert(set.key)
                    }),
                    Err(runaway) => drop(runaways.insert(value, runaway)),
                }
                tokio::task::coop::consume_budget().await;
            }
            if round.is_empty() {
                break;
            }
            for ((part, column), keys) in round {
                let schema = holder.with_groups(|groups| {
                    (groups.generation() == generation).then(|| groups.parts()[part].schema.clone())
                });
                let schema = schema
                    .ok_or_else(|| error!(Unavailable, "the groups have been defined again"))?;
                let lookup = Arc::new(Lookup {
                    schema,
                    columns: column.into_iter().collect(),
                    keys: keys.into_iter().collect(),
                });
                let guard = holder.begin_load(&lookup, Purpose::Group { generation, group, part });
                point!(LoadBegun);
                let sets = self.loads.limited(self.source.load(&lookup)).await?;
                bytes += sets.iter().flatten().map(Row::size).sum::<usize>();
                if bytes > BYTES_MAX {
                    return Err(error!(TooLarge, "it brings in over {} MiB", BYTES_MAX >> 20));
                }
                let ids = lookup.keys.iter().map(|key| SetId { part, column, key: key.clone() });
                staged.extend(ids.zip(sets.iter().cloned()));
                loads.push((guard, sets));
            }
        }
        point!(LoadFetched);

        let is_any = !loads.is_empty();
        for (guard, sets) in loads {
            guard.finish(sets.into_iter().map(Some).collect(), Vec::new(), || {
                self.cache.marks.request_soon()
            });
        }
        match !is_any || self.cache.marks.fresh_mark(self.cluster.max_staleness()).await {
            true => Ok(runaways),
            false => Err(error!(Unavailable, "no mark has come")),
        }
    }
}
