//! What nodes and clients share to run on Tokio: the network seam, TLS, tokens, tasks that end
//! together, and bounded queues of outgoing messages.
//!
//! This crate is internal. Every connection goes through [`net::Network`], so that the simulator
//! can replace the network and run all else as it is.

mod connection_task;
pub mod cores;
pub mod frames;
pub mod net;
pub mod outbox;
mod rewound;
pub mod tasks;
pub mod tls;
pub mod token;
pub mod watched;
