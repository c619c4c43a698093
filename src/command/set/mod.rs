//! Plain sets.

mod algebra;
mod members;
mod sample;

pub use algebra::{scombine, scount, sstore};
pub use members::{INTSET_LEN, sadd, sismember, smembers, smismember, smove, srem};
pub use sample::{spop, srandmember, sscan};
