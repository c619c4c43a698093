//! A long string as a radix tree of pages. All bytes past its end are zeros.

use triomphe::Arc;

use crate::collections::Evacuation;

/// With its reference count, a page fills a size class of the allocator.
const PAGE_BYTES: usize = 4096 - size_of::<usize>();
const FAN_OUT: usize = 32;

static ZEROS: [u8; PAGE_BYTES] = [0; PAGE_BYTES];

#[derive(Clone, Default)]
enum Node {
    #[default]
    Zeros,
    Page(Arc<[u8; PAGE_BYTES]>),
    Branch(Arc<[Node; FAN_OUT]>),
}

#[derive(Clone)]
pub struct Pages {
    root: Node,
    /// How many pages the root stands for: a power of [`FAN_OUT`].
    span: usize,
    len: usize,
    allocated_pages: usize,
}

impl Pages {
    pub fn of(bytes: &[u8]) -> Self {
        let mut pages = Self {
            root: Node::Zeros,
            span: 1,
            len: 0,
            allocated_pages: 0,
        };
        pages.resize(bytes.len());
        pages.write(0, bytes);
        pages
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The bytes from `offset` to the end of its page.
    #[inline]
    pub fn page_from(&self, offset: usize) -> &[u8] {
        let (mut node, mut span) = (&self.root, self.span);
        loop {
            span /= FAN_OUT;
            node = match node {
                Node::Zeros => return &ZEROS[offset % PAGE_BYTES..],
                Node::Page(page) => return &page[offset % PAGE_BYTES..],
                Node::Branch(children) => &children[offset / PAGE_BYTES / span % FAN_OUT],
            };
        }
    }

    /// The place of a page, with all the branches above it unshared.
    fn place_of(&mut self, page: usize) -> &mut Node {
        let (mut node, mut span) = (&mut self.root, self.span);
        while span > 1 {
            span /= FAN_OUT;
            if let Node::Zeros = node {
                *node = Node::Branch(Arc::default());
            }
            let Node::Branch(children) = node else {
                unreachable!("pages are at the lowest level");
            };
            node = &mut Arc::make_mut(children)[page / span % FAN_OUT];
        }
        node
    }

    /// The bytes must lie within the string.
    pub fn write(&mut self, mut offset: usize, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (start, piece) = (
                offset % PAGE_BYTES,
                &bytes[..bytes.len().min(PAGE_BYTES - offset % PAGE_BYTES)],
            );
            if self.page_from(offset)[..piece.len()] != *piece {
                match self.place_of(offset / PAGE_BYTES) {
                    Node::Page(page) => {
                        Arc::make_mut(page)[start..][..piece.len()].copy_from_slice(piece)
                    }
                    place => {
                        let mut page = ZEROS;
                        page[start..][..piece.len()].copy_from_slice(piece);
                        *place = Node::Page(Arc::new(page));
                        self.allocated_pages += 1;
                    }
                }
            }
            (offset, bytes) = (offset + piece.len(), &bytes[piece.len()..]);
        }
    }

    pub fn resize(&mut self, len: usize) {
        if len < self.len {
            let kept_pages = len.div_ceil(PAGE_BYTES);
            self.write(len, &ZEROS[..kept_pages * PAGE_BYTES - len]);
            self.allocated_pages -= self.root.keep_first(kept_pages, self.span);
        }
        while self.span * PAGE_BYTES < len {
            let mut children = <[Node; FAN_OUT]>::default();
            children[0] = std::mem::take(&mut self.root);
            (self.root, self.span) = (Node::Branch(Arc::new(children)), self.span * FAN_OUT);
        }
        self.len = len;
    }

    pub fn evacuate(&mut self, evacuation: &mut Evacuation) {
        self.root.evacuate(evacuation);
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.allocated_pages * (PAGE_BYTES + 2 * size_of::<Node>())
    }
}

impl Node {
    /// Drops all but `kept` of the `span` pages that it stands for. Returns how many took room.
    fn keep_first(&mut self, kept: usize, span: usize) -> usize {
        match self {
            Self::Page(_) if kept == 0 => {
                *self = Self::Zeros;
                1
            }
            Self::Branch(children) if kept < span => {
                let (children, span) = (Arc::make_mut(children).iter_mut(), span / FAN_OUT);
                let cut = |(child, at): (&mut Self, usize)| {
                    child.keep_first(kept.saturating_sub(at * span), span)
                };
                children.zip(0..).map(cut).sum()
            }
            Self::Zeros | Self::Page(_) | Self::Branch(_) => 0,
        }
    }

    fn evacuate(&mut self, evacuation: &mut Evacuation) {
        match self {
            Self::Zeros => {}
            Self::Page(page) => {
                let address = |page: &Arc<[u8; PAGE_BYTES]>| page.heap_ptr().cast();
                if evacuation.takes(address(page), Arc::count(page)) {
                    *page = evacuation.copy_out(|| Arc::new(**page), address);
                }
            }
            Self::Branch(children) => {
                let children = Evacuation::enter(children).into_iter().flatten();
                children.for_each(|child| child.evacuate(evacuation));
            }
        }
    }
}
