//! Black-box tests: each starts the real binary and talks to it over sockets.
//!
//! Tests marked `ignore` need programs beyond Rust. `.ci/run` installs those and runs them.

mod support;

mod acl;
mod admin;
mod arbitrary_input;
mod blocking;
mod cluster;
mod command_list;
mod config_file;
mod config_rewrite;
mod consumer_groups;
mod deploy;
mod differential;
mod eviction;
mod expiry;
mod extensions;
mod field_expiry;
mod geo;
mod hashes_lists_streams;
mod heavy_work;
mod integer_sets;
mod invariants;
mod keyspace_events;
mod libraries;
mod limits;
mod linearizability;
mod maxmemory;
mod metrics;
mod monitor;
mod moving_waiters;
mod passwords;
mod persistence;
mod pipelines;
mod process;
mod protocol;
mod pubsub;
mod random_picks;
mod real_clients;
mod recorded;
mod replication;
mod scans;
mod scripts;
mod stress;
mod strings;
mod supervision;
mod threads;
mod tls;
mod tools;
mod tracking;
mod transactions;
