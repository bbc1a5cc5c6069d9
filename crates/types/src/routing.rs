//! Which node is asked for a set: rendezvous hashing.
//!
//! Routing only decides who is asked. Any node with a lease answers correctly, so a client that
//! routes differently pays in misses alone.

use xxhash_rust::xxh3::xxh3_64;

use crate::{NodeId, ValueRef, row};

/// Hashes an encoded key. It needs no schema: `7` and `"7"` hash alike, whatever the column.
pub fn hash(key: &[u8]) -> u64 {
    row::values(key).fold(0, hash_next)
}

/// Adds a key's next value to the [`hash`] of those before it, which starts at zero.
#[inline]
pub fn hash_next(hash: u64, value: ValueRef<'_>) -> u64 {
    mix(hash ^ value.as_int().map_or_else(|| hash_other(value), |number| number as u64))
}

/// The candidate that owns the set with this [`hash`].
#[inline]
pub fn owner<T>(hash: u64, candidates: &[(NodeId, T)]) -> Option<&(NodeId, T)> {
    candidates.iter().max_by_key(|(node, _)| mix(hash ^ node.0))
}

/// The first `count` nodes that would own the set with this [`hash`], as those before them fail.
pub fn owners(hash: u64, nodes: &[NodeId], count: usize) -> Vec<NodeId> {
    let mut ranked = nodes.to_vec();
    ranked.sort_unstable_by_key(|node| std::cmp::Reverse(mix(hash ^ node.0)));
    ranked.truncate(count);
    ranked
}

fn hash_other(value: ValueRef<'_>) -> u64 {
    match value {
        ValueRef::Text(text) | ValueRef::Decimal(text) => hash_text(text),
        ValueRef::Bytes(bytes) => xxh3_64(bytes),
        other => hash_text(&other.to_string()),
    }
}

fn hash_text(text: &str) -> u64 {
    text.parse::<i64>().map_or_else(|_| xxh3_64(text.as_bytes()), |number| number as u64)
}

/// SplitMix64's finaliser.
#[inline]
fn mix(mut value: u64) -> u64 {
    value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Row;

    fn hash_of(value: ValueRef<'_>) -> u64 {
        hash(Row::from_iter([value]).bytes())
    }

    #[test]
    fn a_word_is_routed_like_the_number_that_it_spells() {
        assert_eq!(hash_of(ValueRef::Text("42")), hash_of(ValueRef::Int(42)));
    }

    #[test]
    fn a_fourth_node_takes_a_quarter_of_the_sets_and_nothing_else_moves() {
        let nodes: Vec<_> = (1..=4).map(|id| (NodeId(mix(id)), id)).collect();
        let mut moved = 0;
        for key in 0..10_000 {
            let hash = hash_of(ValueRef::Int(key));
            let (before, after) = (owner(hash, &nodes[..3]), owner(hash, &nodes));
            if before != after {
                assert_eq!(after, nodes.last());
                moved += 1;
            }
        }
        assert!((2300..2700).contains(&moved), "{moved} moved");
    }
}
