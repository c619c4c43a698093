//! Overwriting part of a string, in place if nothing shares it and its length stays.

use triomphe::Arc;

use super::Value;

/// `old` cut or padded with zeros to `len`, with `bytes` at `offset`.
pub(super) fn patched(old: &[u8], len: usize, offset: usize, bytes: &[u8]) -> Arc<[u8]> {
    let mut whole = Vec::with_capacity(len);
    whole.extend_from_slice(&old[..old.len().min(len)]);
    whole.resize(len, 0);
    whole[offset..][..bytes.len()].copy_from_slice(bytes);
    whole.into()
}

/// Writes `bytes` at `offset` in a string that is to be `len` long.
pub(super) fn patch(value: &mut Value, len: usize, offset: usize, bytes: &[u8]) {
    if let Value::String(string) = value {
        match Arc::get_mut(string).filter(|own| own.len() == len) {
            Some(own) => own[offset..][..bytes.len()].copy_from_slice(bytes),
            None => *string = patched(string, len, offset, bytes),
        }
    }
}
