//! The path that each request takes: lock-free reads, one shard, several side by side, or the
//! coordinator.

mod coordinator;
mod engine;
mod gathered_store;
mod keeper;
mod quiesce;
mod read;

mod retry;
mod route;
mod scope;
mod turn;
mod undeclared;

pub use engine::Engine;
pub use route::Progress;
