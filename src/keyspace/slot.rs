//! A key's Redis Cluster hash slot.
//!
//! A byte at a time, the CRC took 5% of a pipelined GET. Here it goes eight at a time.

pub const SLOTS: u16 = 16384;
const POLYNOMIAL: u16 = 0x1021;

/// `TABLES[n][byte]` is the CRC of that byte and then `n` zeros.
static TABLES: [[u16; 256]; 8] = {
    let (mut tables, mut byte) = ([[0; 256]; 8], 0);
    while byte < 256 {
        let (mut crc, mut bits) = ((byte as u16) << 8, 0);
        while bits < 64 {
            crc = crc << 1 ^ if crc & 0x8000 == 0 { 0 } else { POLYNOMIAL };
            tables[bits / 8][byte] = crc;
            bits += 1;
        }
        byte += 1;
    }
    tables
};

#[inline]
fn add_word(crc: u16, word: u64) -> u16 {
    let bytes = (word ^ u64::from(crc) << 48).to_le_bytes();
    (0..8).fold(0, |sum, at| sum ^ TABLES[at][usize::from(bytes[at])])
}

#[inline]
fn has_brace(word: u64) -> bool {
    const ONES: u64 = u64::MAX / 255;
    let others = word ^ (ONES * b'{' as u64);
    others.wrapping_sub(ONES) & !others & (ONES << 7) != 0
}

#[inline]
pub fn slot_of(name: &[u8]) -> u16 {
    // This CRC starts at zero, so zeros in front change nothing, and make whole words.
    let (head, words) = name.as_rchunks::<8>();
    let first = match name.first_chunk() {
        Some(word) => u64::from_be_bytes(*word).unbounded_shr(64 - 8 * head.len() as u32),
        None => head
            .iter()
            .fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    let words = words.iter().map(|word| u64::from_be_bytes(*word));
    let start = (add_word(0, first), has_brace(first));
    match words.fold(start, |(crc, has_tag), word| {
        (add_word(crc, word), has_tag | has_brace(word))
    }) {
        (crc, false) => crc % SLOTS,
        (_, true) => redis_protocol::redis_keyslot(name),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn slots_are_those_of_redis_cluster() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..40).cycle().take(20_000) {
            let byte = |_| {
                if rng.u8(..30) == 0 {
                    rng.choice(*b"{}").unwrap()
                } else {
                    rng.u8(..)
                }
            };
            let name: Vec<u8> = (0..len).map(byte).collect();
            assert_eq!(
                super::slot_of(&name),
                redis_protocol::redis_keyslot(&name),
                "{name:?}"
            );
        }
    }
}
