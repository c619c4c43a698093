//! Moves what a collection holds out of one zone of memory, so that its pages can be given back.
//!
//! The allocator cannot be told where to put a copy. So a copy that lands in the zone is kept as a
//! plug for that hole, and another is made. Once the plugs and the originals have gone, the zone's
//! pages are empty, and those of the other zones are fuller.

use std::any::Any;

/// Zones take turns in stripes of this size, each of which covers whole pages of the allocator.
const STRIPE_BYTES: usize = 1 << 20;

pub struct Evacuation {
    zone: usize,
    plugs: Vec<Box<dyn Any>>,
    copies: u64,
}

impl Evacuation {
    /// A repack takes the room of one more while it runs, and a walk over the data for each.
    pub const ZONES: usize = 8;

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

    /// How many things it has copied.
    pub fn copies(&self) -> u64 {
        self.copies
    }

    /// A result of `copy` that has none of its `addresses` in the zone.
    pub fn copy_out<T: 'static, A: IntoIterator<Item = *const u8>>(
        &mut self,
        copy: impl Fn() -> T,
        addresses: impl Fn(&T) -> A,
    ) -> T {
        self.copies += 1;
        loop {
            let copy = copy();
            if !addresses(&copy).into_iter().any(|at| self.covers(at)) {
                return copy;
            }
            self.plugs.push(Box::new(copy));
        }
    }
}
