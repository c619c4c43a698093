//! A string: one allocation while it is short, and then pages that its versions share.

mod bits;
mod pages;

use std::borrow::Cow;
use std::ops::Range;

use triomphe::Arc;

use super::Evacuation;
use pages::Pages;

/// A change to a string of up to this length copies it all.
const MAX_FLAT_BYTES: usize = 32 << 10;

#[derive(Clone)]
pub struct ByteString(Form);

#[derive(Clone)]
enum Form {
    Flat(Arc<[u8]>),
    Paged(Arc<Pages>),
}

impl Default for ByteString {
    fn default() -> Self {
        Self::from(&[][..])
    }
}

impl From<&[u8]> for ByteString {
    #[inline]
    fn from(bytes: &[u8]) -> Self {
        Self(match bytes.len() {
            ..=MAX_FLAT_BYTES => Form::Flat(bytes.into()),
            _ => Form::Paged(Arc::new(Pages::of(bytes))),
        })
    }
}

impl ByteString {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Flat(bytes) => bytes.len(),
            Form::Paged(pages) => pages.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All its bytes, unless it is long.
    #[inline]
    pub fn as_flat(&self) -> Option<&[u8]> {
        match &self.0 {
            Form::Flat(bytes) => Some(bytes),
            Form::Paged(_) => None,
        }
    }

    /// The bytes in `range`, which must lie within it, a stretch at a time.
    #[inline]
    pub fn pieces(&self, mut range: Range<usize>) -> impl Iterator<Item = &[u8]> + Clone {
        std::iter::from_fn(move || {
            (!range.is_empty()).then(|| {
                let rest = match &self.0 {
                    Form::Flat(bytes) => &bytes[range.start..],
                    Form::Paged(pages) => pages.page_from(range.start),
                };
                let piece = &rest[..rest.len().min(range.len())];
                range.start += piece.len();
                piece
            })
        })
    }

    /// The bytes in `range`, which are copied if it is long.
    pub fn part(&self, range: Range<usize>) -> Cow<'_, [u8]> {
        match self.as_flat() {
            Some(bytes) => Cow::Borrowed(&bytes[range]),
            None => Cow::Owned(Vec::from_iter(self.pieces(range)).concat()),
        }
    }

    pub fn whole(&self) -> Cow<'_, [u8]> {
        self.part(0..self.len())
    }

    /// Cuts it, or pads it with zeros, to `len`, and then writes `bytes` at `offset`.
    pub fn patch(&mut self, len: usize, offset: usize, bytes: &[u8]) {
        if let Form::Flat(flat) = &mut self.0 {
            if let Some(own) = Arc::get_mut(flat).filter(|own| own.len() == len) {
                return own[offset..][..bytes.len()].copy_from_slice(bytes);
            }
            if len > MAX_FLAT_BYTES {
                self.0 = Form::Paged(Arc::new(Pages::of(flat)));
            }
        }
        if let (Form::Paged(pages), true) = (&mut self.0, len > MAX_FLAT_BYTES) {
            let pages = Arc::make_mut(pages);
            pages.resize(len);
            return pages.write(offset, bytes);
        }
        let mut whole = Vec::with_capacity(len);
        (self.pieces(0..len.min(self.len()))).for_each(|piece| whole.extend_from_slice(piece));
        whole.resize(len, 0);
        whole[offset..][..bytes.len()].copy_from_slice(bytes);
        self.0 = Form::Flat(whole.into());
    }

    /// Where its reference count is.
    #[inline]
    pub fn address(&self) -> *const u8 {
        match &self.0 {
            Form::Flat(bytes) => bytes.heap_ptr().cast(),
            Form::Paged(pages) => pages.heap_ptr().cast(),
        }
    }

    pub fn evacuate(&mut self, evacuation: &mut Evacuation) {
        match &mut self.0 {
            Form::Flat(bytes) => {
                let address = |bytes: &Arc<[u8]>| bytes.heap_ptr().cast();
                if evacuation.takes(address(bytes), Arc::count(bytes)) {
                    *bytes = evacuation.copy_out(|| Arc::from(&**bytes), address);
                }
            }
            Form::Paged(pages) => {
                if let Some(pages) = Evacuation::enter(pages) {
                    pages.evacuate(evacuation);
                }
            }
        }
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Flat(bytes) => bytes.len() + size_of::<usize>(),
            Form::Paged(pages) => pages.heap_bytes(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patches_agree_with_a_vector_and_leave_earlier_versions_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut string, mut model) = (ByteString::default(), Vec::new());
        for _ in 0..400 {
            let (version, as_it_was) = (string.clone(), model.clone());
            let longest = [10, 40_000, 300_000, 5_000_000][rng.usize(..4)];
            let len = [model.len(), rng.usize(..longest)][usize::from(rng.u8(..4) == 0)];
            let offset = rng.usize(..=len);
            let bytes = vec![rng.u8(..3); rng.usize(..=(len - offset).min(20_000))];
            string.patch(len, offset, &bytes);
            model.resize(len, 0);
            model[offset..][..bytes.len()].copy_from_slice(&bytes);
            assert!(*string.whole() == *model && *version.whole() == *as_it_was);
            assert!(*string.part(offset..len) == model[offset..]);
        }
    }

    #[test]
    fn a_change_copies_one_page_and_zeros_take_no_room() {
        let mut string = ByteString::from(&vec![7; 1 << 20][..]);
        let version = string.clone();
        string.patch(500 << 20, 10, b"xy");
        let pages = string.pieces(0..1 << 20).zip(version.pieces(0..1 << 20));
        let copied = pages.filter(|(new, old)| new.as_ptr() != old.as_ptr());
        assert_eq!(copied.count(), 1);
        assert!(string.estimate_heap_bytes() < 2 << 20);
    }
}
