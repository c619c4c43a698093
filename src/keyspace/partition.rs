//! One shard's share of the keyspace, with a timer for each key that has a deadline.
//!
//! A timer is never later than its key's next deadline, but may be earlier: pushing a deadline
//! back, as rate limiters do on every request, leaves the timer alone until it fires.

use std::ops::Range;

use arrayvec::ArrayVec;
use crossbeam_skiplist::SkipSet;

use super::table::{Row, Table};
use super::{DATABASES, Db, Entry, Key, Lookup, OwnedKey, Store, UnixMs, Value};
use crate::collections::{SortedSet, WINDOW};

#[derive(Default)]
struct Timers(Option<Box<SkipSet<Timer>>>);

/// What the timers of all databases may bring.
#[derive(Clone, Copy, Default)]
struct Outlook {
    /// No timer fires before this.
    earliest_timer: Option<UnixMs>,
    /// No key has more. It falls only when the last timer has gone.
    most_member_deadlines: usize,
}

type Timer = (UnixMs, Box<[u8]>);

impl Timers {
    /// Moves a row's timer to `at`, or removes it if `at` is 0.
    fn set(&mut self, row: &mut Row, at: UnixMs) {
        let timers = self.0.get_or_insert_default();
        if row.timer != 0 {
            timers.remove(&(row.timer, row.name[..].into()));
        }
        if at != 0 {
            timers.insert((at, row.name[..].into()));
        }
        row.timer = at;
    }

    /// Makes sure that the row's timer fires by its next deadline.
    #[inline]
    fn cover(
        &mut self,
        row: &mut Row,
        Outlook {
            earliest_timer: earliest,
            most_member_deadlines,
        }: &mut Outlook,
    ) {
        let member_deadlines = row.entry.value.deadlines().map_or(0, SortedSet::len);
        *most_member_deadlines = member_deadlines.max(*most_member_deadlines);
        if let Some(deadline) = row.entry.next_deadline().map(|deadline| deadline.max(1))
            && (row.timer == 0 || deadline < row.timer)
        {
            self.set(row, deadline);
            *earliest = Some(earliest.map_or(deadline, |earliest| earliest.min(deadline)));
        }
    }

    fn first(&self) -> Option<Timer> {
        Some(self.0.as_ref()?.front()?.value().clone())
    }
}

#[derive(Default)]
pub struct Database {
    table: Table,
    timers: Timers,
    volatile_keys: usize,
}

impl Database {
    pub fn key_count(&self) -> usize {
        self.table.len()
    }

    /// How many keys have a time to live.
    pub fn volatile_keys(&self) -> usize {
        self.volatile_keys
    }

    /// The keys at these positions in hash order, expired or not.
    pub fn entries(&self, positions: Range<usize>) -> impl Iterator<Item = (&[u8], &Entry)> {
        self.table
            .rows(positions)
            .map(|row| (&row.name[..], &row.entry))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &Entry)> {
        self.entries(0..self.key_count())
    }

    /// The positions of about `count` keys from `cursor` on, and the next cursor or 0.
    pub fn scan(&self, cursor: u32, count: usize) -> (Range<usize>, u32) {
        let (positions, next) = self.table.scan(cursor.into(), count);
        (positions, next as u32)
    }
}

#[derive(Default)]
pub struct Partition {
    databases: Box<[Database; DATABASES]>,
    outlook: Outlook,
}

impl Partition {
    /// A version of every key, for reading. It takes constant time, and has no timers.
    pub fn snapshot(&self) -> Self {
        let copy = |db: usize| {
            let Database {
                table,
                volatile_keys,
                ..
            } = &self.databases[db];
            Database {
                table: table.clone(),
                timers: Timers::default(),
                volatile_keys: *volatile_keys,
            }
        };
        Self {
            databases: Box::new(std::array::from_fn(copy)),
            outlook: self.outlook,
        }
    }

    #[inline]
    pub fn database(&self, db: Db) -> &Database {
        &self.databases[usize::from(db)]
    }

    pub(super) fn swap_database(&mut self, db: Db, database: &mut Database) {
        std::mem::swap(&mut self.databases[usize::from(db)], database);
        self.find_earliest_timer();
    }

    /// Moves an entry out, so that its borrower can change it in place. The row keeps `stand_in`
    /// until [`Store::put`] brings the entry back.
    pub fn lend(&mut self, key: Key<'_>, stand_in: &Value) -> Option<Entry> {
        let entry = &mut self.databases[usize::from(key.db)]
            .table
            .get_mut(key)?
            .entry;
        Some(Entry::new(
            std::mem::replace(&mut entry.value, stand_in.clone()),
            entry.expires_at(),
        ))
    }

    pub fn earliest_timer(&self) -> Option<UnixMs> {
        self.outlook.earliest_timer
    }

    /// A bound on how many members of one key can expire at once.
    pub fn most_member_deadlines(&self) -> usize {
        self.outlook.most_member_deadlines
    }

    fn find_earliest_timer(&mut self) {
        let firsts = self
            .databases
            .iter()
            .filter_map(|database| database.timers.first());
        match firsts.map(|(at, _)| at).min() {
            None => self.outlook = Outlook::default(),
            earliest => self.outlook.earliest_timer = earliest,
        }
    }

    /// A key whose timer is due. The caller must [`Self::reset_timer`] it.
    pub fn due_key(&mut self, now: UnixMs) -> Option<OwnedKey> {
        self.outlook
            .earliest_timer
            .filter(|&earliest| earliest <= now)?;
        let due = self.databases.iter().zip(0..).find_map(|(database, db)| {
            let (_, name) = database.timers.first().filter(|(at, _)| *at <= now)?;
            Some(Key::new(db, &name).owned())
        });
        if due.is_none() {
            self.find_earliest_timer();
        }
        due
    }

    /// Moves a due key's timer on to its next deadline, but no sooner than `not_before`.
    pub fn reset_timer(&mut self, key: Key<'_>, not_before: UnixMs) {
        let Database { table, timers, .. } = &mut self.databases[usize::from(key.db)];
        if let Some(row) = table.get_mut(key) {
            timers.set(
                row,
                row.entry
                    .next_deadline()
                    .map_or(0, |deadline| deadline.max(not_before)),
            );
        }
    }
}

impl Lookup for Partition {
    #[inline]
    fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.database(key.db).table.get(key).map(|row| &row.entry)
    }

    fn guess(&self, keys: &[Key<'_>]) -> ArrayVec<Option<&Entry>, WINDOW> {
        // Every key's leaf is on its way before the first is searched.
        let guesses = keys
            .iter()
            .map(|&key| self.database(key.db).table.guess(key));
        let guesses: ArrayVec<_, WINDOW> = guesses.collect();
        guesses.iter().map(|guess| Some(&guess()?.entry)).collect()
    }
}

impl Store for Partition {
    #[inline]
    fn value_mut(&mut self, key: Key<'_>) -> Option<&mut Value> {
        self.databases[usize::from(key.db)]
            .table
            .get_mut(key)
            .map(|row| &mut row.entry.value)
    }

    fn put(&mut self, key: Key<'_>, entry: Option<Entry>) -> Option<Entry> {
        let Database {
            table,
            timers,
            volatile_keys,
        } = &mut self.databases[usize::from(key.db)];
        let is_volatile = |entry: &Option<Entry>| {
            usize::from(entry.as_ref().and_then(Entry::expires_at).is_some())
        };
        *volatile_keys += is_volatile(&entry);
        let old = match entry {
            None => table.remove(key).map(|mut row| {
                if row.timer != 0 {
                    timers.set(&mut row, 0);
                }
                row.entry
            }),
            Some(entry) => match table.get_mut(key) {
                Some(row) => {
                    let old = std::mem::replace(&mut row.entry, entry);
                    timers.cover(row, &mut self.outlook);
                    Some(old)
                }
                None => {
                    let mut row = Row {
                        name: key.name.into(),
                        entry,
                        timer: 0,
                    };
                    timers.cover(&mut row, &mut self.outlook);
                    table.insert(key, row);
                    None
                }
            },
        };
        *volatile_keys -= is_volatile(&old);
        old
    }

    fn set_expiry(&mut self, key: Key<'_>, expires_at: Option<UnixMs>) {
        let Database {
            table,
            timers,
            volatile_keys,
        } = &mut self.databases[usize::from(key.db)];
        if let Some(row) = table.get_mut(key) {
            *volatile_keys += usize::from(expires_at.is_some());
            *volatile_keys -= usize::from(row.entry.expires_at().is_some());
            row.entry.set_expiry(expires_at);
            timers.cover(row, &mut self.outlook);
        }
    }

    #[inline]
    fn has_deadlines(&self) -> bool {
        self.outlook.earliest_timer.is_some()
    }
}
