//! The server's own files, under the paths by which they know each other.

#![allow(
    dead_code,
    unused_imports,
    reason = "the models use only the concurrent parts"
)]

pub use zshard::{collections, command, config};

#[path = "../../src/keyspace"]
pub mod keyspace {
    pub use zshard::keyspace::*;

    pub mod table;

    pub struct Partition(pub Box<[table::Table; DATABASES]>);
}

#[path = "../../src/engine"]
pub mod engine {
    pub mod commit;
    pub mod locks;
    pub mod mvcc;

    pub mod shard {
        pub mod try_lock;
    }

    pub mod registry {
        pub mod tracking {
            pub mod table;
        }
        pub mod waiters {
            pub mod queue;
        }
    }
}

#[path = "../../src/scheduler"]
pub mod scheduler {
    pub mod run_queues;
}
