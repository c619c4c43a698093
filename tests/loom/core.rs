//! The server's own files, under the paths by which they know each other.

#![allow(
    dead_code,
    unused_imports,
    reason = "the models use only the concurrent parts"
)]

pub use zshard::{collections, config, telemetry};

#[path = "../../src/keyspace"]
pub mod keyspace {
    pub use zshard::keyspace::*;

    pub mod table;
}

#[path = "../../src/engine"]
pub mod engine {
    pub mod commit {
        pub mod sequencer;
        pub mod shard_set;
    }

    pub mod mvcc;

    pub mod registry {
        pub mod waiters {
            pub mod queue;
        }
    }
}
