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

const TIME: Field = Bytes(8);

/// The name of an unsupported type, and its value's layout in parts.
pub fn value_layout(code: u8, dialect: Dialect) -> Option<(&'static str, &'static [Layout])> {
    Some(match code {
        kind::LIST | kind::LIST_QUICKLIST => ("list", &[&[List(&[Text])]]),
        kind::LIST_ZIPLIST => ("list", &[&[Text]]),
        kind::LIST_QUICKLIST_2 => ("list", &[&[List(&[Number, Text])]]),
        kind::HASH => ("hash", &[&[List(&[Text, Text])]]),
        kind::HASH_ZIPMAP | kind::HASH_ZIPLIST | kind::HASH_LISTPACK => ("hash", &[&[Text]]),
        kind::MODULE => ("module", &[&[Number, ModuleData]]),
        kind::STREAM_1 => ("stream", &[ENTRIES, GROUPS_1]),
        kind::STREAM_2 => ("stream", &[ENTRIES, HISTORY, GROUPS_2]),
        kind::STREAM_3 => ("stream", &[ENTRIES, HISTORY, GROUPS_3]),
        _ if dialect == Dialect::Valkey => match code {
            kind::VALKEY_HASH_TTL => ("hash", &[&[List(&[Text, Text, TIME])]]),
            _ => return None,
        },
        kind::HASH_TTL_DRAFT => ("hash", &[&[List(&[Number, Text, Text])]]),
        kind::HASH_LISTPACK_TTL_DRAFT => ("hash", &[&[Text]]),
        kind::HASH_TTL => ("hash", &[&[TIME, List(&[Number, Text, Text])]]),
        kind::HASH_LISTPACK_TTL => ("hash", &[&[TIME, Text]]),
        kind::STREAM_4 => ("stream", &[ENTRIES, HISTORY, GROUPS_3, PRODUCERS]),
        kind::STREAM_5 => ("stream", &[ENTRIES, HISTORY, GROUPS_5, PRODUCERS]),
        _ => return None,
    })
}

// The parts of a stream. An id is either 16 bytes or two numbers.
const IDS: Field = List(&[Bytes(16)]);
/// Nodes, the length, and the last id.
const ENTRIES: Layout = &[List(&[Text, Text]), Number, Number, Number];
/// The first id, the greatest deleted id, and the count ever added.
const HISTORY: Layout = &[Number, Number, Number, Number, Number];
/// Unacknowledged entries: id, time of delivery, and count of deliveries.
const PENDING: Field = List(&[Bytes(16), TIME, Number]);
const CONSUMERS_1: Field = List(&[Text, TIME, IDS]);
const CONSUMERS_3: Field = List(&[Text, TIME, TIME, IDS]);
/// Each group starts with its name, its last id and, from version 2, the count it has read.
const GROUPS_1: Layout = &[List(&[Text, Number, Number, PENDING, CONSUMERS_1])];
const GROUPS_2: Layout = &[List(&[Text, Number, Number, Number, PENDING, CONSUMERS_1])];
const GROUPS_3: Layout = &[List(&[Text, Number, Number, Number, PENDING, CONSUMERS_3])];
const GROUPS_5: Layout = &[List(&[
    Text,
    Number,
    Number,
    Number,
    PENDING,
    CONSUMERS_3,
    IDS,
])];
/// Two settings, the ids that each idempotent producer has used, and two counters.
const PRODUCERS: Layout = &[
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
