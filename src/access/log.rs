//! The latest refusals, for ACL LOG, and a count of all.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::keyspace::UnixMs;
use crate::telemetry::Count;

/// A refusal joins the same one among so many, if that is no older than this.
const JOINED_AMONG: usize = 10;
const JOINED_WITHIN_MS: UnixMs = 60_000;
const MAX_TEXT_BYTES: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Login,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub const ALL: [Self; 4] = [Self::Login, Self::Command, Self::Key, Self::Channel];

    pub fn name(self) -> &'static str {
        ["auth", "command", "key", "channel"][self as usize]
    }
}

#[derive(Clone)]
pub struct Entry {
    pub reason: Reason,
    pub context: &'static str,
    pub object: Box<[u8]>,
    pub user: Box<[u8]>,
    pub client: String,
    pub id: u64,
    pub count: u64,
    pub created_at: UnixMs,
    pub updated_at: UnixMs,
}

impl Entry {
    pub fn new(
        reason: Reason,
        context: &'static str,
        object_and_user: [&[u8]; 2],
        client: String,
    ) -> Self {
        let [object, user] =
            object_and_user.map(|text| text[..text.len().min(MAX_TEXT_BYTES)].into());
        let now = crate::keyspace::now_ms();
        Self {
            reason,
            context,
            object,
            user,
            client,
            id: 0,
            count: 1,
            created_at: now,
            updated_at: now,
        }
    }

    fn repeats(&self, earlier: &Self) -> bool {
        (self.reason, self.context, &self.object, &self.user)
            == (
                earlier.reason,
                earlier.context,
                &earlier.object,
                &earlier.user,
            )
            && self.updated_at.abs_diff(earlier.updated_at) <= JOINED_WITHIN_MS
    }
}

#[derive(Default)]
pub struct Refusals {
    /// The latest comes first.
    entries: Mutex<VecDeque<Entry>>,
    next_id: Count,
    counts: [Count; Reason::ALL.len()],
}

impl Refusals {
    pub fn add(&self, mut entry: Entry, max_len: usize) {
        self.counts[entry.reason as usize].add(1);
        let mut entries = self.entries.lock();
        let same = entries
            .iter()
            .take(JOINED_AMONG)
            .position(|earlier| entry.repeats(earlier));
        match same.and_then(|at| entries.remove(at)) {
            Some(earlier) => {
                (entry.id, entry.count, entry.created_at) =
                    (earlier.id, earlier.count + 1, earlier.created_at)
            }
            None => {
                entry.id = self.next_id.get();
                self.next_id.add(1);
            }
        }
        entries.push_front(entry);
        entries.truncate(max_len);
    }

    pub fn count(&self, reason: Reason) -> u64 {
        self.counts[reason as usize].get()
    }

    pub fn reset_counts(&self) {
        self.counts.iter().for_each(|count| count.set(0));
    }

    pub fn latest(&self, count: usize) -> Vec<Entry> {
        self.entries.lock().iter().take(count).cloned().collect()
    }

    pub fn clear(&self) {
        self.entries.lock().clear();
    }
}
