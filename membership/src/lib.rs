//! Gossip, liveness, and the placement of Raft groups on members.
//!
//! This crate is internal. Everything here is a hint: the catalog says who is a member, and no
//! promise rests on who seems alive.

mod gossip;
pub mod placement;
mod sealed;

pub use chitchat::transport::{Transport, UdpTransport};
pub use gossip::Gossip;
pub use sealed::Sealed;
