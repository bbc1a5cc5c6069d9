//! How far into the log it is certain that no commit is still waiting for a synchronous standby.
//!
//! The slot may advance only that far. The stream cannot tell, since it leaves out the commits that
//! touch no published table. But a commit keeps its transaction id until its wait is over, and ids
//! are given out in order. So once a barrier is older than every running transaction, all the
//! commits that had been streamed before it began have returned.

#[derive(Debug, Default)]
pub(super) struct Settled {
    offset: u64,
    /// An offset that is not settled yet, and the id of a transaction that began after it.
    next: Option<(u64, u32)>,
}

impl Settled {
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Notes that the transaction `xid` began after the stream had reached `offset`.
    pub fn note_barrier(&mut self, offset: u64, xid: u32) {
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
    fn an_offset_settles_when_all_that_is_older_than_its_barrier_has_ended() {
        let mut settled = Settled::default();
        settled.note_barrier(100, u32::MAX);
        settled.note_snapshot("4294967290:4294967297:4294967290");
        settled.note_barrier(200, 3);
        assert_eq!(settled.offset(), 0);
        settled.note_snapshot("4294967297:4294967301:4294967297");
        assert_eq!(settled.offset(), 100);
    }
}
