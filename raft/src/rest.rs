//! Stops the timers of a table log that nobody is using, so that idle tables cost nothing.
//!
//! Timers decide only when to hold elections, so nothing here bears on safety. A follower's run
//! while its leader seems dead, and once it is asked for something, which shows that the asker could
//! not reach the leader. A leader's run while it is in use or a voter seems dead.

use std::time::Duration;

use tokio::time::Instant;

/// A follower that has just been asked gives the asker this long to find the leader and wake it.
const GRACE: Duration = Duration::from_millis(400);

/// The leader's is the longer, so that no follower is left waiting for its heartbeats.
const FOLLOWER_LINGER: Duration = Duration::from_secs(2);
const LEADER_LINGER: Duration = Duration::from_secs(4);

/// What a replica is, to the best of its knowledge.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// In this term, with every voter alive.
    Leads(u64),
    /// Under a leader that is alive.
    Follows,
    Troubled,
}

pub(crate) struct Rest {
    role: Role,
    used: Instant,
    /// When it was first used after a rest.
    woken: Instant,
}

impl Rest {
    pub fn new(now: Instant) -> Self {
        Self { role: Role::Troubled, used: now, woken: now }
    }

    /// Notes a use, and says whether a leader's timers may have stopped since the last.
    pub fn note_use(&mut self, now: Instant) -> bool {
        let idle = now - std::mem::replace(&mut self.used, now);
        if idle >= FOLLOWER_LINGER {
            self.woken = now;
        }
        idle >= LEADER_LINGER
    }

    pub fn needs_timers(&mut self, role: Role, now: Instant) -> bool {
        if std::mem::replace(&mut self.role, role) != role || role == Role::Troubled {
            self.note_use(now);
        }
        match role {
            Role::Leads(_) => now - self.used < LEADER_LINGER,
            Role::Follows => now - self.used < FOLLOWER_LINGER && now - self.woken >= GRACE,
            Role::Troubled => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the timers run at each time in milliseconds, with a use at 10 s.
    fn timers(role: Role, times: &[u64]) -> Vec<bool> {
        let start = Instant::now();
        let mut rest = Rest::new(start);
        rest.needs_timers(role, start);
        let at = |&millis: &u64| {
            let now = start + Duration::from_millis(millis);
            if millis == 10_000 {
                rest.note_use(now);
            }
            rest.needs_timers(role, now)
        };
        times.iter().map(at).collect()
    }

    #[test]
    fn a_leader_wakes_before_its_followers_and_rests_after_them() {
        let times = [9000, 10_000, 11_000, 13_000, 15_000];
        assert_eq!(timers(Role::Leads(1), &times), [false, true, true, true, false]);
        assert_eq!(timers(Role::Follows, &times), [false, false, true, false, false]);
        assert_eq!(timers(Role::Troubled, &times), [true; 5]);
    }
}
