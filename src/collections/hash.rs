//! The hash of members and keys, seeded once for each process.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use foldhash::quality::RandomState;

static SEED: LazyLock<RandomState> = LazyLock::new(RandomState::default);

#[inline]
pub fn hash_bytes(bytes: &[u8]) -> u64 {
    let mut hasher = SEED.build_hasher();
    hasher.write(bytes);
    hasher.finish()
}

/// A member's place in hash order. The low half is zero, so a leaf stores only the high one.
#[inline]
pub fn hash_order(member: &[u8]) -> u64 {
    hash_bytes(member) >> 32 << 32
}
