//! Sorted sets.

mod algebra;
pub mod leaderboard;
mod members;
pub mod pop;
pub mod range;
mod sample;
mod transfer;

pub use algebra::{zcombine, zintercard, zstore};
pub use members::{zadd, zincrby, zmscore, zrank, zrem, zrevrank, zscore};
pub use sample::{zrandmember, zscan};
pub use transfer::{bzmove, zmove};
