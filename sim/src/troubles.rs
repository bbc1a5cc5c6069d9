//! The faults that are under way, and the state that they put each part of the world in.
//!
//! That state is derived from all of them together, so faults can overlap and end in any order.

use std::collections::BTreeSet;
use std::time::Duration;

use rowhouse_types::simulation::Point;

use crate::clock;
use crate::disk::Health;
use crate::network::Link;
use crate::origin::Trouble;
use crate::plan::{Host, Kind};

/// Any two clocks then differ by just under the 5% that leases allow for.
const DRIFT: f64 = 0.024;

const STREAM_LAG: Duration = Duration::from_millis(600);

/// A fault that has struck.
#[derive(Debug, Clone)]
pub struct Strike {
    pub kind: Kind,
    pub point: Option<Point>,
    pub hosts: BTreeSet<Host>,
    pub start: Duration,
    pub end: Duration,
}

#[derive(Default)]
pub struct Troubles(Vec<Strike>);

impl Strike {
    /// A flapping partition is on in every other period. Its length is a function of the strike.
    fn is_flapped(&self) -> bool {
        let period_ms = 80 + self.start.as_millis() % 500;
        ((clock::elapsed() - self.start).as_millis() / period_ms).is_multiple_of(2)
    }
}

impl Troubles {
    pub fn add(&mut self, strike: Strike) {
        self.0.push(strike);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Forgets the faults that are over. Says whether any state may have changed.
    pub fn expire(&mut self) -> bool {
        let count = self.0.len();
        self.0.retain(|strike| strike.end > clock::elapsed());
        self.0.len() < count || self.has(Kind::Flapping)
    }

    pub fn is_down(&self, host: Host) -> bool {
        [Kind::Crash, Kind::PowerCut, Kind::Stop, Kind::Wipe]
            .iter()
            .any(|kind| self.hits(*kind, host))
    }

    pub fn is_frozen(&self, host: Host) -> bool {
        self.hits(Kind::Pause, host)
    }

    /// How long a step is by a host's own clock.
    pub fn local(&self, step: Duration, host: Host) -> Duration {
        match self.has(Kind::ClockDrift) {
            true if self.hits(Kind::ClockDrift, host) => step.mul_f64(1.0 - DRIFT),
            true => step.mul_f64(1.0 + DRIFT),
            false => step,
        }
    }

    pub fn disk(&self, host: Host) -> Health {
        match () {
            () if self.hits(Kind::FullDisk, host) => Health::Full,
            () if self.hits(Kind::SlowDisk, host) => Health::Slow,
            () => Health::Sound,
        }
    }

    pub fn link(&self, first: Host, second: Host) -> Link {
        let mut link = Link::default();
        let are_nodes = matches!((first, second), (Host::Node(_), Host::Node(_)));
        for strike in &self.0 {
            let (a, b) = (strike.hosts.contains(&first), strike.hosts.contains(&second));
            let is_across = a != b;
            let drops = match strike.kind {
                Kind::Partition => [is_across; 2],
                Kind::Split => [is_across && are_nodes; 2],
                Kind::Flapping => [is_across && strike.is_flapped(); 2],
                Kind::Mute => [a && !b, b && !a],
                Kind::Deaf => [b && !a, a && !b],
                Kind::BrokenLink => [a && b; 2],
                Kind::PowerCut => [a || b; 2],
                _ => [false; 2],
            };
            link.drops = [link.drops[0] || drops[0], link.drops[1] || drops[1]];
            link.is_held |= is_across && strike.kind == Kind::Hold;
            link.is_slow |= is_across && strike.kind == Kind::Delay;
            link.is_lossy |= is_across && strike.kind == Kind::Loss;
        }
        link
    }

    pub fn origin(&self, nodes: usize) -> Trouble {
        let is_cut_off = |node: &usize| {
            [Kind::OriginCut, Kind::PowerCut].iter().any(|kind| self.hits(*kind, Host::Node(*node)))
        };
        Trouble {
            is_stalled: self.has(Kind::OriginStall),
            is_down: self.has(Kind::OriginRestart),
            is_seen_late: self.has(Kind::LateVisibility),
            stream_lag: if self.has(Kind::StreamLag) { STREAM_LAG } else { Duration::ZERO },
            loses_replies: self.has(Kind::LostReply),
            cut_off: (0..nodes).filter(is_cut_off).collect(),
        }
    }

    fn has(&self, kind: Kind) -> bool {
        self.0.iter().any(|strike| strike.kind == kind)
    }

    fn hits(&self, kind: Kind, host: Host) -> bool {
        self.0.iter().any(|strike| strike.kind == kind && strike.hosts.contains(&host))
    }
}
