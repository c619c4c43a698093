//! What is handed to another thread to be freed.

use crate::telemetry::memory::Doomed;

/// Something that takes long to free, and no longer counts against `maxmemory`.
pub struct Garbage {
    _thing: Box<dyn Send>,
    _bytes: Doomed,
}

impl Garbage {
    pub fn new(thing: impl Send + 'static, estimated_bytes: usize) -> Self {
        Self {
            _thing: Box::new(thing),
            _bytes: Doomed::new(estimated_bytes),
        }
    }
}
