//! A string as a bitmap. Bit 0 is the highest of the first byte, and all past the end are 0.

use std::ops::Range;

use super::ByteString;

#[inline(always)]
fn count_anywhere(bytes: &[u8]) -> usize {
    let (words, rest) = bytes.as_chunks();
    let in_words = words
        .iter()
        .map(|&word| u64::from_ne_bytes(word).count_ones() as usize);
    in_words.sum::<usize>()
        + rest
            .iter()
            .map(|byte| byte.count_ones() as usize)
            .sum::<usize>()
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,popcnt")]
fn count_with_avx2(bytes: &[u8]) -> usize {
    count_anywhere(bytes)
}

#[allow(unsafe_code)]
fn count_ones(bytes: &[u8]) -> usize {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt") {
        // SAFETY: the processor has both features, which is all that the function asks.
        return unsafe { count_with_avx2(bytes) };
    }
    count_anywhere(bytes)
}

/// The bits before the first whole byte, the whole bytes, and the bits after them.
fn split(bits: Range<usize>) -> [Range<usize>; 3] {
    let head_end = bits.start.next_multiple_of(8).min(bits.end);
    let tail_start = (bits.end - bits.end % 8).max(head_end);
    [
        bits.start..head_end,
        head_end / 8..tail_start / 8,
        tail_start..bits.end,
    ]
}

impl ByteString {
    /// Fills `out` from `offset` on, with zeros past the end.
    #[inline]
    pub fn read(&self, offset: usize, mut out: &mut [u8]) {
        for piece in self.pieces(offset..self.len().min(offset + out.len())) {
            let (filled, rest) = out.split_at_mut(piece.len());
            filled.copy_from_slice(piece);
            out = rest;
        }
        out.fill(0);
    }

    #[inline]
    pub fn byte(&self, at: usize) -> u8 {
        let mut pieces = self.pieces(at..self.len().min(at + 1));
        pieces.next().map_or(0, |piece| piece[0])
    }

    #[inline]
    pub fn bit(&self, at: usize) -> bool {
        self.byte(at / 8) & (0x80 >> (at % 8)) != 0
    }

    /// The range must lie within the string, as for [`Self::find_bit`].
    pub fn count_bits(&self, bits: Range<usize>) -> usize {
        let [head, bytes, tail] = split(bits);
        let at_the_edges = head.chain(tail).filter(|&at| self.bit(at)).count();
        at_the_edges + self.pieces(bytes).map(count_ones).sum::<usize>()
    }

    pub fn find_bit(&self, value: bool, bits: Range<usize>) -> Option<usize> {
        const BLOCK_BYTES: usize = 128;
        let ([head, bytes, tail], other) = (split(bits), if value { 0 } else { u8::MAX });
        let mut at = bytes.start;
        let blocks = self
            .pieces(bytes)
            .flat_map(|piece| piece.chunks(BLOCK_BYTES));
        let mut among_bytes = blocks.filter_map(|block| {
            let start = at;
            at = start + block.len();
            (block.iter().fold(0, |found, byte| found | (byte ^ other)) != 0).then_some(())?;
            let index = block.iter().position(|&byte| byte != other)?;
            Some(8 * (start + index) + (block[index] ^ other).leading_zeros() as usize)
        });
        let among = |mut bits: Range<usize>| bits.find(|&at| self.bit(at) == value);
        among(head)
            .or_else(|| among_bytes.next())
            .or_else(|| among(tail))
    }
}
