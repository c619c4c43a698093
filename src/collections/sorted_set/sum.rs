//! The sum of a range of scores. It is exact until it is rounded at the end, so neither the order
//! of the additions nor the layout of the tree shows in it.

use std::ops::Range;

use super::{Form, SortedSet};
use crate::collections::Score;
use crate::collections::tree::{Leaf, partition_point};

const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
/// The exponent of the least float.
const LEAST_EXPONENT: i32 = -1074;
/// Room for the greatest float, and for the carries of 2^64 of them.
const LIMBS: usize = 35;
const LEAVES_AHEAD: usize = 8;

/// A whole number of least floats, 64 bits to a limb. The carries wait in the limbs' high halves.
struct Exact {
    limbs: [i128; LIMBS],
    /// The sum of the infinities, if there are any.
    infinite: f64,
}

impl Exact {
    /// Adds `count` floats that have this sign and exponent in `head`, and these fractions in all.
    fn add(&mut self, head: u64, count: u64, fractions: u64) {
        let (sign, exponent) = (if head >> 11 == 0 { 1 } else { -1 }, head as usize & 0x7ff);
        if exponent == 0x7ff {
            return self.infinite += f64::from_bits(head << FRACTION_BITS);
        }
        let leading_ones = if exponent == 0 {
            0
        } else {
            count << FRACTION_BITS
        };
        let shift = exponent.saturating_sub(1);
        let shifted = u128::from(fractions + leading_ones) << (shift % 64);
        self.limbs[shift / 64] += sign * i128::from(shifted as u64);
        self.limbs[shift / 64 + 1] += sign * (shifted >> 64) as i128;
    }

    /// Its limbs times `sign` with the carries made, and whether that is below zero.
    fn carried(&self, sign: i128) -> ([u64; LIMBS], bool) {
        let mut carry = 0;
        let limbs = self.limbs.map(|limb| {
            let whole = sign * limb + carry;
            carry = whole >> 64;
            whole as u64
        });
        (limbs, carry < 0)
    }

    fn rounded(&self) -> f64 {
        if self.infinite != 0.0 {
            return self.infinite;
        }
        let sign = if self.carried(1).1 { -1 } else { 1 };
        let (limbs, _) = self.carried(sign);
        let low = limbs
            .iter()
            .rposition(|&limb| limb != 0)
            .unwrap_or(0)
            .saturating_sub(1);
        // All that lies below the top two limbs can only break a tie.
        let rest = limbs[..low].iter().any(|&limb| limb != 0);
        let top = u128::from(limbs[low + 1]) << 64 | u128::from(limbs[low]) | u128::from(rest);
        let (exponent, power) = (LEAST_EXPONENT + 64 * low as i32, |exponent| {
            2f64.powi(exponent)
        });
        sign as f64 * top as f64 * power(exponent / 2) * power(exponent - exponent / 2)
    }
}

impl SortedSet {
    /// `None` if the scores at `ranks` have both infinities.
    pub fn sum(&self, ranks: Range<usize>) -> Option<Score> {
        let mut sum = Exact {
            limbs: [0; LIMBS],
            infinite: 0.0,
        };
        // A leaf has too few scores to overflow a word, and most have one exponent.
        let leaves = match &self.0 {
            Form::Small(block) => vec![(block, ranks)],
            Form::Large(large) => large.order.list_leaves(ranks),
        };
        for (at, (block, range)) in leaves.iter().enumerate() {
            leaves
                .get(at + LEAVES_AHEAD)
                .inspect(|(ahead, _)| ahead.prefetch_orders());
            let bits = |index| Score::from_order(block.order(index)).get().to_bits();
            let mut start = range.start;
            while start < range.end {
                let (first, head) = (bits(start), bits(start) >> FRACTION_BITS);
                let end = match bits(range.end - 1) >> FRACTION_BITS == head {
                    true => range.end,
                    false => partition_point(start..range.end, |index| {
                        bits(index) >> FRACTION_BITS == head
                    }),
                };
                // With one sign and exponent, fractions differ by as much as their orders do.
                let count = (end - start) as u64;
                let rise = block
                    .sum_of_orders(start..end)
                    .wrapping_sub(block.order(start).wrapping_mul(count));
                let level = (first & ((1 << FRACTION_BITS) - 1)) * count;
                sum.add(
                    head,
                    count,
                    if head >> 11 == 0 {
                        level + rise
                    } else {
                        level - rise
                    },
                );
                start = end;
            }
        }
        Score::new(sum.rounded())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(scores: &[f64]) -> Option<f64> {
        let mut set = SortedSet::default();
        for (at, &score) in scores.iter().enumerate() {
            set.insert(&at.to_le_bytes(), Score::or_zero(score));
        }
        set.sum(0..set.len()).map(Score::get)
    }

    #[test]
    fn sum_is_the_exact_one_rounded_once() {
        let (max, least, infinity) = (f64::MAX, f64::from_bits(1), f64::INFINITY);
        for (scores, expected) in [
            (&[][..], Some(0.0)),
            (&[0.1; 10], Some(1.0)),
            (&[-1e16, 1.0, 1e16], Some(1.0)),
            (&[1e16, 1.0], Some(1e16)),
            (&[1e16, 1.0, least], Some(1e16 + 2.0)),
            (&[-max, -max, max, max, -least], Some(-least)),
            (&[max, max], Some(infinity)),
            (&[-max, -max, infinity], Some(infinity)),
            (&[-infinity, 1.0, infinity], None),
        ] {
            assert_eq!(sum(scores), expected, "{scores:?}");
        }
        let mut rng = fastrand::Rng::with_seed(1);
        for len in [1, 2, 100, 5000].repeat(10) {
            let wholes = Vec::from_iter((0..len).map(|_| i128::from(rng.i32(..)) << rng.u32(..80)));
            let scale = 2f64.powi(rng.i32(-900..800));
            let scores = Vec::from_iter(wholes.iter().map(|&whole| whole as f64 * scale));
            assert_eq!(
                sum(&scores),
                Some(wholes.iter().sum::<i128>() as f64 * scale)
            );
        }
    }
}
