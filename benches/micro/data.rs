//! The members and collections that are measured.

use fastrand::Rng;
use zshard::collections::{Score, Set, SortedSet};

/// Fourteen bytes, as redis-benchmark makes of `m:__rand_int__`.
pub fn member(id: usize) -> [u8; 14] {
    let mut bytes = *b"m:000000000000";
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(id).as_bytes();
    bytes[14 - digits.len()..].copy_from_slice(digits);
    bytes
}

/// Fourteen hex digits that have nothing to do with those of the next.
pub fn player(id: usize) -> String {
    format!("{:014x}", Rng::with_seed(id as u64).u64(..1 << 56))
}

/// `len` of the first `among` players, with scores of two decimals.
pub fn board(len: usize, among: usize, rng: &mut Rng) -> SortedSet {
    let mut board = SortedSet::default();
    while board.len() < len {
        let score = Score::or_zero(f64::from(rng.u32(..10_000_000)) / 100.0);
        board.insert(player(rng.usize(..among)).as_bytes(), score);
    }
    board
}

pub fn set_of(name: fn(usize) -> String, len: usize, among: usize, rng: &mut Rng) -> Set {
    let mut set = Set::default();
    while set.len() < len {
        set.insert(name(rng.usize(..among)).as_bytes());
    }
    set
}
