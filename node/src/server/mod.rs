//! A node's gRPC and HTTP ports, and the starting and stopping of all its parts.
//!
//! `node` starts a node, and `parts` wires it together. A client's call comes in at
//! `cache_service`, and `calls` hands it to the part that answers it. Another node's comes in at
//! `peer_service`.

mod accepted;
mod authentication;
mod cache_service;
mod calls;
mod console;
mod gauges;
mod grpc;
mod http;
mod node;
mod parts;
mod peer_service;
mod reports;
mod sessions;

pub use self::node::{Node, Seams};
