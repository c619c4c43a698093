//! What a key holds. A clone is one reference count, and is a version that never changes.

use std::num::NonZeroU64;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use triomphe::Arc;

use crate::collections::{
    ByteString, Evacuation, Hash, List, Loads, SMALL_LEN, Score, Set, SortedSet, Stream,
};

/// Freeing a value with more members than this, or one of more bytes, takes long.
const BULKY_MEMBERS: usize = 512;
const BULKY_BYTES: usize = 256 << 10;

/// Something that takes long to free, and is handed to another thread for that.
pub type Garbage = Box<dyn Send>;

/// Milliseconds since 1970.
pub type UnixMs = u64;

pub fn now_ms() -> UnixMs {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as UnixMs)
}

/// How long to sleep for a wall-clock time. The cap bounds the harm when that clock is set.
pub fn time_until(at: UnixMs) -> Duration {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default();
    let left = Duration::from_millis(at).saturating_sub(now);
    left.min(Duration::from_secs(10))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WrongType;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    Set,
    SortedSet,
    Hash,
    List,
    Stream,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Hash => "hash",
            Self::List => "list",
            Self::Stream => "stream",
        }
    }
}

#[derive(Clone)]
pub enum Value {
    String(ByteString),
    Set(Set),
    SortedSet(SortedSet),
    Hash(Hash),
    List(List),
    Stream(Stream),
    /// A set, sorted set or hash while some member or field has a deadline. Others pay nothing.
    Expiring(Arc<Expiring>),
}

const _: () = assert!(size_of::<Value>() == 24, "every row and draft holds one");

/// Calls a method that every type has.
macro_rules! for_any_type {
    ($value:expr, $inner:ident => $call:expr, $expiring:ident => $otherwise:expr) => {
        match $value {
            Value::String($inner) => $call,
            Value::Set($inner) => $call,
            Value::SortedSet($inner) => $call,
            Value::Hash($inner) => $call,
            Value::List($inner) => $call,
            Value::Stream($inner) => $call,
            Value::Expiring($expiring) => $otherwise,
        }
    };
}

#[derive(Clone)]
pub struct Expiring {
    members: Value,
    /// The members that expire, scored by their deadline.
    deadlines: SortedSet,
}

/// Its members are never `Expiring` themselves, so these keep the recursion out of the callers.
impl Expiring {
    #[cold]
    fn kind(&self) -> Kind {
        self.members.kind()
    }

    #[cold]
    fn size(&self) -> usize {
        self.members.size()
    }
}

impl Value {
    pub fn empty(kind: Kind) -> Self {
        match kind {
            Kind::String => Self::String(ByteString::default()),
            Kind::Set => Self::Set(Set::default()),
            Kind::SortedSet => Self::SortedSet(SortedSet::default()),
            Kind::Hash => Self::Hash(Hash::default()),
            Kind::List => Self::List(List::default()),
            Kind::Stream => Self::Stream(Stream::default()),
        }
    }

    /// The value without its members' deadlines.
    #[inline]
    pub fn plain(&self) -> &Self {
        if let Self::Expiring(expiring) = self {
            &expiring.members
        } else {
            self
        }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        match self.plain() {
            Self::Set(_) => Kind::Set,
            Self::SortedSet(_) => Kind::SortedSet,
            Self::String(_) => Kind::String,
            Self::Hash(_) => Kind::Hash,
            Self::List(_) => Kind::List,
            Self::Stream(_) => Kind::Stream,
            Self::Expiring(expiring) => expiring.kind(),
        }
    }

    #[inline]
    pub fn as_string(&self) -> Result<&ByteString, WrongType> {
        if let Self::String(bytes) = self {
            Ok(bytes)
        } else {
            Err(WrongType)
        }
    }

    #[inline]
    pub fn as_set(&self) -> Result<&Set, WrongType> {
        if let Self::Set(set) = self.plain() {
            Ok(set)
        } else {
            Err(WrongType)
        }
    }

    #[inline]
    pub fn as_sorted_set(&self) -> Result<&SortedSet, WrongType> {
        if let Self::SortedSet(set) = self.plain() {
            Ok(set)
        } else {
            Err(WrongType)
        }
    }

    #[inline]
    pub fn as_hash(&self) -> Result<&Hash, WrongType> {
        if let Self::Hash(hash) = self.plain() {
            Ok(hash)
        } else {
            Err(WrongType)
        }
    }

    #[inline]
    pub fn as_list(&self) -> Result<&List, WrongType> {
        if let Self::List(list) = self {
            Ok(list)
        } else {
            Err(WrongType)
        }
    }

    #[inline]
    pub fn as_stream(&self) -> Result<&Stream, WrongType> {
        if let Self::Stream(stream) = self {
            Ok(stream)
        } else {
            Err(WrongType)
        }
    }

    /// The number of members, fields, elements or entries. A string counts as one.
    #[inline]
    pub fn size(&self) -> usize {
        match self.plain() {
            Self::Set(set) => set.len(),
            Self::SortedSet(set) => set.len(),
            Self::String(_) => 1,
            Self::Hash(hash) => hash.len(),
            Self::List(list) => list.len(),
            Self::Stream(stream) => stream.len(),
            Self::Expiring(expiring) => expiring.size(),
        }
    }

    /// Whether no key may hold it. Only a stream outlasts its contents.
    #[inline]
    pub fn is_void(&self) -> bool {
        self.size() == 0 && self.as_stream().is_err()
    }

    /// Whether it has several leaves, so that a write to a shared one copies a whole path.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.size() > SMALL_LEN
            || matches!(self, Self::String(string) if string.as_flat().is_none())
    }

    /// Where the reference count of a string or a set is, and all else starts.
    #[inline]
    pub fn address(&self) -> Option<*const u8> {
        match self {
            Self::String(string) => Some(string.address()),
            Self::Set(set) => Some(set.address()),
            Self::SortedSet(set) => Some(set.address()),
            Self::Expiring(expiring) => Some(expiring.heap_ptr().cast()),
            _ => None,
        }
    }

    /// Has `loads` load what is at [`Self::address`].
    #[inline]
    pub fn expect_start(&self, loads: &mut Loads) {
        /// The header of a leaf, or the roots of two trees.
        const START_BYTES: usize = 40;
        if let Some(start) = self.address() {
            loads.add(start, START_BYTES);
        }
    }

    /// Has `loads` load what follows from that: a small value, or the roots of a large one.
    #[inline]
    pub fn expect_roots(&self, loads: &mut Loads) {
        /// The processor follows on by itself from there.
        const STRING_BYTES: usize = 1024;
        match self.plain() {
            Self::String(string) => loads.add(string.address(), string.len().min(STRING_BYTES)),
            Self::Set(set) => set.expect_root(loads),
            Self::SortedSet(set) => set.expect_roots(loads),
            _ => {}
        }
    }

    /// Whether freeing it is best left to another thread.
    #[inline]
    pub fn is_bulky(&self) -> bool {
        let is_long = match self.plain() {
            Self::Set(_) | Self::SortedSet(_) => false,
            Self::String(bytes) => bytes.len() > BULKY_BYTES,
            _ => self.estimate_heap_bytes() > BULKY_BYTES,
        };
        is_long || self.size() > BULKY_MEMBERS
    }

    /// A member's score, which is zero in a plain set and for a field.
    pub fn score(&self, member: &[u8]) -> Option<Score> {
        match self.plain() {
            Self::Set(set) => set.contains(member).then(Score::default),
            Self::SortedSet(set) => set.score(member),
            Self::Hash(hash) => hash.get(member).map(|_| Score::default()),
            _ => None,
        }
    }

    #[inline]
    pub fn deadlines(&self) -> Option<&SortedSet> {
        if let Self::Expiring(expiring) = self {
            Some(&expiring.deadlines)
        } else {
            None
        }
    }

    #[inline]
    pub fn deadline(&self, member: &[u8]) -> Option<UnixMs> {
        Some(self.deadlines()?.score(member)?.get() as UnixMs)
    }

    /// The members and, if there are any, their deadlines.
    #[inline]
    pub(super) fn parts_mut(&mut self) -> (&mut Self, Option<&mut SortedSet>) {
        if let Self::Expiring(expiring) = self {
            let Expiring { members, deadlines } = Arc::make_mut(expiring);
            (members, Some(deadlines))
        } else {
            (self, None)
        }
    }

    pub(super) fn with_deadlines(self, deadlines: SortedSet) -> Self {
        if deadlines.is_empty() {
            return self;
        }
        Self::Expiring(Arc::new(Expiring {
            members: self,
            deadlines,
        }))
    }

    /// Removes a member but not its deadline, and returns its score.
    #[inline]
    pub(super) fn remove(&mut self, member: &[u8]) -> Option<Score> {
        match self.parts_mut().0 {
            Self::Set(set) => set.remove(member).then(Score::default),
            Self::SortedSet(set) => set.remove(member),
            Self::Hash(hash) => hash.remove(hash.locate(member).0).then(Score::default),
            _ => None,
        }
    }

    /// Removes a member with its deadline.
    pub(super) fn forget(&mut self, member: &[u8]) {
        self.remove(member);
        self.set_deadline(member, None);
    }

    /// Sets or clears the deadline of a member that the set has, or has just lost.
    pub fn set_deadline(&mut self, member: &[u8], deadline: Option<UnixMs>) {
        if deadline.is_some() && self.deadlines().is_none() {
            *self = Self::Expiring(Arc::new(Expiring {
                members: self.clone(),
                deadlines: SortedSet::default(),
            }));
        }
        if let (members, Some(deadlines)) = self.parts_mut() {
            match deadline {
                Some(deadline) => deadlines.insert(member, Score::or_zero(deadline as f64)),
                None => deadlines.remove(member),
            };
            if deadlines.is_empty() {
                *self = members.clone();
            }
        }
    }

    pub fn evacuate(&mut self, evacuation: &mut Evacuation) {
        for_any_type!(self, it => it.evacuate(evacuation), expiring => {
            if let Some(expiring) = Evacuation::enter(expiring) {
                expiring.members.evacuate(evacuation);
                expiring.deadlines.evacuate(evacuation);
            }
        })
    }

    pub fn estimate_heap_bytes(&self) -> usize {
        for_any_type!(self, it => it.estimate_heap_bytes(), expiring => {
            expiring.members.estimate_heap_bytes() + expiring.deadlines.estimate_heap_bytes()
        })
    }
}

#[derive(Clone)]
pub struct Entry {
    pub value: Value,
    expires_at: Option<NonZeroU64>,
}

impl Entry {
    pub fn new(value: Value, expires_at: Option<UnixMs>) -> Self {
        let mut entry = Self {
            value,
            expires_at: None,
        };
        entry.set_expiry(expires_at);
        entry
    }

    #[inline]
    pub fn expires_at(&self) -> Option<UnixMs> {
        self.expires_at.map(NonZeroU64::get)
    }

    pub fn set_expiry(&mut self, expires_at: Option<UnixMs>) {
        self.expires_at = expires_at.and_then(|at| NonZeroU64::new(at.max(1)));
    }

    /// The memory of a key of this name and entry.
    #[inline]
    pub fn estimate_bytes(&self, name: &[u8]) -> usize {
        /// A row, and its share of a bucket.
        const ROW_BYTES: usize = 64;
        ROW_BYTES + name.len() + self.value.estimate_heap_bytes()
    }

    /// When the key or the first of its members expires.
    #[inline]
    pub fn next_deadline(&self) -> Option<UnixMs> {
        match self.value.deadlines().and_then(SortedSet::lowest_score) {
            None => self.expires_at(),
            Some(first) => {
                Some((first.get() as UnixMs).min(self.expires_at().unwrap_or(UnixMs::MAX)))
            }
        }
    }

    /// Whether the key or any member has expired.
    #[inline]
    pub fn is_stale(&self, now: UnixMs) -> bool {
        self.next_deadline().is_some_and(|deadline| deadline <= now)
    }

    /// Whether the key has expired, by its own deadline or with its last member.
    pub fn is_gone(&self, now: UnixMs) -> bool {
        self.expires_at().is_some_and(|deadline| deadline <= now)
            || (self.value.deadlines().is_some() && self.expired_members(now) == self.value.size())
    }

    pub fn expired_members(&self, now: UnixMs) -> usize {
        self.value.deadlines().map_or(0, |deadlines| {
            deadlines.count_up_to(Score::or_zero(now as f64))
        })
    }
}
