//! Machines, which are network namespaces, and the router between them.
//!
//! The namespaces have no names and no link to the real network. They go when this process does.

use std::fs::File;
use std::io::Write;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};

use nix::sched::{CloneFlags, setns, unshare};

/// Every machine's address is in this.
pub const SUBNET: &str = "10.77.0.0/16";

pub struct Router {
    namespace: Namespace,
    machines: u8,
}

pub struct Machine {
    namespace: Namespace,
    pub ip: Ipv4Addr,
}

struct Namespace(File);

impl Router {
    /// Moves the calling thread off the real network for good, and returns the machine it is on.
    pub fn new() -> nix::Result<(Self, Machine)> {
        unshare(CloneFlags::CLONE_NEWNET)?;
        let mut router = Self { namespace: Namespace::new(), machines: 0 };
        router.namespace.enter(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")).unwrap();
        let here = router.link(Namespace::current());
        Ok((router, here))
    }

    pub fn add_machine(&mut self) -> Machine {
        self.link(Namespace::new())
    }

    /// Drops, with no word to the sender, all that one machine sends to another.
    pub fn cut(&self, from: Ipv4Addr, to: Ipv4Addr) {
        self.namespace.ip(&format!("rule add from {from} to {to} blackhole"));
    }

    pub fn heal(&self) {
        self.namespace.ip("rule flush\nrule add priority 32766 lookup main");
    }

    fn link(&mut self, namespace: Namespace) -> Machine {
        self.machines += 1;
        let (number, path) = (self.machines, namespace.path());
        let [gateway, ip] = [1, 2].map(|host| Ipv4Addr::new(10, 77, number, host));
        self.namespace.ip(&format!(
            "link add to{number} type veth peer name eth0 netns {path}
             address add {gateway}/24 dev to{number}
             link set to{number} up"
        ));
        namespace.ip(&format!(
            "address add {ip}/24 dev eth0
             link set lo up
             link set eth0 up
             route add default via {gateway}"
        ));
        Machine { namespace, ip }
    }
}

impl Machine {
    /// The threads and processes that `start` starts stay on this machine.
    pub fn run<T>(&self, start: impl FnOnce() -> T) -> T {
        self.namespace.enter(start)
    }
}

impl Namespace {
    fn current() -> Self {
        Self(File::open("/proc/thread-self/ns/net").unwrap())
    }

    fn new() -> Self {
        Self::current()
            .enter(|| unshare(CloneFlags::CLONE_NEWNET).map(|()| Self::current()))
            .unwrap()
    }

    fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        let before = Self::current();
        setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
        let result = work();
        setns(&before.0, CloneFlags::CLONE_NEWNET).unwrap();
        result
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs commands of `ip`, one on each line.
    fn ip(&self, commands: &str) {
        let ip =
            self.enter(|| Command::new("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn());
        let mut ip = ip.expect("cannot run ip; install iproute2");
        writeln!(ip.stdin.take().unwrap(), "{commands}").unwrap();
        assert!(ip.wait().unwrap().success(), "ip failed at: {commands}");
    }
}
