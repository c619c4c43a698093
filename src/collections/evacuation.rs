//! Moves what a collection holds out of one zone of memory, so that its pages can be given back.
//!
//! The allocator cannot be told where to put a copy. So a copy that lands in the zone is kept as a
//! plug for that hole, and another is made. Once the plugs and the originals have gone, the zone's
//! pages are empty, and those of the other zones are fuller.
//!
//! It works on a clone of a value. What other values share stays, as each would get its own copy.

use std::any::Any;

use triomphe::Arc;

use super::shared::Shared;

/// Zones take turns in stripes of this size, each of which covers whole pages of the allocator.
const STRIPE_BYTES: usize = 1 << 20;

/// The value that was cloned, and its clone.
const OWNERS_UNSHARED: usize = 2;

pub struct Evacuation {
    zone: usize,
    plugs: Vec<Box<dyn Any>>,
    /// By their old addresses, so that trees and keys that share a member go on doing so.
    moved_members: foldhash::HashMap<*const u8, [Shared; 2]>,
    copies: u64,
}

impl Evacuation {
    /// A repack takes the room of one more while it runs, and a walk over the data for each.
    pub const ZONES: usize = 8;

    /// A longer allocation has pages of its own, and so would each of its plugs.
    pub const MAX_BYTES: usize = 128 << 10;

    pub fn of_zone(zone: usize) -> Self {
        Self {
            zone: zone % Self::ZONES,
            plugs: Vec::new(),
            moved_members: Default::default(),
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

    /// [`Self::takes`], for a leaf that has these long members beside it.
    pub(super) fn takes_leaf(&self, address: *const u8, owners: usize, members: &[Shared]) -> bool {
        let has_any = || {
            self.covers(members.as_ptr().cast())
                || members.iter().any(|member| self.takes_member(member))
        };
        owners <= OWNERS_UNSHARED && (self.covers(address) || !members.is_empty() && has_any())
    }

    fn takes_member(&self, member: &Shared) -> bool {
        self.covers(member.address()) && member.len() <= Self::MAX_BYTES
    }

    pub(super) fn move_members(&mut self, members: &mut Vec<Shared>) {
        for member in members.iter_mut() {
            if let Some([_, new]) = self.moved_members.get(&member.address()) {
                *member = new.clone();
            } else if self.takes_member(member) {
                let new = self.copy_out(|| Shared::new(member), Shared::address);
                let old = std::mem::replace(member, new.clone());
                self.moved_members.insert(old.address(), [old, new]);
            }
        }
        if !members.is_empty() && self.covers(members.as_ptr().cast()) {
            *members = self.copy_out(|| members.clone(), |copy| copy.as_ptr().cast());
        }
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
