//! When a replica last helped a leader to confirm that it leads.

use std::time::Duration;

use rowhouse_types::clock::Time;
use rowhouse_types::planted;

pub(crate) struct Quorums {
    /// The highest term in which it has, and when.
    latest: (u64, Time),
    /// The last time in any earlier term. Nothing is known of the time before the replica opened.
    earlier: Time,
}

impl Quorums {
    pub fn new(now: Time) -> Self {
        Self { latest: (0, now), earlier: now }
    }

    pub fn note(&mut self, term: u64, now: Time) {
        match self.latest {
            _ if planted!(SkipQuorumRecord) => {}
            (latest, _) if term < latest => self.earlier = now,
            (latest, then) if term > latest => {
                (self.earlier, self.latest) = (self.earlier.max(then), (term, now))
            }
            _ => self.latest.1 = now,
        }
    }

    /// At least how long it is since the last time in a term before this one.
    pub fn silence(&self, before_term: u64, now: Time) -> Duration {
        let (term, then) = self.latest;
        now.since(if term < before_term { then.max(self.earlier) } else { self.earlier })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_earlier_terms_and_the_start_break_a_silence() {
        let second = |count| Time::default() + Duration::from_secs(count);
        let mut quorums = Quorums::new(second(1));
        assert_eq!(quorums.silence(4, second(3)).as_secs(), 2);
        quorums.note(4, second(5));
        quorums.note(5, second(8));
        assert_eq!([5, 6].map(|term| quorums.silence(term, second(9)).as_secs()), [4, 1]);
        quorums.note(4, second(9));
        assert_eq!(quorums.silence(5, second(9)).as_secs(), 0);
    }
}
