//! The id of a stream's entry.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub sequence: u64,
}

impl From<u128> for StreamId {
    fn from(number: u128) -> Self {
        Self {
            ms: (number >> 64) as u64,
            sequence: number as u64,
        }
    }
}

impl From<StreamId> for u128 {
    fn from(id: StreamId) -> Self {
        Self::from(id.ms) << 64 | Self::from(id.sequence)
    }
}

impl StreamId {
    pub const MIN: Self = Self { ms: 0, sequence: 0 };
    pub const MAX: Self = Self {
        ms: u64::MAX,
        sequence: u64::MAX,
    };

    pub fn next(self) -> Option<Self> {
        u128::from(self).checked_add(1).map(Self::from)
    }

    pub fn previous(self) -> Option<Self> {
        u128::from(self).checked_sub(1).map(Self::from)
    }

    /// Bytes that sort as the ids do.
    pub fn to_bytes(self) -> [u8; 16] {
        u128::from(self).to_be_bytes()
    }

    pub fn from_bytes(bytes: [u8; 16]) -> Self {
        u128::from_be_bytes(bytes).into()
    }
}

impl std::fmt::Display for StreamId {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}-{}", self.ms, self.sequence)
    }
}

/// The id whose bytes a name ends in.
pub(super) fn id_of(name: &[u8]) -> StreamId {
    StreamId::from_bytes(name.last_chunk().copied().unwrap_or_default())
}
