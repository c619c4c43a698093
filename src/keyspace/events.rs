//! Keyspace events: what has happened to a key, in Redis's words.
//!
//! A change is named after the command that makes it, unless its handler has named it otherwise.
//! Events are part of the journal, so they go when their change is taken back.

use super::{Editor, Journal, Key, Kind, View};
use crate::config::EventClasses;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Event {
    pub name: &'static str,
    pub class: EventClasses,
}

impl Event {
    /// For a change that nobody hears of.
    pub const NONE: Self = Self {
        name: "",
        class: EventClasses::empty(),
    };
    pub const DEL: Self = Self::generic("del");
    pub const EXPIRE: Self = Self::generic("expire");
    pub const PERSIST: Self = Self::generic("persist");
    pub const NEW: Self = Self {
        name: "new",
        class: EventClasses::NEW,
    };
    pub const EXPIRED: Self = Self {
        name: "expired",
        class: EventClasses::EXPIRED,
    };
    pub const EVICTED: Self = Self {
        name: "evicted",
        class: EventClasses::EVICTED,
    };
    pub const MISS: Self = Self {
        name: "keymiss",
        class: EventClasses::MISS,
    };

    pub const fn generic(name: &'static str) -> Self {
        Self {
            name,
            class: EventClasses::GENERIC,
        }
    }
}

impl Kind {
    #[inline]
    pub const fn event(self, name: &'static str) -> Event {
        let class = match self {
            Self::String => EventClasses::STRING,
            Self::Set => EventClasses::SET,
            Self::SortedSet => EventClasses::SORTED_SET,
            Self::Hash => EventClasses::HASH,
            Self::List => EventClasses::LIST,
            Self::Stream => EventClasses::STREAM,
        };
        Event { name, class }
    }

    /// Takes one name for each of a set, a sorted set and a hash.
    pub fn member_event(self, [of_set, of_sorted_set, of_hash]: [&'static str; 3]) -> Event {
        self.event(match self {
            Self::Set => of_set,
            Self::SortedSet => of_sorted_set,
            _ => of_hash,
        })
    }
}

impl Journal {
    #[inline]
    pub(super) fn notify(&mut self, event: Event, key: Key<'_>) {
        if self.event_classes.intersects(event.class) {
            self.events.push((event, key.owned()));
        }
    }

    /// Notes the event of the command that is running.
    #[inline]
    pub(super) fn notify_change(&mut self, key: Key<'_>) {
        self.notify(self.event, key);
    }
}

impl View<'_> {
    /// Names the changes that follow.
    #[inline]
    pub fn name_changes(&mut self, event: Event) {
        self.journal.event = event;
    }

    /// Adds an event to those of the changes.
    #[inline]
    pub fn notify(&mut self, event: Event, name: &[u8]) {
        if self.journal.event_classes.intersects(event.class) {
            self.journal.notify(event, Key::new(self.db, name));
        }
    }
}

impl Editor<'_> {
    /// Names this edit, whose event comes at its end.
    #[inline]
    pub fn name_changes(&mut self, event: Event) {
        self.journal.event = event;
    }

    /// Adds an event, which comes before that.
    #[inline]
    pub fn notify(&mut self, event: Event) {
        self.journal.notify(event, self.key);
    }
}
