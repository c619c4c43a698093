//! The improved estimator of Ertl, "New cardinality estimation algorithms for HyperLogLog sketches".

use super::{INDEX_BITS, REGISTERS, Registers};

/// Sums a series until a further term changes nothing.
fn converge(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        match sum + next_term() {
            next if next == sum => return sum,
            next => sum = next,
        }
    }
}

fn sigma(mut x: f64) -> f64 {
    let mut weight = 0.5;
    converge(x, || {
        (x, weight) = (x * x, 2.0 * weight);
        x * weight
    })
}

fn tau(mut x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let mut weight = 1.0;
    converge(1.0 - x, || {
        (x, weight) = (x.sqrt(), 0.5 * weight);
        -(1.0 - x).powi(2) * weight
    }) / 3.0
}

pub fn estimate(registers: &Registers) -> u64 {
    const FULL: usize = (u64::BITS - INDEX_BITS) as usize + 1;
    // Four tallies, as neighbours are often equal and would wait for each other.
    let mut tallies = [[0_u16; 64]; 4];
    for four in registers.as_chunks::<4>().0 {
        tallies
            .iter_mut()
            .zip(four)
            .for_each(|(tally, &value)| tally[usize::from(value & 63)] += 1);
    }
    let having = |value: usize| f64::from(tallies.iter().map(|tally| tally[value]).sum::<u16>());
    let all = REGISTERS as f64;
    if having(0) == all {
        return 0;
    }
    let highest = all * tau((all - having(FULL)) / all);
    let sum = (1..FULL).rfold(highest, |sum, value| (sum + having(value)) * 0.5);
    let alpha = 0.5 / std::f64::consts::LN_2;
    (alpha * all * all / (sum + all * sigma(having(0) / all))).round() as u64
}
