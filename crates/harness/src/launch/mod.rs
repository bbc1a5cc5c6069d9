//! Starts nodes in processes of their own, waits until they are ready, and kills them.
//!
//! [`Node`] does all of that. The tests also restart nodes and watch them fail to start, so they
//! use the steps that it is made of: [`spawn`], [`Http::until_ready`] and [`kill`].

mod http;
mod node;
mod ports;

pub use self::http::Http;
pub use self::node::{Node, StartError, kill, spawn};
pub use self::ports::{PORTS_PER_NODE, free_ports, http_port, sql_port};
