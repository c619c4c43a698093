//! Steps over what zshard does not store. Records carry no length of their own, so each is
//! described here as a layout of fields, and walked.

use std::io::Read;

use Field::{Bytes, List, ModuleData, Number, Text};

use super::error::Problem;
use super::format::{Dialect, kind, opcode};
use super::input::Input;

pub enum Field {
    Number,
    Text,
    Bytes(u64),
    /// A count, then the layout that many times.
    List(Layout),
    /// Tagged values, up to an end tag.
    ModuleData,
}

pub type Layout = &'static [Field];

/// A record that holds only hints, or a module's own state.
pub fn hint_layout(code: u8, dialect: Dialect) -> Option<Layout> {
    Some(match code {
        opcode::RESIZE_DB => &[Number, Number],
        opcode::IDLE => &[Number],
        opcode::FREQUENCY => &[Bytes(1)],
        opcode::SLOT_INFO => &[Number, Number, Number],
        opcode::MODULE_AUX => &[Number, ModuleData],
        opcode::REDIS_KEY_METADATA if dialect == Dialect::Redis => &[List(&[Bytes(4), ModuleData])],
        _ => return None,
    })
}

/// The name of an unsupported type, and its value's layout.
pub fn value_layout(code: u8) -> Option<(&'static str, Layout)> {
    (code == kind::MODULE).then_some(("module", &[Number, ModuleData]))
}

/// Two settings, the ids that each idempotent producer of a stream has used, and two counters.
pub const PRODUCERS: Layout = &[
    Number,
    Number,
    List(&[Text, List(&[Text, Number, Number])]),
    Number,
    Number,
];

pub fn fields<R: Read>(input: &mut Input<R>, layout: Layout) -> Result<(), Problem> {
    layout.iter().try_for_each(|field| match *field {
        Number => input.number().map(drop),
        Text => input.skip_string(),
        Bytes(len) => input.skip(len),
        List(each) => (0..input.count()?).try_for_each(|_| fields(input, each)),
        ModuleData => module_data(input),
    })
}

fn module_data<R: Read>(input: &mut Input<R>) -> Result<(), Problem> {
    loop {
        let value: Layout = match input.number()? {
            0 => return Ok(()),
            1 | 2 => &[Number],
            3 => &[Bytes(4)],
            4 => &[Bytes(8)],
            5 => &[Text],
            _ => return Err(Problem::Malformed("module data")),
        };
        fields(input, value)?;
    }
}
