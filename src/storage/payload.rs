//! One value, as DUMP gives it and RESTORE takes it. What Redis has no place for
//! follows the value, where it does not look.

use std::io;

use super::rdb::{BadPayload, Writer, read_lone_value};
use super::value::{build_value, is_extra, version_for, write_extras, write_value};
use crate::keyspace::{Entry, UnixMs, Value};

pub fn encode_payload(entry: &Entry, now: UnixMs) -> io::Result<Vec<u8>> {
    let mut writer = Writer::for_lone_value(Vec::new(), version_for(entry, now));
    write_value(&mut writer, b"", entry, now)?;
    write_extras(&mut writer, entry, now)?;
    writer.finish()
}

/// `expansion_room` bounds the bytes that may come of compression.
pub fn decode_payload(dumped: &[u8], expansion_room: usize) -> Result<Value, BadPayload> {
    let (raw, fields) = read_lone_value(dumped, expansion_room)?;
    let fields = fields.into_iter();
    let extras = fields.filter_map(|[name, value]| is_extra(&name).then_some(value));
    build_value(raw, &extras.flatten().collect::<Vec<_>>()).map_err(|_| BadPayload::Contents)
}

/// A version and a checksum, with nothing before them.
pub fn empty_payload() -> Vec<u8> {
    const FIRST_WITH_FUNCTIONS: u16 = 10;
    Writer::for_lone_value(Vec::new(), FIRST_WITH_FUNCTIONS)
        .finish()
        .unwrap_or_default()
}
