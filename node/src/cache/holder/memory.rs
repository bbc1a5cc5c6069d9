//! Shares `--memory` between cache groups, sets and results.
//!
//! The groups take what they need. Sets and results may each use whatever the other does not. When
//! both want more, each gets a share in proportion to its recent hits, so that a byte saves about as
//! much in the one as in the other.

use super::{Holder, State};

/// Neither is ever pressed below this share.
const SHARE_MIN: f64 = 0.125;

/// At each weighing, earlier hits count this much less.
const DECAY: f64 = 0.95;

/// The hits of sets and of results, in that order.
#[derive(Default)]
pub(super) struct Savings {
    recent: [f64; 2],
    totals: [u64; 2],
}

/// The memory that is in use, and the most that may be.
pub(crate) struct Usage {
    /// By sets, those of groups included.
    pub sets: usize,
    pub results: usize,
    pub budget: usize,
}

impl Holder {
    pub fn usage(&self) -> Usage {
        let State { store, groups, results, budget_bytes, .. } = &*self.state.read();
        Usage {
            sets: store.bytes() + groups.bytes(),
            results: results.bytes(),
            budget: *budget_bytes,
        }
    }

    /// Takes account of what the groups have come to. Returns the memory that all have together.
    pub fn share_memory(&self) -> usize {
        let mut state = self.state.write();
        state.share_memory();
        state.budget_bytes
    }

    /// Takes in how many hits the sets and the results have had in all.
    pub fn weigh(&self, totals: [u64; 2]) {
        let savings = &mut self.state.write().savings;
        for ((recent, before), total) in savings.recent.iter_mut().zip(savings.totals).zip(totals) {
            *recent = *recent * DECAY + total.saturating_sub(before) as f64;
        }
        savings.totals = totals;
    }
}

impl State {
    pub(super) fn share_memory(&mut self) {
        let free = self.budget_bytes.saturating_sub(self.groups.bytes());
        let [by_sets, by_results] = self.savings.recent.map(|hits| hits + 1.0);
        let share = (by_results / (by_sets + by_results)).clamp(SHARE_MIN, 1.0 - SHARE_MIN);
        let for_results = (free as f64 * share) as usize;
        self.results.set_budget(for_results.max(free.saturating_sub(self.store.bytes())));
        // A new budget has the store look at every table, so a small change is not worth making.
        let step = (free / 256).max(1);
        let for_sets =
            free.saturating_sub(self.results.bytes().min(for_results).next_multiple_of(step));
        if self.store.budget() != for_sets {
            self.store.set_budget(for_sets);
        }
    }
}
