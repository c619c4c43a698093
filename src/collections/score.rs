//! A score: any float but NaN.

use ordered_float::NotNan;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Score(NotNan<f64>);

const SIGN: u64 = 1 << 63;

impl Score {
    #[inline]
    pub fn new(value: f64) -> Option<Self> {
        NotNan::new(value).ok().map(Self)
    }

    /// Unions and intersections count an undefined result, such as `inf - inf`, as zero.
    #[inline]
    pub fn or_zero(value: f64) -> Self {
        Self::new(value).unwrap_or_default()
    }

    #[inline]
    pub fn get(self) -> f64 {
        self.0.into_inner()
    }

    /// An integer that sorts as the score does. Both zeros map to that of `+0`. Its low half is
    /// zero for whole numbers up to about two million, of either sign.
    #[inline]
    pub(super) fn order(self) -> u64 {
        let bits = self.get().to_bits();
        if bits & SIGN == 0 {
            bits | SIGN
        } else {
            SIGN - (bits & !SIGN)
        }
    }

    #[inline]
    pub(super) fn from_order(order: u64) -> Self {
        let bits = if order & SIGN == 0 {
            (SIGN - order) | SIGN
        } else {
            order & !SIGN
        };
        Self::or_zero(f64::from_bits(bits))
    }
}
