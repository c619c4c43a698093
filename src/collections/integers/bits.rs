//! A row of bits in unaligned words, the first in the lowest place.

pub type Word = [u8; 8];
pub const WORD_BITS: usize = 64;

/// The place of the set bit that has `rank` others below it.
#[inline(always)]
fn select_in(mut word: u64, mut rank: u32) -> usize {
    let mut place = 0;
    for half in [32, 16, 8, 4, 2, 1] {
        let below = (word & ((1 << half) - 1)).count_ones();
        let (skipped, counted) =
            std::hint::select_unpredictable(rank >= below, (half, below), (0, 0));
        (word, rank, place) = (word >> skipped, rank - counted, place + skipped);
    }
    place
}

/// The place of the bit of this `value` that has `rank` others like it before it.
#[inline]
#[allow(unsafe_code)]
pub fn select(words: &[Word], value: bool, rank: usize) -> Option<usize> {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("popcnt") && !crate::collections::processor::is_portable() {
        // SAFETY: the processor counts bits, which is all that the function asks.
        return unsafe { select_with_popcnt(words, value, rank) };
    }
    select_anywhere(words, value, rank)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "popcnt")]
fn select_with_popcnt(words: &[Word], value: bool, rank: usize) -> Option<usize> {
    select_anywhere(words, value, rank)
}

#[inline(always)]
fn select_anywhere(words: &[Word], value: bool, mut rank: usize) -> Option<usize> {
    for (at, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word) ^ if value { 0 } else { u64::MAX };
        let count = word.count_ones() as usize;
        if rank < count {
            return Some(at * WORD_BITS + select_in(word, rank as u32));
        }
        rank -= count;
    }
    None
}

/// How many bits in a row are set from `start` on.
#[inline]
pub fn run_from(words: &[Word], start: usize) -> usize {
    let mut end = start;
    while let Some(word) = words.get(end / WORD_BITS) {
        let left = WORD_BITS - end % WORD_BITS;
        let run = (u64::from_le_bytes(*word) >> (end % WORD_BITS)).trailing_ones() as usize;
        end += run;
        if run < left {
            break;
        }
    }
    end - start
}

/// Gives the place of the next set bit at each call, from `start` on. There must be one.
#[inline]
pub fn ones_from(words: &[Word], start: usize) -> impl FnMut() -> usize {
    let mut at = start / WORD_BITS;
    let mut word = u64::from_le_bytes(words[at]) & u64::MAX << (start % WORD_BITS);
    move || {
        while word == 0 {
            at += 1;
            word = u64::from_le_bytes(words[at]);
        }
        let place = at * WORD_BITS + word.trailing_zeros() as usize;
        word &= word - 1;
        place
    }
}

/// Sets the bit at `place`, after moving those from there on up. The last one must be clear.
#[inline]
pub fn insert_one(words: &mut [Word], place: usize) {
    let (mut carry, mut moved) = (1 << (place % WORD_BITS), u64::MAX << (place % WORD_BITS));
    for bytes in &mut words[place / WORD_BITS..] {
        let word = u64::from_le_bytes(*bytes);
        *bytes = (word & !moved | carry | (word & moved) << 1).to_le_bytes();
        (carry, moved) = (word >> (WORD_BITS - 1), u64::MAX);
    }
}

/// Moves the bits after `place` down over it.
#[inline]
pub fn remove(words: &mut [Word], place: usize) {
    let mut moved = u64::MAX << (place % WORD_BITS);
    for at in place / WORD_BITS..words.len() {
        let word = u64::from_le_bytes(words[at]);
        let carry = words
            .get(at + 1)
            .map_or(0, |next| u64::from(next[0]) << (WORD_BITS - 1));
        words[at] = (word & !moved | word >> 1 & moved | carry).to_le_bytes();
        moved = u64::MAX;
    }
}
