//! A block as plain bytes, so that a small set can live in its key's row.

use triomphe::Arc;

use super::{Block, Ending, Header, Layout};

/// In the order of their discriminants.
const ENDINGS: [Ending; 4] = [
    Ending::Any,
    Ending::Uuid,
    Ending::CapitalUuid,
    Ending::Digest,
];

/// It holds hashes, and so means nothing to another process.
#[derive(Clone, Copy)]
pub struct FlatBlock<'a> {
    pub layout: [u8; 4],
    pub bytes: &'a [u8],
}

impl Block {
    /// A block with long members has no such form.
    #[inline]
    pub fn as_flat(&self) -> Option<FlatBlock<'_>> {
        let own = self.layout();
        let forms = own.order_bytes << 4 | own.ending as u8;
        let layout = [
            own.len.try_into().ok()?,
            own.prefix_bytes,
            own.record_bytes,
            forms,
        ];
        let bytes = &self.0.slice[..own.used_bytes.into()];
        (self.shared().is_empty()).then_some(FlatBlock { layout, bytes })
    }

    #[inline]
    pub fn from_flat(FlatBlock { layout, bytes }: FlatBlock<'_>) -> Self {
        let [len, prefix_bytes, record_bytes, forms] = layout;
        let layout = Layout {
            len: len.into(),
            used_bytes: bytes.len() as u16,
            prefix_bytes,
            order_bytes: forms >> 4,
            record_bytes,
            ending: ENDINGS[usize::from(forms & 0xf)],
        };
        // A reader needs no room to spare, and this way it costs one copy.
        let shared = None;
        Self(Arc::from_header_and_slice(Header { layout, shared }, bytes))
    }
}
