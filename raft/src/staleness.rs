//! The catalog's record of `max_staleness`, which may be on its way from one value to another.
//!
//! `node/src/feed/staleness.rs` carries a change through, and says why each step is needed.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How long leases last. It always holds that `granted` ≤ `wanted` ≤ `longest`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Staleness {
    /// Rises with every change to the other fields.
    pub revision: u64,
    /// The value that was last applied.
    pub wanted: Duration,
    /// The length of the leases that the feed grants.
    pub granted: Duration,
    /// No lease that may be live is longer.
    pub longest: Duration,
}

impl Staleness {
    /// That of a cluster which was founded with this value, and has never had another.
    pub fn founding(value: Duration) -> Self {
        Self { revision: 0, wanted: value, granted: value, longest: value }
    }

    /// Whether no change is under way.
    pub fn is_settled(&self) -> bool {
        self.granted == self.longest
    }

    /// Begins a change. Leases shorten at once, and waits for them lengthen at once.
    pub(crate) fn want(&mut self, wanted: Duration) {
        if wanted != self.wanted {
            let (granted, longest) = (self.granted.min(wanted), self.longest.max(wanted));
            *self = Self { revision: self.revision + 1, wanted, granted, longest };
        }
    }

    /// Ends the change that has this revision, unless another has overtaken it.
    pub(crate) fn settle(&mut self, revision: u64) {
        if revision == self.revision {
            *self = Self { revision: revision + 1, ..Self::founding(self.wanted) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_that_is_overtaken_forgets_no_long_lease_and_grants_none_early() {
        let seconds = |it: Staleness| [it.granted, it.wanted, it.longest].map(|it| it.as_secs());
        let mut staleness = Staleness::founding(Duration::from_secs(20));
        staleness.want(Duration::from_secs(1));
        assert_eq!(seconds(staleness), [1, 1, 20]);
        let overtaken = staleness.revision;
        staleness.want(Duration::from_secs(5));
        staleness.settle(overtaken);
        assert_eq!((seconds(staleness), staleness.is_settled()), ([1, 5, 20], false));
        staleness.settle(staleness.revision);
        assert_eq!((seconds(staleness), staleness.is_settled()), ([5, 5, 5], true));
    }
}
