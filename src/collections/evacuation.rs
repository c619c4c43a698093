//! Moves what a collection holds out of one zone of memory, so that its pages can be given back.
//!
//! The allocator cannot be told where to put a copy. So a copy that lands in the zone is kept as a
//! plug for that hole, and another is made. Once the plugs and the originals have gone, the zone's
//! pages are empty, and those of the other zones are fuller.
//!
//! It works on a clone of a value. What other values share stays, as each would get its own copy.

use std::any::Any;

use triomphe::Arc;

/// Zones take turns in stripes of this size, each of which covers whole pages of the allocator.
const STRIPE_BYTES: usize = 1 << 20;

/// The value that was cloned, and its clone.
const OWNERS_UNSHARED: usize = 2;

pub struct Evacuation {
    zone: usize,
    plugs: Vec<Box<dyn Any>>,
    copies: u64,
}

impl Evacuation {
    /// A repack takes the room of one more while it runs, and a walk over the data for each.
    pub const ZONES: usize = 8;

    /// A longer allocation has pages of its own, and so would each of its plugs.
    pub const MAX_BYTES: usize = 8 << 10;

    pub fn of_zone(zone: usize) -> Self {
        Self {
            zone: zone % Self::ZONES,
            plugs: Vec::new(),
            copies: 0,
        }
    }

    #[inline]
    pub fn covers(&self, address: *const u8) -> bool {
        address.addr() / STRIPE_BYTES % Self::ZONES == self.zone
    }

    /// Whether to move what has this address and this reference count.
    pub fn takes(&self, address: *const u8, owners: usize) -> bool {
        self.covers(address) && owners <= OWNERS_UNSHARED
    }

    pub fn is_shared<T>(part: &Arc<T>) -> bool {
        Arc::count(part) > OWNERS_UNSHARED
    }

    /// The clone's own copy of a part that leads to others, unless another value shares it.
    pub fn enter<T: Clone>(part: &mut Arc<T>) -> Option<&mut T> {
        (!Self::is_shared(part)).then(|| Arc::make_mut(part))
    }

    /// How many things it has copied.
    pub fn copies(&self) -> u64 {
        self.copies
    }

    /// A result of `copy` whose `address` is not in the zone.
    pub fn copy_out<T: 'static>(
        &mut self,
        copy: impl Fn() -> T,
        address: impl Fn(&T) -> *const u8,
    ) -> T {
        self.copies += 1;
        loop {
            let copy = copy();
            if !self.covers(address(&copy)) {
                return copy;
            }
            self.plugs.push(Box::new(copy));
        }
    }
}
