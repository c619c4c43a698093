//! BITFIELD: integers of any width, at any bit of a string.

use std::ops::Range;

use smallvec::SmallVec;

use super::bitmap::parse_offset;
use crate::collections::ByteString;
use crate::command::{Call, Error, Outcome, Word, cost, int};
use crate::keyspace::{Event, Reader, View};
use crate::resp::parse_int;

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    width: u32,
    is_signed: bool,
}

impl Field {
    fn parse(call: &Call<'_>, kind: &[u8], offset: &[u8]) -> Result<Self, Error> {
        let (is_signed, width) = match (kind.first(), kind.get(1..).and_then(parse_int)) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width as u32),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width as u32),
            _ => {
                return Err(Error::Invalid(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not \
                     supported but i64 is.",
                ));
            }
        };
        Ok(Self {
            offset: parse_offset(call, offset, Some(width))?,
            width,
            is_signed,
        })
    }

    fn bytes(self) -> Range<usize> {
        self.offset / 8..(self.offset + self.width as usize).div_ceil(8)
    }

    /// The field's bytes, at the top of a number.
    fn window(self, string: Option<&ByteString>) -> u128 {
        let mut bytes = [0; size_of::<u128>()];
        string.inspect(|string| string.read(self.offset / 8, &mut bytes[..self.bytes().len()]));
        u128::from_be_bytes(bytes)
    }

    /// How far up in its window the field is.
    fn shift(self) -> u32 {
        u128::BITS - self.width - self.offset as u32 % 8
    }

    fn wrapped(self, number: i128) -> i128 {
        let unused = i128::BITS - self.width;
        match self.is_signed {
            true => number << unused >> unused,
            false => number & ((1 << self.width) - 1),
        }
    }

    fn value_in(self, window: u128) -> i128 {
        self.wrapped((window >> self.shift()).cast_signed())
    }

    fn with_value(self, window: u128, value: i128) -> u128 {
        let mask = ((1 << self.width) - 1) << self.shift();
        window & !mask | value.cast_unsigned() << self.shift() & mask
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i128> {
        let max = (1 << (self.width - u32::from(self.is_signed))) - 1;
        let nearest = number.clamp(if self.is_signed { -max - 1 } else { 0 }, max);
        match overflow {
            Overflow::Wrap => Some(self.wrapped(number)),
            Overflow::Saturate => Some(nearest),
            Overflow::Fail => (nearest == number).then_some(number),
        }
    }
}

type Steps = SmallVec<[(Field, Action, Overflow); 4]>;

fn parse(call: &Call<'_>) -> Result<Steps, Error> {
    let (mut steps, mut overflow, mut options) = (Steps::new(), Overflow::Wrap, call.options(2));
    while let Some(word) = options.word() {
        let action: fn(i64) -> Action = match (word.get(), options.rest().len()) {
            (b"get", 2..) => |_| Action::Get,
            (b"set", 3..) => Action::Set,
            (b"incrby", 3..) => Action::Add,
            (b"overflow", 1..) => {
                overflow = match Word::new(options.value()?).get() {
                    b"wrap" => Overflow::Wrap,
                    b"sat" => Overflow::Saturate,
                    b"fail" => Overflow::Fail,
                    _ => return Err(Error::Invalid("Invalid OVERFLOW type specified")),
                };
                continue;
            }
            _ => return Err(Error::Syntax),
        };
        let field = Field::parse(call, options.value()?, options.value()?)?;
        let operand = if word.get() == b"get" {
            0
        } else {
            int(options.value()?)?
        };
        steps.push((field, action(operand), overflow));
    }
    Ok(steps)
}

pub fn bitfield_ro(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (steps, string) = (parse(call)?, reader.string(call.key()));
    if steps.iter().any(|&(_, action, _)| action != Action::Get) {
        return Err(Error::Invalid(
            "BITFIELD_RO only supports the GET subcommand",
        ));
    }
    let string = string?;
    call.reply.array(steps.len());
    for (field, ..) in steps {
        call.reply.int(field.value_in(field.window(string)) as i64);
    }
    Ok(())
}

pub fn bitfield(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (steps, key) = (parse(call)?, call.key());
    call.afford(steps.len(), cost::CHANGE)?;
    view.reader().string(key)?;
    call.reply.array(steps.len());
    for (field, action, overflow) in steps {
        let string = view.reader().string(key)?;
        let window = field.window(string);
        let old = field.value_in(window);
        let (new, answer) = match action {
            Action::Get => {
                call.reply.int(old as i64);
                continue;
            }
            // To an unsigned field, a negative number is a very large one.
            Action::Set(number) => {
                let number = if field.is_signed {
                    number.into()
                } else {
                    number.cast_unsigned().into()
                };
                (field.fit(number, overflow), Some(old))
            }
            Action::Add(amount) => (field.fit(old + i128::from(amount), overflow), None),
        };
        // A write that fails still makes room for its field.
        let (written, bytes) = (field.with_value(window, new.unwrap_or(old)), field.bytes());
        if written != window || string.is_none_or(|string| string.len() < bytes.end) {
            view.set_range(key, bytes.start, &written.to_be_bytes()[..bytes.len()])?;
            view.name_changes(Event::NONE);
        }
        match new {
            Some(new) => call.reply.int(answer.unwrap_or(new) as i64),
            None => call.reply.null(),
        }
    }
    Ok(())
}
