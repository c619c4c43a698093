//! What participants have answered with, as a place to run commands.

use std::borrow::Cow;
use std::cell::Cell;
use std::sync::Arc;

use super::engine::Engine;
use super::undeclared::Undeclared;
use crate::command::Access;
use crate::engine::commit::{Commit, ShardSet};
use crate::engine::exec::{JobStore, Unavailable, prefetch};
use crate::engine::txn::{Batch, JobKey, KeyIndex, Participant, Plan, Scope, Step, View};
use crate::keyspace::table::RowRef;
use crate::keyspace::{
    Db, Entry, Extent, Key, Listing, Lookup, Partitions, Store, Table, UnixMs, Usage, UsageClock,
    Value,
};
use crate::sync::pin;

#[derive(Clone, Copy)]
enum Place {
    /// A participant, and one of its keys.
    Declared(usize, usize),
    Undeclared(usize),
}

/// Keys or listings.
pub(super) struct GatheredStore<'a> {
    engine: &'a Engine,
    index: Option<Arc<KeyIndex>>,
    shards: ShardSet,
    participants: &'a mut [Participant],
    /// For a job that may lock further keys.
    undeclared: Option<Undeclared>,
    has_strayed: Cell<bool>,
    /// The hashes and places of the last two keys, which a command asks for again and again.
    recent: Cell<[Option<(u64, Place)>; 2]>,
}

impl<'a> GatheredStore<'a> {
    pub fn new(
        engine: &'a Engine,
        participants: &'a mut [Participant],
        plan: &Plan,
        surveys: u64,
    ) -> Self {
        let mut store = Self {
            engine,
            index: participants[0].scope.keys().map(|(index, _)| index.clone()),
            shards: participants.iter().map(|one| one.shard).collect(),
            participants,
            undeclared: None,
            has_strayed: Cell::new(false),
            recent: Cell::default(),
        };
        if plan.finds_keys() && !plan.terms.only_reads {
            let mut undeclared = Undeclared::new(engine, plan, surveys);
            (plan.keys())
                .for_each(|used| undeclared.note_deadline(store.get(plan.batch.key(used))));
            store.undeclared = Some(undeclared);
        }
        store
    }

    /// The participants for the undeclared keys that the job has locked.
    pub fn into_undeclared(self) -> Vec<Participant> {
        self.undeclared
            .map_or_else(Vec::new, Undeclared::into_participants)
    }

    #[inline]
    fn key_at(&self, place: Place) -> Option<(Key<'_>, &JobKey)> {
        match place {
            Place::Declared(participant, at) => {
                let (index, keys) = self.participants[participant].scope.keys()?;
                Some((index.key(keys[at].at), &keys[at]))
            }
            Place::Undeclared(at) => Some(self.undeclared.as_ref()?.key_at(at)),
        }
    }

    #[inline]
    fn find(&self, key: Key<'_>) -> Option<Place> {
        let recent = self.recent.get();
        let is_it = |&&(hash, place): &&(u64, Place)| {
            hash == key.hash && self.key_at(place).is_some_and(|(own, _)| own == key)
        };
        if let Some(&(_, place)) = recent.iter().flatten().find(is_it) {
            return Some(place);
        }
        let place = match self.index.as_ref()?.find(key) {
            Some((shard, at)) => Place::Declared(self.shards.rank(shard), at),
            None => Place::Undeclared(self.undeclared.as_ref()?.find(key)?),
        };
        self.recent.set([Some((key.hash, place)), recent[0]]);
        Some(place)
    }

    /// Where the key is, and its entry. A key of a range is read from its table here.
    #[inline]
    fn load(&self, key: Key<'_>) -> Option<(Place, &JobKey, &Option<Entry>)> {
        let Some(place) = self.find(key) else {
            self.has_strayed.set(true);
            return None;
        };
        let (_, own) = self.key_at(place)?;
        let from_table = || {
            let shard = self.index.as_ref()?.find(key)?.0;
            let (table, guard) = (self.engine.shards[shard].versions.table(key), pin());
            table.get(key, &guard).map(|row| row.entry().into_owned())
        };
        Some((place, own, own.entry.get_or_init(from_table)))
    }

    /// The key, if the job has it with at least this access.
    #[inline]
    fn own_mut(&mut self, key: Key<'_>, access: Access) -> Option<&mut JobKey> {
        let (place, own, _) = self.load(key)?;
        if access == Access::Exclusive && own.access == Access::Shared {
            self.has_strayed.set(true);
            return None;
        }
        match place {
            Place::Declared(participant, at) => {
                self.participants[participant].scope.keys_mut().get_mut(at)
            }
            Place::Undeclared(at) => Some(self.undeclared.as_mut()?.key_mut(at)),
        }
    }
}

fn dependencies(participants: &[Participant]) -> impl Iterator<Item = &Arc<Commit>> {
    participants.iter().flat_map(|one| &one.dependencies)
}

impl Lookup for GatheredStore<'_> {
    #[inline]
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.load(key)?.2.as_ref()
    }

    fn usage(&self, key: Key<'_>) -> Option<Usage> {
        self.key_at(self.find(key)?)?.1.usage
    }

    fn has_strayed(&self) -> bool {
        self.has_strayed.get()
    }

    fn shard_count(&self) -> usize {
        self.index.as_ref().map_or(self.engine.shards.len(), |_| 0)
    }

    fn list(&self, shard: usize, db: Db, extent: Extent, _: UnixMs) -> Option<Cow<'_, Listing>> {
        match &self
            .participants
            .iter()
            .find(|one| one.shard == shard)?
            .scope
        {
            Scope::Survey(View::Listing(own_db, own, listing))
                if *own_db == db && (extent == *own || extent == Extent::Count) =>
            {
                listing.as_ref().map(Cow::Borrowed)
            }
            _ => None,
        }
    }
}

impl Store for GatheredStore<'_> {
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value> {
        let entry = self.own_mut(key, Access::Exclusive)?.entry.get_mut()?;
        Some(&mut entry.as_mut()?.value)
    }

    fn note_edit(&mut self, key: Key<'_>) {
        if let Some(own) = self.own_mut(key, Access::Exclusive) {
            own.is_changed = true;
        }
    }

    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry> {
        let own = self.own_mut(key, Access::Exclusive)?;
        (own.is_changed, own.is_replaced) = (true, true);
        std::mem::replace(own.entry.get_mut()?, entry)
    }

    fn set_usage(&mut self, key: Key<'_>, usage: Usage) {
        if let Some(own) = self.own_mut(key, Access::Exclusive) {
            own.usage = Some(usage);
        }
    }

    fn set_expiry(&mut self, key: Key<'_>, expires_at: Option<UnixMs>) {
        if let Some(own) = self.own_mut(key, Access::Exclusive)
            && let Some(Some(entry)) = own.entry.get_mut()
        {
            entry.set_expiry(expires_at);
            own.is_changed = true;
        }
    }
}

impl JobStore for GatheredStore<'_> {
    /// It goes to the row too, as a job that changes nothing is never prepared.
    fn note_use(&mut self, key: Key<'_>, clock: UsageClock) {
        let engine = self.engine;
        if let Some(own) = self.own_mut(key, Access::Shared) {
            let (exists, so_far) = (own.entry.get().is_some_and(Option::is_some), own.usage);
            let usage = exists.then(|| match so_far {
                Some(usage) if own.is_changed => Some(usage.after_use(clock)),
                _ => engine.with_published_row(key, |row| row.note_use(clock)),
            });
            own.usage = usage.flatten().or(Some(clock.fresh()));
        }
    }

    fn is_writable(&self, key: Key<'_>) -> bool {
        let own = self.find(key).and_then(|place| self.key_at(place));
        own.is_some_and(|(_, own)| own.access == Access::Exclusive)
    }

    fn mask(&mut self, key: Key<'_>, entry: Option<Entry>) {
        if let Some(own) = self.own_mut(key, Access::Shared) {
            own.entry = entry.into();
        }
    }

    fn acquire(&mut self, key: Key<'_>, _: UnixMs) -> Result<(), Unavailable> {
        if self.find(key).is_some() {
            return Ok(());
        }
        let undeclared = self.undeclared.as_mut().ok_or(Unavailable::NeedsKeyspace)?;
        let depends_on = |commit: &Arc<Commit>| {
            dependencies(self.participants).any(|own| Arc::ptr_eq(own, commit))
        };
        undeclared.lock(self.engine, key, &depends_on)
    }

    fn follows_only_sequenced(&self) -> bool {
        dependencies(self.participants).all(|commit| commit.is_sequenced())
    }

    fn prefetch<'b>(&self, steps: &mut dyn Iterator<Item = (&'b Batch, Step<'b>)>) {
        prefetch(
            steps,
            |_, _| None,
            |key, _| self.get(key).map(Cow::Borrowed),
        );
    }
}

/// A copy of the whole keyspace.
pub(super) struct WholeKeyspace<'a> {
    pub partitions: &'a mut Partitions,
    /// Whether the shards are to go on from it.
    pub is_writable: bool,
    pub fresh_usage: Usage,
}

impl Lookup for WholeKeyspace<'_> {
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.partitions.get(key)
    }

    fn usage(&self, key: Key<'_>) -> Option<Usage> {
        self.partitions.row(key).map(RowRef::usage)
    }

    fn shard_count(&self) -> usize {
        self.partitions.shard_count()
    }

    fn list(&self, shard: usize, db: Db, extent: Extent, now: UnixMs) -> Option<Cow<'_, Listing>> {
        self.partitions.list(shard, db, extent, now)
    }
}

impl Store for WholeKeyspace<'_> {
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value> {
        self.partitions.value_mut(key)
    }

    fn note_edit(&mut self, key: Key<'_>) {
        self.partitions.note_edit(key);
    }

    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry> {
        let old = self.partitions.put(key, entry);
        if old.is_none() {
            self.set_usage(key, self.fresh_usage);
        }
        old
    }

    fn set_usage(&mut self, key: Key<'_>, usage: Usage) {
        self.partitions.row(key).inspect(|row| row.set_usage(usage));
    }

    fn swap_database(&mut self, db: Db, shares: &mut [Table]) {
        self.partitions.swap_database(db, shares);
    }
}

impl JobStore for WholeKeyspace<'_> {
    fn hold(&mut self, key: Key<'_>, _: Access, now: UnixMs) -> bool {
        self.partitions.drop_unpacked();
        self.get(key).is_some_and(|entry| entry.is_stale(now))
    }

    fn note_use(&mut self, key: Key<'_>, clock: UsageClock) {
        self.partitions.row(key).map(|row| row.note_use(clock));
    }

    fn is_writable(&self, _: Key<'_>) -> bool {
        self.is_writable
    }

    fn mask(&mut self, key: Key<'_>, entry: Option<Entry>) {
        self.partitions.put(key, entry);
    }

    fn acquire(&mut self, _: Key<'_>, _: UnixMs) -> Result<(), Unavailable> {
        Ok(())
    }

    fn follows_only_sequenced(&self) -> bool {
        true
    }
}
