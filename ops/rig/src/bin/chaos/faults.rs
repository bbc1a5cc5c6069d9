//! What is done to the cluster, and how it is undone.

use std::net::Ipv4Addr;
use std::time::Duration;

use nix::sys::signal::Signal;
use rand::random_range;
use rowhouse_history::TABLES;
use rowhouse_rig::Node;

use crate::clients::ClientThread;
use crate::network::{Machine, Router};
use crate::origin::Origin;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Fault {
    /// A node and a client are cut off from the other nodes and clients.
    Partition,
    /// A node is cut off from the other nodes alone.
    Split,
    /// A node is not heard by the other nodes, or by clients.
    OneWay,
    OriginCut,
    Kill,
    KillAll,
    Terminate,
    FreezeNode,
    FreezeClient,
    OriginCrash,
    /// PostgreSQL crashes, and a synchronous standby is promoted at its address or at the other one.
    Failover,
    BreakStream,
    LoseSlot,
    Rewrite,
}

/// Those that matter most are here twice.
pub const FAULTS: [Fault; 17] = {
    use Fault::*;
    [
        Partition,
        Partition,
        Split,
        OneWay,
        OriginCut,
        Kill,
        Kill,
        KillAll,
        Terminate,
        FreezeNode,
        FreezeNode,
        FreezeClient,
        OriginCrash,
        Failover,
        BreakStream,
        LoseSlot,
        Rewrite,
    ]
};

/// Everything that a fault can strike.
pub struct Site {
    pub router: Router,
    pub here: Machine,
    pub nodes: Vec<(Machine, Node)>,
    pub clients: Vec<ClientThread>,
    pub origin: Origin,
    pub is_origin_down: bool,
    /// The nodes that have been sent SIGTERM.
    pub stopping: Vec<usize>,
}

impl Site {
    /// Returns the node that was picked, though some faults strike none.
    pub fn strike(&mut self, fault: Fault, lasts: Duration) -> usize {
        let (victim, client) =
            (random_range(0..self.nodes.len()), random_range(0..self.clients.len()));
        let nodes: Vec<_> = self.nodes.iter().map(|(machine, _)| machine.ip).collect();
        let all: Vec<_> =
            nodes.iter().copied().chain(self.clients.iter().map(|it| it.ip)).collect();
        let end_stream = "select pg_terminate_backend(active_pid, 1000) from pg_replication_slots;";
        match fault {
            Fault::Partition => self.separate(&[nodes[victim], self.clients[client].ip], &all),
            Fault::Split => self.separate(&[nodes[victim]], &nodes),
            Fault::OneWay => all.iter().for_each(|other| self.router.cut(nodes[victim], *other)),
            Fault::OriginCut => self.separate(&[nodes[victim]], &[self.here.ip]),
            Fault::Kill => self.nodes[victim].1.kill(),
            Fault::KillAll => self.nodes.iter_mut().for_each(|(_, node)| node.kill()),
            Fault::Terminate => {
                self.signal(victim, Signal::SIGTERM);
                self.stopping.push(victim);
            }
            Fault::FreezeNode => self.signal(victim, Signal::SIGSTOP),
            Fault::FreezeClient => self.clients[client].freeze(lasts),
            Fault::OriginCrash => {
                self.origin.server.crash();
                self.is_origin_down = true;
            }
            Fault::Failover if self.is_origin_down => {}
            Fault::Failover => self.origin.fail_over(),
            Fault::BreakStream => self.origin.run(end_stream.to_owned()),
            Fault::LoseSlot => self.origin.run(format!(
                "{end_stream} select pg_drop_replication_slot(slot_name) from pg_replication_slots"
            )),
            Fault::Rewrite => self.origin.rewrite(random_range(0..TABLES.len())),
        }
        victim
    }

    /// Undoes every fault. It panics if a node has exited that should not have.
    pub async fn heal(&mut self) {
        self.router.heal();
        if std::mem::take(&mut self.is_origin_down) {
            self.origin.server.resume();
        }
        (0..self.nodes.len()).for_each(|node| self.signal(node, Signal::SIGCONT));
        let stopping = std::mem::take(&mut self.stopping);
        for (number, (machine, node)) in self.nodes.iter_mut().enumerate() {
            if stopping.contains(&number) && node.process.is_some() {
                assert_eq!(node.exit_code().await, Some(0), "node-{number} did not stop cleanly");
            }
            match &mut node.process {
                Some(process) => {
                    assert_eq!(process.0.try_wait().unwrap(), None, "node-{number} has exited")
                }
                None => machine.run(|| node.spawn()),
            }
        }
        for (_, node) in &self.nodes {
            node.ready().await;
        }
    }

    fn separate(&self, side: &[Ipv4Addr], from: &[Ipv4Addr]) {
        for &inside in side {
            for &other in from.iter().filter(|other| !side.contains(other)) {
                self.router.cut(inside, other);
                self.router.cut(other, inside);
            }
        }
    }

    fn signal(&self, node: usize, signal: Signal) {
        self.nodes[node].1.process.iter().for_each(|process| process.signal(signal));
    }
}
