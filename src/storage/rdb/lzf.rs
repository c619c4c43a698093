//! LZF expansion. Data is a series of literal runs and references back into the output.

/// The longest reference takes 3 bytes and yields 264.
const MAX_RATIO: usize = 88;

/// Appends the expansion of `compressed` to `out`; `None` unless it is exactly `len` bytes.
/// Nothing is reserved on the word of `len`.
pub fn expand(mut compressed: &[u8], len: u64, out: &mut Vec<u8>) -> Option<()> {
    let len = usize::try_from(len).ok()?;
    if len > compressed.len().saturating_mul(MAX_RATIO) {
        return None;
    }
    let start = out.len();
    while let Some(&control) = compressed.split_off_first() {
        let (high, low) = (usize::from(control >> 5), usize::from(control & 0x1F));
        if high == 0 {
            out.extend_from_slice(compressed.split_off(..=low)?);
        } else {
            let extra = match high {
                7 => *compressed.split_off_first()?,
                _ => 0,
            };
            let mut left = high + usize::from(extra) + 2;
            let distance = (low << 8 | usize::from(*compressed.split_off_first()?)) + 1;
            let from = start + (out.len() - start).checked_sub(distance)?;
            // A reference may overlap its own output, which repeats a pattern.
            while left > 0 {
                let count = left.min(out.len() - from);
                out.extend_from_within(from..from + count);
                left -= count;
            }
        }
        if out.len() - start > len {
            return None;
        }
    }
    (out.len() - start == len).then_some(())
}
