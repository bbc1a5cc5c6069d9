//! Which ports a node uses, and how to find free ones.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::sync::{Mutex, PoisonError};

/// A node uses the port that it is told to listen on, and the next two.
pub const PORTS_PER_NODE: u16 = 3;

/// The SQL port of a node that is told to listen on `port`.
pub fn sql_port(port: u16) -> u16 {
    port + 1
}

/// The HTTP port of a node that is told to listen on `port`.
pub fn http_port(port: u16) -> u16 {
    port + 2
}

/// Finds `count` free loopback ports in a row, and returns the first.
///
/// This process is never given the same port twice, so a port stays its owner's while the owner is
/// not listening. The search starts at a random place, so that two processes seldom meet, and well
/// below the range that the system hands to outgoing connections.
pub fn free_ports(count: u16) -> Option<u16> {
    static NEXT: Mutex<Option<u16>> = Mutex::new(None);
    let mut next = NEXT.lock().unwrap_or_else(PoisonError::into_inner);
    let next = next.get_or_insert_with(|| rand::random_range(15_000..28_000));
    loop {
        let ports = *next..next.checked_add(count)?;
        *next = ports.end;
        if ports.clone().all(is_free) {
            return Some(ports.start);
        }
    }
}

fn is_free(port: u16) -> bool {
    let address = (Ipv4Addr::LOCALHOST, port);
    TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok()
}
