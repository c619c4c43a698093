//! A key's name and one version of its entry, in one allocation that readers find in the table.
//!
//! | form | for | a write |
//! |---|---|---|
//! | packed into the row's bytes | short values, other than streams and sets of several integers | replaces the row |
//! | small | values of one leaf | copies the leaf, and replaces the row |
//! | large version | the rest, while they are being read | copies its path, and replaces the row |
//! | in place | the rest, once [`MAX_UNREAD_VERSIONS`] have found no reader | copies nothing |

use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;

use super::cell::{Cell, CellRef, Header};
use crate::collections::{FlatBlock, Hash, List, Loads, Score, Set, SortedSet};
use crate::keyspace::{Entry, Kind, UnixMs, Usage, UsageClock, Value, is_same_name};
use crate::sync::{AtomicBool, Mutex};

pub const MAX_UNREAD_VERSIONS: u8 = 32;
/// A value that has never had a reader goes in place sooner. Its first read then takes the queue,
/// which costs about as much as copying a few paths.
pub const MAX_NEVER_READ_VERSIONS: u8 = 8;
/// The count of unread versions that such a value starts with.
pub(super) const NEVER_READ: u8 = MAX_UNREAD_VERSIONS - MAX_NEVER_READ_VERSIONS;
/// A value is unpacked by one copy, which at this size costs less than a cache miss.
const MAX_PACKED_BYTES: usize = 480;
/// A set of one member is packed as just that, up to this length.
const MAX_MEMBER_BYTES: usize = 96;
/// What is loaded of a row before its size is known.
const START_BYTES: usize = 65;

/// A packed row is a form, the name's length, the name, the deadline if the form says so, and the
/// value.
const STRING: u8 = 0;
const MEMBER: u8 = 1;
const SCORED_MEMBER: u8 = 2;
const HASH: u8 = 3;
const LIST: u8 = 4;
const SET: u8 = 5;
const SORTED_SET: u8 = 6;
const EXPIRES: u8 = 0x80;

pub enum Body {
    Small(Entry),
    Large(Box<Large>),
}

pub enum Large {
    Version {
        entry: Entry,
        was_read: AtomicBool,
        unread_before: u8,
    },
    /// Lock-free readers leave it alone, so nothing shares its nodes.
    InPlace(Mutex<Entry>),
}

pub struct Row(pub(super) Cell<Body>);

#[derive(Clone, Copy)]
pub struct RowRef<'a>(pub(super) CellRef<'a, Body>);

/// Calls `pack` with the form of a value that is to be packed, and its bytes in two pieces.
#[inline]
fn with_packed<T>(value: &Value, pack: impl FnOnce(u8, &[u8], &[u8]) -> T) -> Option<T> {
    let pack = |form, head: &[u8], bytes: &[u8]| {
        let is_member = matches!(form, MEMBER | SCORED_MEMBER);
        let max_bytes = if is_member {
            MAX_MEMBER_BYTES
        } else {
            MAX_PACKED_BYTES
        };
        (bytes.len() <= max_bytes).then(|| pack(form, head, bytes))
    };
    match value {
        Value::String(string) => pack(STRING, &[], string.as_flat()?),
        Value::Set(set) if set.len() == 1 => pack(MEMBER, &[], &set.at(0)),
        Value::SortedSet(set) if set.len() == 1 && set.is_small() => {
            let (member, score) = set.at(0);
            pack(SCORED_MEMBER, &score.get().to_le_bytes(), &member)
        }
        Value::Set(set) => set
            .as_flat()
            .and_then(|flat| pack(SET, &flat.layout, flat.bytes)),
        Value::SortedSet(set) => set
            .as_flat()
            .and_then(|flat| pack(SORTED_SET, &flat.layout, flat.bytes)),
        Value::Hash(hash) => hash
            .as_flat()
            .and_then(|(count, bytes)| pack(HASH, &[count], bytes)),
        Value::List(list) => list
            .as_flat()
            .and_then(|(count, bytes)| pack(LIST, &[count], bytes)),
        _ => None,
    }
}

#[inline]
fn pack(name: &[u8], entry: &Entry) -> Option<Row> {
    let name_len = u8::try_from(name.len()).ok()?;
    let deadline = entry.expires_at().map(u64::to_le_bytes);
    with_packed(&entry.value, |form, head, bytes| {
        let start = [
            form | if deadline.is_some() { EXPIRES } else { 0 },
            name_len,
        ];
        let deadline = deadline.as_ref().map_or(&[][..], |bytes| bytes);
        Row(Cell::new(None, &[&start, name, deadline, head, bytes]))
    })
}

/// A packed row's deadline, and the bytes of its value.
#[inline]
fn after_name(packed: &[u8]) -> (Option<UnixMs>, &[u8]) {
    let rest = &packed[2 + usize::from(packed[1])..];
    match rest.split_first_chunk() {
        Some((at, rest)) if packed[0] & EXPIRES != 0 => (Some(u64::from_le_bytes(*at)), rest),
        _ => (None, rest),
    }
}

#[inline]
fn unpack(packed: &[u8]) -> Entry {
    let (expires_at, bytes) = after_name(packed);
    let flat = || {
        let (&layout, bytes) = bytes
            .split_first_chunk()
            .expect("a block starts with its layout");
        FlatBlock { layout, bytes }
    };
    let value = match (packed[0] & !EXPIRES, bytes.split_first_chunk()) {
        (MEMBER, _) => {
            let mut set = Set::default();
            set.insert(bytes);
            Value::Set(set)
        }
        (SCORED_MEMBER, Some((score, member))) => {
            let mut set = SortedSet::default();
            set.insert(member, Score::or_zero(f64::from_le_bytes(*score)));
            Value::SortedSet(set)
        }
        (SET, _) => Value::Set(Set::from_flat(flat())),
        (SORTED_SET, _) => Value::SortedSet(SortedSet::from_flat(flat())),
        (HASH, _) => Value::Hash(Hash::from_flat((bytes[0], &bytes[1..]))),
        (LIST, _) => Value::List(List::from_flat((bytes[0], &bytes[1..]))),
        _ => Value::String(bytes.into()),
    };
    Entry::new(value, expires_at)
}

impl Row {
    #[inline]
    pub fn new(name: &[u8], entry: Entry) -> Self {
        Self::after_unread(name, entry, NEVER_READ)
    }

    /// The row that follows so many versions that nobody read.
    #[inline]
    pub fn after_unread(name: &[u8], entry: Entry, unread_before: u8) -> Self {
        if !entry.value.is_large() {
            return pack(name, &entry).unwrap_or_else(|| Self::unpacked(name, entry));
        }
        let large = if unread_before >= MAX_UNREAD_VERSIONS {
            Large::InPlace(Mutex::new(entry))
        } else {
            Large::Version {
                entry,
                was_read: AtomicBool::new(false),
                unread_before,
            }
        };
        Self(Cell::new(Some(Body::Large(Box::new(large))), &[name]))
    }

    /// A row whose entry can be changed where it is.
    #[inline]
    pub(super) fn unpacked(name: &[u8], entry: Entry) -> Self {
        Self(Cell::new(Some(Body::Small(entry)), &[name]))
    }

    #[inline]
    pub fn borrow(&self) -> RowRef<'_> {
        RowRef(self.0.borrow())
    }
}

impl Body {
    pub(super) fn entry_mut(&mut self) -> &mut Entry {
        match self {
            Self::Small(entry) => entry,
            Self::Large(large) => match &mut **large {
                Large::Version { entry, .. } => entry,
                Large::InPlace(entry) => entry.get_mut(),
            },
        }
    }
}

impl<'a> RowRef<'a> {
    #[inline]
    pub fn name(self) -> &'a [u8] {
        let bytes = self.0.bytes();
        match self.0.body() {
            Some(_) => bytes,
            None => &bytes[2..][..usize::from(bytes[1])],
        }
    }

    #[inline]
    pub fn is_named(self, name: &[u8]) -> bool {
        is_same_name(self.name(), name)
    }

    #[inline]
    pub fn usage(self) -> Usage {
        Usage(self.0.stamp().load(Relaxed))
    }

    /// Of two at once, one is lost.
    #[inline]
    pub fn set_usage(self, usage: Usage) {
        // Writing only when it changes keeps a hot row's cache line shared.
        if self.usage() != usage {
            self.0.stamp().store(usage.0, Relaxed);
        }
    }

    #[inline]
    pub fn note_use(self, clock: UsageClock) -> Usage {
        let usage = self.usage().after_use(clock);
        self.set_usage(usage);
        usage
    }

    pub fn estimate_bytes(self) -> usize {
        /// Its header, the rounding of its size, and its share of a bucket.
        const PACKED_OVERHEAD_BYTES: usize = 32;
        match self.is_packed() {
            true => self.0.bytes().len() + PACKED_OVERHEAD_BYTES,
            false => self.entry().estimate_bytes(self.name()),
        }
    }

    /// No two rows that are alive have the same.
    #[inline]
    pub fn address(self) -> *const u8 {
        self.0.address().cast()
    }

    #[inline]
    fn large(self) -> Option<&'a Large> {
        match self.0.body()? {
            Body::Small(_) => None,
            Body::Large(large) => Some(large),
        }
    }

    #[inline]
    fn in_place(self) -> Option<&'a Mutex<Entry>> {
        match self.large()? {
            Large::Version { .. } => None,
            Large::InPlace(entry) => Some(entry),
        }
    }

    #[inline]
    pub fn is_large(self) -> bool {
        self.large().is_some()
    }

    #[inline]
    pub fn is_in_place(self) -> bool {
        self.in_place().is_some()
    }

    #[inline]
    pub fn is_packed(self) -> bool {
        self.0.body().is_none()
    }

    #[inline]
    pub fn expect_start(self, loads: &mut Loads) {
        loads.add(self.address(), START_BYTES);
    }

    /// Has `loads` load what [`Self::entry`] reads beyond the row's start.
    #[inline]
    pub fn expect_rest(self, loads: &mut Loads) {
        match self.0.body() {
            None => {
                if let Some(rest) = self.0.bytes().get(START_BYTES - size_of::<Header>()..) {
                    loads.add(rest.as_ptr(), rest.len());
                }
            }
            Some(Body::Small(_)) => {}
            Some(Body::Large(large)) => loads.add(&**large, size_of::<Large>()),
        }
    }

    /// The value, if it takes no unpacking and no lock.
    #[inline]
    pub(super) fn value(self) -> Option<&'a Value> {
        match self.0.body()? {
            Body::Small(entry) => Some(&entry.value),
            Body::Large(large) => match &**large {
                Large::Version { entry, .. } => Some(&entry.value),
                Large::InPlace(_) => None,
            },
        }
    }

    /// The entry, for whoever holds the key or has a copy of the table.
    #[inline]
    pub fn entry(self) -> Cow<'a, Entry> {
        match self.0.body() {
            None => Cow::Owned(unpack(self.0.bytes())),
            Some(Body::Small(entry)) => Cow::Borrowed(entry),
            Some(Body::Large(large)) => match &**large {
                Large::Version { entry, .. } => Cow::Borrowed(entry),
                Large::InPlace(entry) => Cow::Owned(entry.lock().clone()),
            },
        }
    }

    /// The entry, for a lock-free reader, who thereby keeps it from going in place.
    #[inline]
    pub fn version(self) -> Option<Cow<'a, Entry>> {
        match self.large() {
            Some(Large::InPlace(_)) => return None,
            // Writing only when it changes keeps a hot version's cache line shared.
            Some(Large::Version { was_read, .. }) if !was_read.load(Relaxed) => {
                was_read.store(true, Relaxed);
            }
            Some(Large::Version { .. }) | None => {}
        }
        Some(self.entry())
    }

    /// How many versions in a row, up to this one, nobody has read.
    #[inline]
    pub fn unread(self) -> u8 {
        match self.large() {
            None => NEVER_READ,
            Some(Large::InPlace(_)) => MAX_UNREAD_VERSIONS,
            Some(Large::Version { was_read, .. }) if was_read.load(Relaxed) => 0,
            Some(Large::Version { unread_before, .. }) => unread_before + 1,
        }
    }

    #[inline]
    pub fn expires_at(self) -> Option<UnixMs> {
        if self.is_packed() {
            after_name(self.0.bytes()).0
        } else {
            self.entry().expires_at()
        }
    }

    #[inline]
    pub fn next_deadline(self) -> Option<UnixMs> {
        if self.is_packed() {
            self.expires_at()
        } else {
            self.entry().next_deadline()
        }
    }

    /// Exchanges the entry of a row that is in place and in no copy of the table.
    #[inline]
    pub(super) fn exchange(self, entry: Entry) -> Result<Entry, Entry> {
        match self.in_place().filter(|_| self.0.is_unique()) {
            Some(own) => Ok(std::mem::replace(&mut own.lock(), entry)),
            None => Err(entry),
        }
    }

    /// A row in place that only keeps the name and the deadline, while the entry is elsewhere.
    pub(super) fn vacated(self) -> Row {
        let large = Large::InPlace(Mutex::new(self.stand_in()));
        Row(Cell::new(
            Some(Body::Large(Box::new(large))),
            &[self.name()],
        ))
    }

    #[inline]
    pub(super) fn stand_in(self) -> Entry {
        Entry::new(Value::empty(Kind::String), self.expires_at())
    }

    /// Whether [`Row::new`] would choose this form for the entry as it now is.
    pub(super) fn is_in_best_form(self) -> bool {
        match self.0.body() {
            None => true,
            Some(Body::Small(entry)) => {
                !entry.value.is_large() && with_packed(&entry.value, |_, _, _| ()).is_none()
            }
            Some(Body::Large(_)) => self.entry().value.is_large(),
        }
    }
}
