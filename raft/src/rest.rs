//! Stops the timers of a table log that nobody is using, so that idle tables cost nothing.
//!
//! Timers decide only when heartbeats are sent and elections are held, so nothing here bears on
//! safety. A leader's timers run while the log is in use, or while a voter seems dead. A follower's
//! run while its leader seems dead, and for a while after it is asked for something, which suggests
//! that the asker could not reach the leader.
//!
//! The delays below keep a healthy leader from being deposed as the log wakes:
//!
//! 1. The log rests, so its followers have heard no heartbeat for a long time.
//! 2. A node that does not know who leads asks a follower first.
//! 3. If that follower's timers started at once, it would find its election overdue, and stand.
//!
//! So a follower waits for [`GRACE`], in which the asker finds the leader and wakes it. For the
//! same reason a leader goes back to rest later than its followers do.

use std::time::Duration;

use tokio::time::Instant;

/// A follower that has just been asked gives the asker this long to find the leader and wake it.
const GRACE: Duration = Duration::from_millis(400);

/// How long timers run on after the last use. A leader's run longer, so that no follower is left
/// waiting for its heartbeats.
const FOLLOWER_LINGER: Duration = Duration::from_secs(2);
const LEADER_LINGER: Duration = Duration::from_secs(4);

/// What a replica is, to the best of its knowledge.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// It leads in this term, and every voter seems alive.
    Leads(u64),
    /// It follows a leader that seems alive.
    Follows,
    /// It knows of no live leader, or it leads and a voter seems dead. Its timers always run.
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

    /// Whether the timers should run now. A change of role counts as a use.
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
