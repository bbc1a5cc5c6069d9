//! The wait between reading a commit from the stream and passing it on.
//!
//! PostgreSQL streams a commit once it is flushed, but snapshots see it only after any wait for a
//! synchronous standby. Passing it on at once would allow this:
//!
//! 1. A commit changes a row, is flushed, and waits for the standby.
//! 2. Its mark reaches a holder, which does not have the row and so ignores the change.
//! 3. The holder loads the row. The snapshot does not see the commit, so it gets the old row.
//! 4. The holder keeps that row, and no later change puts it right.
//!
//! So the stream holds a batch back until a new snapshot sees every transaction in it. A load that
//! begins after a mark then includes all of that mark.

use std::time::Duration;

use rowhouse_types::planted;

/// Says whether a snapshot sees these committed transactions. If it does not, this first waits
/// until it is worth taking another.
pub async fn is_visible(snapshot: &str, xids: &[u32]) -> bool {
    let is_visible = sees_all(snapshot, xids) || planted!(SkipVisibilityWait);
    if !is_visible {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    is_visible
}

/// Whether a snapshot, spelled `xmin:xmax:xid,xid`, sees these committed transactions. Its ids
/// have 64 bits; the stream's have the low 32, and wrap around.
fn sees_all(snapshot: &str, xids: &[u32]) -> bool {
    let mut ids = snapshot.split([':', ',']).filter_map(|id| id.parse::<u64>().ok()).skip(1);
    let Some(xmax) = ids.next() else { return false };
    let running: Vec<u32> = ids.map(|id| id as u32).collect();
    xids.iter().all(|xid| (xid.wrapping_sub(xmax as u32) as i32) < 0 && !running.contains(xid))
}

#[cfg(test)]
mod tests {
    use super::sees_all;

    #[test]
    fn a_snapshot_sees_what_is_below_its_xmax_and_not_running() {
        assert!(sees_all("10:20:10,15", &[9, 14, 19]));
        assert!(!sees_all("10:20:10,15", &[15]));
        assert!(!sees_all("20:20:", &[20]));
    }

    #[test]
    fn ids_compare_across_a_wraparound() {
        let snapshot = format!("{0}:{1}:{0}", (1u64 << 32) - 2, (1u64 << 32) + 5);
        assert!(sees_all(&snapshot, &[u32::MAX, 4]));
        assert!(!sees_all(&snapshot, &[u32::MAX - 1]));
        assert!(!sees_all(&snapshot, &[5]));
    }
}
