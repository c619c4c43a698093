//! What natives share. None of it outlasts a run but the buffers and the read-only tables.

use crate::resp::{Protocol, Span};

const KEPT_BUFFER_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct RunState {
    /// Of the replies that `redis.call` gets.
    pub protocol: Protocol,
    pub json: JsonOptions,
    pub random: Option<fastrand::Rng>,
    pub request: (Vec<u8>, Vec<Span>),
    pub read_only_tables: Vec<usize>,
    pub error_position: Option<Vec<u8>>,
}

impl RunState {
    pub fn reset(&mut self) {
        (self.protocol, self.json) = Default::default();
        (self.random, self.error_position) = (None, None);
        if self.request.0.capacity() > KEPT_BUFFER_BYTES {
            self.request = Default::default();
        }
    }
}

/// `cjson`'s settings.
#[derive(Clone, Copy)]
pub struct JsonOptions {
    pub converts_sparse_arrays: bool,
    pub sparse_ratio: i64,
    pub sparse_safe: i64,
    pub encode_depth: i64,
    pub decode_depth: i64,
    pub precision: i64,
    /// It has no effect.
    pub keeps_buffer: bool,
    pub encodes_invalid_numbers: bool,
    pub invalid_numbers_are_null: bool,
    pub decodes_invalid_numbers: bool,
    pub marks_arrays: bool,
}

impl JsonOptions {
    pub const MAX_DEPTH: i64 = 1000;
    pub const MAX_PRECISION: i64 = 14;
}

impl Default for JsonOptions {
    fn default() -> Self {
        Self {
            converts_sparse_arrays: false,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_depth: Self::MAX_DEPTH,
            decode_depth: Self::MAX_DEPTH,
            precision: Self::MAX_PRECISION,
            keeps_buffer: true,
            encodes_invalid_numbers: false,
            invalid_numbers_are_null: false,
            decodes_invalid_numbers: true,
            marks_arrays: false,
        }
    }
}
