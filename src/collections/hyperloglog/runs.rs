//! The sparse form: runs of equal registers.
//!
//! `00llllll` is up to 64 zeros, `01llllll llllllll` is more of them, and `1vvvvvll` is up to four
//! registers of up to 32. Lengths and values are stored less one.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::{REGISTERS, Registers};

const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZEROS: usize = 64;

#[derive(Clone, Copy)]
struct Run {
    value: u8,
    len: usize,
    bytes: usize,
}

#[inline]
fn run_at(bytes: &[u8], at: usize) -> Option<Run> {
    let (value, len, bytes) = match *bytes.get(at)? {
        first @ 0x80.. => ((first >> 2 & 31) + 1, usize::from(first & 3), 1),
        first @ 0x40.. => (
            0,
            usize::from(first & 63) << 8 | usize::from(*bytes.get(at + 1)?),
            2,
        ),
        first => (0, first.into(), 1),
    };
    Some(Run {
        value,
        len: len + 1,
        bytes,
    })
}

fn value_run(value: u8, len: usize) -> u8 {
    0x80 | (value - 1) << 2 | (len - 1) as u8
}

/// One run, as up to three that take its place.
pub struct Split {
    old: Range<usize>,
    new: ArrayVec<u8, 5>,
    previous_at: usize,
}

impl Split {
    fn push(&mut self, value: u8, len: usize) {
        match (value, len) {
            (_, 0) => {}
            (0, ..=MAX_SHORT_ZEROS) => self.new.push(len as u8 - 1),
            (0, _) => self.new.extend((0x4000 | (len as u16 - 1)).to_be_bytes()),
            _ => self.new.push(value_run(value, len)),
        }
    }

    /// The runs begin at `start`.
    pub fn apply(self, bytes: &mut Vec<u8>, start: usize) {
        /// Redis joins equal neighbours for so many steps, and its bytes are to be ours.
        const STEPS: usize = 5;
        bytes.splice(start + self.old.start..start + self.old.end, self.new);
        let mut at = start + self.previous_at;
        for _ in 0..STEPS {
            let Some(run) = run_at(bytes, at) else {
                return;
            };
            match run_at(bytes, at + run.bytes) {
                Some(next)
                    if run.value > 0
                        && next.value == run.value
                        && run.len + next.len <= MAX_VALUE_RUN =>
                {
                    bytes.remove(at);
                    bytes[at] = value_run(run.value, run.len + next.len);
                }
                _ => at += run.bytes,
            }
        }
    }
}

pub enum Change {
    None,
    Split(Split),
    /// It takes the dense form.
    Outgrown,
}

/// Its methods return `None` if the runs are damaged.
pub struct Runs<'a>(pub &'a [u8]);

impl Runs<'_> {
    pub fn merge_into(&self, registers: &mut Registers) -> Option<()> {
        let (mut at, mut index) = (0, 0);
        while at < self.0.len() {
            let run = run_at(self.0, at)?;
            let span = registers.get_mut(index..index + run.len)?;
            if run.value > 0 {
                span.iter_mut()
                    .for_each(|most| *most = run.value.max(*most));
            }
            (at, index) = (at + run.bytes, index + run.len);
        }
        (index == REGISTERS).then_some(())
    }

    /// What it takes to raise a register, with `room` for more bytes.
    pub fn plan(&self, index: usize, value: u8, room: usize) -> Option<Change> {
        if value > MAX_VALUE {
            return Some(Change::Outgrown);
        }
        let (mut previous_at, mut at, mut before) = (0, 0, index);
        let run = loop {
            match run_at(self.0, at)? {
                run if before < run.len => break run,
                run => (previous_at, at, before) = (at, at + run.bytes, before - run.len),
            }
        };
        if run.value >= value {
            return Some(Change::None);
        }
        let mut split = Split {
            old: at..at + run.bytes,
            new: ArrayVec::new(),
            previous_at,
        };
        split.push(run.value, before);
        split.push(value, 1);
        split.push(run.value, run.len - before - 1);
        Some(if split.new.len() > run.bytes + room {
            Change::Outgrown
        } else {
            Change::Split(split)
        })
    }
}
