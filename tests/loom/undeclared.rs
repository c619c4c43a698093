//! A script locks an undeclared key on another shard, beside a split job on both their keys.

use std::sync::Arc;

use crate::command::Access;
use crate::engine::commit::{Commit, Dependencies, Outcome, Sequencer, ShardSet};
use crate::engine::locks::{LockTable, OwnerId};
use crate::engine::mvcc::{Uncommitted, Versions, WriteSet, WriteSets};
use crate::engine::shard::try_lock::is_free_to_lock;
use crate::keyspace::Key;
use crate::sync::Mutex;
use crate::{check_outcomes_with, spawn};

/// Each shard has one key.
const KEY: Key<'static> = Key {
    hash: 0,
    db: 0,
    name: b"k",
};

type Job = (Arc<Commit>, &'static str);

struct Shard {
    sequencer: Arc<Sequencer>,
    locks: LockTable<Option<Job>>,
    versions: Uncommitted,
    write_sets: WriteSets<()>,
    /// The jobs that have used the key, in that order.
    users: String,
}

impl Shard {
    fn new(sequencer: &Arc<Sequencer>) -> Arc<Mutex<Box<Self>>> {
        Arc::new(Mutex::new(Box::new(Self {
            sequencer: sequencer.clone(),
            locks: LockTable::default(),
            versions: Uncommitted::new(Arc::new(Versions::new(1))),
            write_sets: WriteSets::default(),
            users: String::new(),
        })))
    }

    /// Without a job, the lock is the script's. Returns the owner, and whether it must wait.
    fn lock(&mut self, job: Option<Job>) -> (OwnerId, bool) {
        let owner = self.locks.open(0, false, 1);
        self.locks.request(owner, KEY, Access::Exclusive);
        (owner, self.locks.wait(owner, job))
    }

    fn admit(&mut self, job: Job) {
        if let (owner, false) = self.lock(Some(job)) {
            self.vote_and_unlock(owner, None);
        }
    }

    fn try_lock(&mut self) -> Option<OwnerId> {
        is_free_to_lock(&self.locks, &self.versions, &self.write_sets, KEY, |_| {
            false
        })
        .then(|| self.lock(None).0)
    }

    fn vote_and_unlock(&mut self, owner: OwnerId, script: Option<Job>) {
        let (commit, name) = self.locks.close(owner).or(script).unwrap();
        let (id, mut uses) = (self.write_sets.next_id(), Vec::new());
        (self.versions).check_out(KEY, self.versions.find(KEY), id, &mut uses);
        let earlier = uses[0]
            .depends_on()
            .and_then(|id| self.write_sets.commit_of(id));
        let dependencies = Dependencies::from_iter(earlier.cloned());
        self.sequencer.vote(&commit, name.as_bytes(), &dependencies);
        self.write_sets.push(WriteSet {
            id,
            commit,
            dependencies,
            state: (),
        });
        self.users += name;
        if let Some(next) = self.locks.next_ready() {
            self.vote_and_unlock(next, None);
        }
    }
}

/// The script `s` holds its declared key, and the split job `j` is queued behind it there. So `j`
/// must not come first on the other shard, whichever gets there first.
#[test]
fn script_gets_a_key_only_in_an_order_that_the_log_can_keep() {
    let expected = [("sj", "sj", "ssjj"), ("j", "j", "jj")];
    let expected =
        expected.map(|(own, other, log)| (own.to_string(), other.to_string(), log.to_string()));
    check_outcomes_with(Some(3), expected, || {
        let sequencer = Arc::new(Sequencer::default());
        let [own, other] = [(); 2].map(|()| Shard::new(&sequencer));
        let both = ShardSet::from_iter([0, 1]);
        let (script, split) = (Commit::new(both), Commit::new(both));
        let (declared, _) = own.lock().lock(None);
        own.lock().admit((split.clone(), "j"));
        let (shard, job) = (other.clone(), split.clone());
        let participant = spawn(move || shard.lock().admit((job, "j")));

        let undeclared = other.lock().try_lock();
        match undeclared {
            Some(undeclared) => {
                own.lock()
                    .vote_and_unlock(declared, Some((script.clone(), "s")));
                other
                    .lock()
                    .vote_and_unlock(undeclared, Some((script, "s")));
            }
            None => {
                let own = &mut *own.lock();
                own.locks.close(declared);
                let next = own.locks.next_ready().unwrap();
                own.vote_and_unlock(next, None);
            }
        }
        participant.join().unwrap();
        let mut log = String::new();
        sequencer.write_group(usize::MAX, |effects| {
            log = String::from_utf8(effects.to_vec()).unwrap();
            Ok(())
        });
        assert_eq!(
            split.outcome(),
            Outcome::Committed,
            "each waits for the other"
        );
        let users = [own, other].map(|shard| std::mem::take(&mut shard.lock().users));
        let [own, other] = users;
        (own, other, log)
    });
}
