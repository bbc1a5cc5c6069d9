//! The network: turmoil, with a host for each machine, and the state of the link between each two.

mod kernel;

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, UNIX_EPOCH};

use crate::plan::Host;

pub use self::kernel::Kernel;

const SLOW_LATENCY: Duration = Duration::from_millis(400);
const LOSS_RATE: f64 = 0.03;

pub struct Network {
    sim: turmoil::Sim<'static>,
    latency_max: Duration,

    hosts: Vec<Host>,
    links: BTreeMap<(Host, Host), Link>,
}

/// What is wrong between two hosts.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Link {
    /// Whether what the first sends is dropped, and what the second sends. Turmoil never resends,
    /// so a connection that has lost a segment hangs until its keep-alive ends it.
    pub drops: [bool; 2],
    /// Nothing arrives until this is over, and then all of it does, as when TCP resends.
    pub is_held: bool,
    pub is_slow: bool,
    pub is_lossy: bool,
}

pub fn ip(host: Host) -> IpAddr {
    match host {
        Host::Node(number) => Ipv4Addr::new(10, 0, 0, number as u8 + 10).into(),
        Host::Client(number) => Ipv4Addr::new(10, 0, 1, number as u8 + 10).into(),
    }
}

impl Network {
    pub fn new(seed: u64, step: Duration, latency_max: Duration) -> Self {
        let sim = turmoil::Builder::new()
            .rng_seed(seed)
            .epoch(UNIX_EPOCH)
            .simulation_duration(Duration::MAX)
            .tick_duration(step)
            .max_message_latency(latency_max)
            .tcp_capacity(1 << 16)
            .udp_capacity(1 << 12)
            .enable_random_order()
            .build();
        Self { sim, latency_max, hosts: Vec::new(), links: BTreeMap::new() }
    }

    pub fn plug_in(&mut self, host: Host) -> Kernel {
        let (kernel, software) = Kernel::new();
        self.sim.client(ip(host), software);
        self.hosts.push(host);
        kernel
    }

    pub fn step(&mut self) {
        self.sim.step().expect("a kernel does not fail");
    }

    /// Makes each link as `wanted` says.
    pub fn set_links(&mut self, wanted: impl Fn(Host, Host) -> Link) {
        for (index, &first) in self.hosts.iter().enumerate() {
            for &second in &self.hosts[index + 1..] {
                let (link, a, b) = (wanted(first, second), ip(first), ip(second));
                if self.links.insert((first, second), link).unwrap_or_default() == link {
                    continue;
                }
                let latency = if link.is_slow { SLOW_LATENCY } else { self.latency_max };
                self.sim.set_link_max_message_latency(a, b, latency);
                // Turmoil's losses would repair the link.
                let is_lossy = link.is_lossy && !link.is_held && link.drops == [false; 2];
                self.sim.set_link_fail_rate(a, b, if is_lossy { LOSS_RATE } else { 0.0 });
                match link.is_held {
                    true => self.sim.hold(a, b),
                    false => self.sim.release(a, b),
                }
                for (_, (from, to)) in
                    link.drops.into_iter().zip([(a, b), (b, a)]).filter(|it| it.0)
                {
                    self.sim.partition_oneway(from, to);
                }
            }
        }
    }
}
