//! Runs scratch nodes on this machine, and measures calls to them or to anything else.
//!
//! This crate is internal. [`launch`] starts the nodes of `rowhouse demo`, `rowhouse bench`,
//! `ops/local-cluster` and the tests. [`measure`] is the engine of `rowhouse bench` and
//! `ops/bench`.
//!
//! It uses no other crate of Rowhouse's. It knows a node only by its command line and its HTTP
//! port, so it can run any build of one.

pub mod launch;
pub mod measure;
