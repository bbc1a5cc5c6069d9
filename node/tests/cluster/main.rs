//! Real node processes in front of real databases, seen through the client and the command line.

mod aliases;
mod anomalies;
mod bank;
mod checkups;
mod commands;
mod configuring;
mod disk_faults;
mod eviction;
mod failures;
mod groups;
mod grpc;
mod loaders;
mod origin_faults;
mod reads;
mod resizing;
mod restarts;
mod security;
mod sets;
mod sql;
mod starting;
mod transactions;
mod upgrades;
mod waits;
mod watching;
mod write_batches;
mod writes;
