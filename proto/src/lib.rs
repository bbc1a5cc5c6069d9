//! The gRPC contract: the code that is generated from `schema/`, and conversions between its
//! messages and Rowhouse's own types.
//!
//! This crate is internal. `schema/rowhouse.proto` is public, and stays compatible between
//! releases.
//!
//! The generated code is kept in `src/generated`, which spares every build a protobuf compiler. After a
//! change to `schema/`, run `UPDATE_GOLDENFILES=1 cargo test -p rowhouse-proto --test generated`.

mod conversions;

/// The public gRPC contract.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod pb {
    include!("generated/rowhouse.v1.rs");

    /// The contract as an encoded `FileDescriptorSet`, for gRPC's reflection.
    pub const DESCRIPTOR: &[u8] = include_bytes!("generated/rowhouse.descriptor");
}

/// The gRPC service between nodes.
#[allow(missing_docs)]
pub mod peer {
    include!("generated/rowhouse.peer.rs");
}
