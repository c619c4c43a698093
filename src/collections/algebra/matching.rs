//! Finds what two rising lists of numbers have in common, with AVX2 where the processor has it.

/// Sets a bit in `marks` for each of `ours` that is among `theirs`.
#[allow(unsafe_code)]
pub fn mark_common(ours: &[u64], theirs: &[u64], marks: &mut [u8]) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && !crate::collections::processor::is_portable() {
        // SAFETY: the processor has AVX2, which is all that the function asks.
        let (our_count, their_count) = unsafe { mark_by_eights(ours, theirs, marks) };
        let marks = &mut marks[our_count / 8..];
        return mark_singly(&ours[our_count..], &theirs[their_count..], marks);
    }
    mark_singly(ours, theirs, marks);
}

fn mark_singly(ours: &[u64], theirs: &[u64], marks: &mut [u8]) {
    let (mut our_at, mut their_at) = (0, 0);
    while let (Some(our), Some(their)) = (ours.get(our_at), theirs.get(their_at)) {
        marks[our_at / 8] |= u8::from(our == their) << (our_at % 8);
        our_at += usize::from(our <= their);
        their_at += usize::from(their <= our);
    }
}

/// Compares eight of each with each other, and moves on in the list whose eight end lower.
/// Returns how many of each list it is done with.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn mark_by_eights(ours: &[u64], theirs: &[u64], marks: &mut [u8]) -> (usize, usize) {
    use std::arch::x86_64::{
        _mm256_castsi256_pd, _mm256_cmpeq_epi64, _mm256_movemask_pd, _mm256_or_si256,
        _mm256_set1_epi64x, _mm256_setr_epi64x, _mm256_setzero_si256,
    };

    let (ours, theirs) = (ours.as_chunks::<8>().0, theirs.as_chunks::<8>().0);
    let (mut our_at, mut their_at) = (0, 0);
    while let (Some(our), Some(their)) = (ours.get(our_at), theirs.get(their_at)) {
        for (half, &[a, b, c, d]) in our.as_chunks::<4>().0.iter().enumerate() {
            let four = _mm256_setr_epi64x(a as i64, b as i64, c as i64, d as i64);
            let mut equal = _mm256_setzero_si256();
            for &number in their {
                let other = _mm256_set1_epi64x(number as i64);
                equal = _mm256_or_si256(equal, _mm256_cmpeq_epi64(four, other));
            }
            marks[our_at] |= (_mm256_movemask_pd(_mm256_castsi256_pd(equal)) as u8) << (4 * half);
        }
        our_at += usize::from(our[7] <= their[7]);
        their_at += usize::from(their[7] <= our[7]);
    }
    (our_at * 8, their_at * 8)
}
