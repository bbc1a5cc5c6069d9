//! How far into the WAL it is certain that no commit is still waiting for a synchronous standby.
//!
//! The slot may advance only that far, because PostgreSQL can take the feed for a standby:
//!
//! 1. `synchronous_standby_names` is `*`, and the real standby is down, so a commit waits.
//! 2. The feed reports that it has flushed the WAL beyond that commit.
//! 3. PostgreSQL acknowledges the commit, though no standby has it. A failover would lose it.
//!
//! The stream cannot tell how far that is, since it leaves out the commits that touch no published
//! table. But a commit keeps its transaction id until its wait is over, and ids are given out in
//! order. So:
//!
//! 1. The stream has reached some offset. Every commit before that offset already has its id.
//! 2. The server is then asked for the last id that it has given out.
//! 3. A snapshot shows that the oldest running transaction is newer than that. All of those commits
//!    have therefore ended, and the offset is *settled*.
//!
//! Only one offset is tracked at a time. If each replaced the last, a busy server might never let
//! any settle.

#[derive(Debug, Default)]
pub(super) struct Settled {
    offset: u64,
    /// An offset that is not settled yet, and an id that no commit before it is newer than.
    next: Option<(u64, u32)>,
}

impl Settled {
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Notes the last id that had been given out, at some time after the stream reached `offset`.
    pub fn note_started(&mut self, offset: u64, xid: u32) {
        self.next.get_or_insert((offset, xid));
    }

    /// Notes a snapshot, spelled `xmin:xmax:xid,xid`.
    pub fn note_snapshot(&mut self, snapshot: &str) {
        let xmin = snapshot.split(':').next().and_then(|xmin| xmin.parse::<u64>().ok());
        // The stream has the low 32 bits of an id, which wrap around.
        let has_ended =
            |xid: u32| xmin.is_some_and(|xmin| (xid.wrapping_sub(xmin as u32) as i32) < 0);
        if let Some((offset, _)) = self.next.take_if(|(_, xid)| has_ended(*xid)) {
            self.offset = offset;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_settles_when_all_that_had_started_by_then_has_ended() {
        let mut settled = Settled::default();
        settled.note_started(100, u32::MAX);
        settled.note_snapshot("4294967290:4294967297:4294967290");
        settled.note_started(200, 3);
        assert_eq!(settled.offset(), 0);
        settled.note_snapshot("4294967297:4294967301:4294967297");
        assert_eq!(settled.offset(), 100);
    }
}
