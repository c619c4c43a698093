//! The hash of members and keys, seeded once for each process.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

#[cfg(test)]
use foldhash::quality::FixedState as Seed;
#[cfg(not(test))]
use foldhash::quality::RandomState as Seed;

static SEED: LazyLock<Seed> = LazyLock::new(Seed::default);

#[cfg(test)]
thread_local! {
    /// A test can have members collide as they otherwise do only among millions.
    pub static DROPPED_BITS: std::cell::Cell<u32> = const { std::cell::Cell::new(0) };
}

#[inline]
pub fn hash_bytes(bytes: &[u8]) -> u64 {
    let mut hasher = SEED.build_hasher();
    hasher.write(bytes);
    hasher.finish()
}

/// A member's place in hash order. The low half is zero, so a leaf stores only the high one.
#[inline]
pub fn hash_order(member: &[u8]) -> u64 {
    let hash = hash_bytes(member) >> 32;
    #[cfg(test)]
    let hash = hash >> DROPPED_BITS.get();
    hash << 32
}
