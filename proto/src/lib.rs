//! The gRPC contract: the code that is generated from `schema/`, and conversions between its
//! messages and Rowhouse's own types.
//!
//! This crate is internal. `schema/rowhouse.proto` is public, and stays compatible between
//! releases.

mod conversions;

/// The public gRPC contract.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod pb {
    tonic::include_proto!("rowhouse.v1");

    /// The contract as an encoded `FileDescriptorSet`, for gRPC's reflection.
    pub const DESCRIPTOR: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/rowhouse.descriptor"));
}

/// The gRPC service between nodes.
#[allow(missing_docs)]
pub mod peer {
    tonic::include_proto!("rowhouse.peer");
}
