//! Reads what DUMP gives: a value with no key and no file around it, then a version and a checksum.

use super::error::BadPayload;
use super::format::{Dialect, new_checksum, opcode};
use super::input::Input;
use super::value::{RawValue, value_reader};

/// What DUMP gave, without its footer, if the version and the checksum there are right.
fn verify(dumped: &[u8]) -> Option<(&[u8], Dialect)> {
    const REDIS_8_8: u16 = 14;
    const VALKEY_9: u16 = 80;
    let (checked, stored) = dumped.split_last_chunk()?;
    let (value, version) = checked.split_last_chunk()?;
    let dialect = match u16::from_le_bytes(*version) {
        ..=REDIS_8_8 => Dialect::Redis,
        VALKEY_9 => Dialect::Valkey,
        _ => return None,
    };
    let mut checksum = new_checksum();
    checksum.update(checked);
    (checksum.finalize() == u64::from_le_bytes(*stored)).then_some((value, dialect))
}

/// A name and its value.
type AuxField = [Vec<u8>; 2];

/// A value with no key, and the auxiliary fields after it. As in Redis, anything else is ignored.
pub fn read_lone_value(
    dumped: &[u8],
    expansion_room: usize,
) -> Result<(RawValue, Vec<AuxField>), BadPayload> {
    let (bytes, dialect) = verify(dumped).ok_or(BadPayload::VersionOrChecksum)?;
    let mut input = Input::new(bytes, bytes.len() as u64);
    input.expansion_room = expansion_room as u64;
    let code = input.byte()?;
    let read = value_reader(code, dialect).ok_or(BadPayload::Contents)?;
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
