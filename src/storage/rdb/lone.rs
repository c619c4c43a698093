//! Reads what DUMP gives: a value with no key and no file around it, then a version and a checksum.

use super::error::BadPayload;
use super::format::{Dialect, new_checksum, opcode};
use super::input::Input;
use super::value::{RawValue, value_reader};

/// What DUMP gave, without its footer, if the version and the checksum there are right.
pub fn verify_lone_value(dumped: &[u8]) -> Option<&[u8]> {
    /// That of Redis 8.8, and of Valkey 9.
    const KNOWN_VERSIONS: [std::ops::RangeInclusive<u16>; 2] = [0..=14, 80..=80];
    let (checked, stored) = dumped.split_last_chunk()?;
    let (value, version) = checked.split_last_chunk()?;
    let mut checksum = new_checksum();
    checksum.update(checked);
    let version = u16::from_le_bytes(*version);
    let is_known = KNOWN_VERSIONS.iter().any(|known| known.contains(&version));
    (is_known && checksum.finalize() == u64::from_le_bytes(*stored)).then_some(value)
}

/// A name and its value.
type AuxField = [Vec<u8>; 2];

/// A value with no key, and the auxiliary fields after it. As in Redis, anything else is ignored.
pub fn read_lone_value(
    bytes: &[u8],
    expansion_room: usize,
) -> Result<(RawValue, Vec<AuxField>), BadPayload> {
    let mut input = Input::new(bytes, bytes.len() as u64);
    input.expansion_room = expansion_room as u64;
    let code = input.byte()?;
    let read = value_reader(code, Dialect::Redis).ok_or(BadPayload::Contents)?;
    let raw = read(&mut input, code)?;
    let mut fields = Vec::new();
    while let Ok(opcode::AUX) = input.byte() {
        fields.push([input.string()?, input.string()?]);
    }
    if raw.is_void() {
        return Err(BadPayload::Contents);
    }
    Ok((raw, fields))
}
