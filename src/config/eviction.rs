//! The values of `maxmemory-policy`.

use super::words::Keywords;

/// Which keys go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    LeastRecent,
    LeastFrequent,
    /// Those that would expire first.
    Soonest,
    Random,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    pub order: Order,
    /// Only keys with a time to live may go.
    pub is_volatile: bool,
}

/// `None` is `noeviction`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Eviction(pub Option<Policy>);

impl Eviction {
    pub(super) const KEYWORDS: &Keywords<Self> = &[
        ("volatile-lru", Self::by(Order::LeastRecent, true)),
        ("volatile-lfu", Self::by(Order::LeastFrequent, true)),
        ("volatile-random", Self::by(Order::Random, true)),
        ("volatile-ttl", Self::by(Order::Soonest, true)),
        ("allkeys-lru", Self::by(Order::LeastRecent, false)),
        ("allkeys-lfu", Self::by(Order::LeastFrequent, false)),
        ("allkeys-random", Self::by(Order::Random, false)),
        ("noeviction", Self(None)),
    ];

    const fn by(order: Order, is_volatile: bool) -> Self {
        Self(Some(Policy { order, is_volatile }))
    }

    pub fn name(self) -> &'static str {
        let named = Self::KEYWORDS.iter().find(|&&(_, own)| own == self);
        named.expect("each has come from its name").0
    }
}
