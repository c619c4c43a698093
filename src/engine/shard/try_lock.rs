//! When a job may lock a key out of turn, without making a cycle of jobs that follow each other.

use std::sync::Arc;

use crate::engine::commit::Commit;
use crate::engine::locks::LockTable;
use crate::engine::mvcc::{Uncommitted, WriteSets};
use crate::keyspace::Key;

/// The key's last user must not be able to come after the job that asks. That holds if the user is
/// sequenced, or if the job `depends_on` it already.
pub fn is_free_to_lock<Task, State>(
    locks: &LockTable<Task>,
    versions: &Uncommitted,
    write_sets: &WriteSets<State>,
    key: Key<'_>,
    depends_on: impl Fn(&Arc<Commit>) -> bool,
) -> bool {
    let last_user = || write_sets.commit_of(versions[versions.find(key)?].last_user);
    !locks.is_locked(key) && last_user().is_none_or(|user| user.is_sequenced() || depends_on(user))
}
