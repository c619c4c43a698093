//! One value, as DUMP gives it and RESTORE takes it. Members' deadlines follow the value, where
//! Redis does not look.

use std::io;

use super::rdb::{BadPayload, Writer, read_lone_value, verify_lone_value};
use super::value::{MEMBER_DEADLINES, build_value, write_deadlines, write_value};
use crate::keyspace::{Entry, UnixMs, Value};

pub fn encode_payload(entry: &Entry, now: UnixMs) -> io::Result<Vec<u8>> {
    let mut writer = Writer::for_lone_value(Vec::new());
    write_value(&mut writer, b"", entry, now)?;
    write_deadlines(&mut writer, entry, now)?;
    writer.finish()
}

/// `expansion_room` bounds the bytes that may come of compression.
pub fn decode_payload(dumped: &[u8], expansion_room: usize) -> Result<Value, BadPayload> {
    let bytes = verify_lone_value(dumped).ok_or(BadPayload::VersionOrChecksum)?;
    let (raw, fields) = read_lone_value(bytes, expansion_room)?;
    let fields = fields.into_iter();
    let deadlines = fields.filter_map(|[name, value]| (name == MEMBER_DEADLINES).then_some(value));
    build_value(raw, &deadlines.flatten().collect::<Vec<_>>()).map_err(|_| BadPayload::Contents)
}
