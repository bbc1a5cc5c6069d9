//! Real node processes in front of real databases, seen through the client and the command line.

mod commands;
mod failures;
mod grpc;
mod origin_faults;
mod reads;
mod rig;
mod starting;
mod writes;
