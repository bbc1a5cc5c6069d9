//! Each eviction policy's hit ratio, on a skewed workload and on one that scans pollute.
//!
//! Run it with `cargo run -p rowhouse-store --example hit_ratio`.

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rowhouse_config::{Policy, TableConfig};
use rowhouse_store::{Store, Term};
use rowhouse_types::clock::Time;
use rowhouse_types::{Column, Equality, Key, Kind, Row, Schema, TableName, Value};

const KEYS: usize = 50_000;
const ZIPF_EXPONENT: f64 = 0.99;
const ROOM_ROWS: usize = 2500;
const READS: usize = 200_000;

/// After each so many reads, a scan of as many keys that are never read again.
const SCAN_KEYS: usize = 5000;

/// The share of the skewed reads that hit, in the second half of the run.
fn hit_ratio(policy: Policy, has_scans: bool) -> f64 {
    let (name, mut config, mut store) =
        (TableName::new("public", "t"), TableConfig::default(), Store::new(usize::MAX));
    (config.max_rows, config.eviction.policy) = (Some(ROOM_ROWS), policy);
    store.configure([(name.clone(), config)].into());
    store.define(Arc::new(Schema::new(
        name.clone(),
        vec![Column::new("id", Kind::Int, Equality::Exact, "")],
        &[0],
    )));
    let mut read = |id: usize| {
        let key = Key::trusted(Row::from_iter([Value::Int(id as i64)]).bytes());
        let table = store.table(name.as_str());
        let is_hit =
            table.is_some_and(|table| table.row(key.as_bytes(), Time::default()).is_some());
        if !is_hit {
            store
                .edit(name.as_str(), |table| assert!(table.keep(&[0], &key, &[], Term::default())));
        }
        is_hit
    };

    let add = |sum: &mut f64, rank| {
        *sum += (rank as f64).powf(-ZIPF_EXPONENT);
        Some(*sum)
    };
    let cumulative: Vec<f64> = (1..=KEYS).scan(0.0, add).collect();
    let (mut random, mut unread, mut hits) = (SmallRng::seed_from_u64(1), KEYS.., 0);
    for step in 0..READS {
        let point = random.random_range(0.0..cumulative[KEYS - 1]);
        hits +=
            usize::from(read(cumulative.partition_point(|sum| *sum < point)) && step >= READS / 2);
        if has_scans && step % SCAN_KEYS == 0 {
            assert!(!unread.by_ref().take(SCAN_KEYS).any(&mut read));
        }
    }
    hits as f64 / (READS / 2) as f64
}

fn main() {
    for policy in [Policy::Lru, Policy::Frequency] {
        let [skewed, polluted] =
            [false, true].map(|has_scans| 100.0 * hit_ratio(policy, has_scans));
        println!("{policy:?}: {skewed:.1}% skewed, {polluted:.1}% with scans");
    }
}

#[test]
fn the_default_policy_hits_most_and_resists_scans() {
    let [lru, default] =
        [Policy::Lru, Policy::default()].map(|policy| [false, true].map(|s| hit_ratio(policy, s)));
    assert!(default[0] > lru[0] && default[1] > lru[1] + 0.1, "{default:?} against {lru:?}");
}
