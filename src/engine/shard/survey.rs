//! A shard's part in a survey: a job that counts, lists or copies all keys, and changes none.
//!
//! A survey sees exactly the jobs that were queued before it. It reads the free keys as it arrives,
//! and each *late* key, which an earlier job has, in its turn. Later jobs go on meanwhile, but none
//! commits before every shard has come to the survey, and put intents on what is still to change.

use super::settle::is_last;
use super::{Shard, Task};
use crate::command::Access;
use crate::engine::locks::OwnerId;
use crate::engine::mvcc::IntentGuard;
use crate::engine::txn::{Request, Scope, View};
use crate::keyspace::{Db, Extent, Key, Listing, OwnedKey, UnixMs};

pub(super) struct Survey {
    pub request: Box<Request>,
    late_keys: usize,
}

impl Shard {
    /// Returns the steps taken.
    pub(super) fn begin_survey(&mut self, mut request: Box<Request>) -> usize {
        let Request {
            gathering,
            participant,
            now,
        } = &mut *request;
        let late_keys: Vec<OwnedKey> = match &mut participant.scope {
            Scope::Survey(View::Listing(db, extent, listing)) => {
                let own = listing.insert(self.list_free_keys(*db, *extent, *now));
                let pending = self.write_sets.pending().iter();
                (participant.dependencies).extend(pending.map(|set| set.commit.clone()));
                let is_step = matches!(extent, Extent::From { .. });
                let matters = |&key: &Key<'_>| {
                    key.db == *db && own.counts(key) && (!is_step || own.covers(key))
                };
                self.locks.keys().filter(matters).map(Key::owned).collect()
            }
            Scope::Survey(View::Copy(tables, _)) => {
                *tables = Some(self.versions.copy_tables());
                let uncommitted = self.versions.iter().map(|version| version.key.key());
                let free = uncommitted.filter(|&key| !self.locks.has_queue(key));
                self.locks.keys().chain(free).map(Key::owned).collect()
            }
            Scope::Keys(..) | Scope::Range(_) => unreachable!("it is a survey"),
        };
        let (arrival, now, steps) = (gathering.arrival.clone(), *now, 1 + late_keys.len());
        let survey = self.surveys.insert(Survey {
            request,
            late_keys: steps,
        });
        for key in late_keys {
            let _intent = IntentGuard::new(&self.versions.published, [Some(key.key().hash)]);
            let owner = self.locks.open(now, false, 1);
            self.locks.request(owner, key.key(), Access::Shared);
            self.enqueue(
                owner,
                Task::LateKey {
                    survey,
                    key,
                    _intent,
                },
            );
        }
        if let Some(arrival) = arrival {
            let earlier = self.survey_arrival.replace(arrival.clone());
            (self.to_wake).add_all(
                self.context
                    .sequencer
                    .vote(&arrival, &[], earlier.as_slice()),
            );
        }
        self.count_late_key(survey);
        steps
    }

    /// A listing that is right but for the locked keys.
    fn list_free_keys(&mut self, db: Db, extent: Extent, now: UnixMs) -> Listing {
        let (versions, locks) = (&self.versions, &self.locks);
        let (rows, mut listing) = Listing::start(&versions.tables[usize::from(db)], extent);
        let mut seen = Vec::new();
        for key in rows.iter().map(|row| Key::new(db, row.name())) {
            if !locks.has_queue(key) {
                seen.extend(versions.find(key));
                (versions.peek(key).iter()).for_each(|entry| listing.add(key.name, entry, now));
            }
        }
        for version in
            (versions.iter()).filter(|version| version.entry.is_some() != version.is_in_table)
        {
            let key = version.key.key();
            if key.db == db && listing.counts(key) && !locks.has_queue(key) {
                listing.key_count -= usize::from(version.is_in_table);
                listing.add_late(key, version.entry.as_ref(), now);
                seen.extend(versions.find(key));
            }
        }
        let is_counted = |&key: &Key<'_>| {
            key.db == db && listing.counts(key) && versions.table(key).get(key).is_some()
        };
        listing.key_count -= locks.keys().filter(is_counted).count();
        seen.into_iter().for_each(|at| _ = self.versions.expose(at));
        listing
    }

    /// For a late key whose turn has come. Returns the steps taken.
    pub(super) fn add_late_key(&mut self, owner: OwnerId) -> usize {
        let Task::LateKey { survey, key, .. } = self.locks.task(owner) else {
            unreachable!("it is a late key");
        };
        let (survey, key) = (*survey, key.clone());
        let terms = &self.surveys[survey].request.gathering.terms;
        if terms.needs_committed && self.versions.find(key.key()).is_some() {
            self.awaiting_commits.push(owner);
            return 1;
        }
        let (entry, earlier) = self.read_for_coordinator(key.key());
        let earlier = earlier.cloned();
        let Request {
            participant, now, ..
        } = &mut *self.surveys[survey].request;
        let dependencies = &mut participant.dependencies;
        dependencies.extend(earlier.filter(|new| !is_last(dependencies, new)));
        match &mut participant.scope {
            Scope::Survey(View::Listing(_, _, Some(listing))) => {
                listing.add_late(key.key(), entry.as_ref(), *now)
            }
            Scope::Survey(View::Copy(_, patches)) => patches.push((key, entry)),
            _ => unreachable!("it is a survey that has begun"),
        }
        self.locks.close(owner);
        self.count_late_key(survey);
        1
    }

    /// Answers the survey after its last late key.
    pub(super) fn count_late_key(&mut self, survey: usize) {
        self.surveys[survey].late_keys -= 1;
        if self.surveys[survey].late_keys == 0 {
            let Survey { request, .. } = self.surveys.remove(survey);
            self.answer(*request);
        }
    }
}
