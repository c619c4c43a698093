//! The lock table by itself, and against a plain model of its queues.

use crate::command::Access::{self, Exclusive, Shared};
use crate::engine::locks::{LockTable, OwnerId};
use crate::keyspace::Key;

fn key(name: &u8) -> Key<'_> {
    Key::new(0, std::slice::from_ref(name))
}

/// Returns the owner, and whether it must wait.
fn lock(table: &mut LockTable<()>, is_long: bool, keys: &[(u8, Access)]) -> (OwnerId, bool) {
    let owner = table.open(0, is_long, 0);
    (keys.iter()).for_each(|(name, access)| table.request(owner, key(name), *access));
    (owner, table.wait(owner, ()))
}

#[test]
fn owner_has_its_locks_exactly_when_no_earlier_owner_conflicts_with_it() {
    let (mut rng, mut table) = (fastrand::Rng::with_seed(1), LockTable::default());
    // In order of arrival, each with whether it has been told.
    let mut owners = Vec::<(OwnerId, Vec<(u8, Access)>, bool)>::new();
    for _ in 0..20_000 {
        if rng.usize(..16) >= owners.len() {
            let mut keys =
                Vec::from_iter((0..6).map(|name| (name, [Shared, Exclusive][rng.usize(..2)])));
            keys.retain(|_| rng.usize(..3) == 0);
            let (owner, waits) = lock(&mut table, false, &keys);
            owners.push((owner, keys, !waits));
        } else {
            table.close(owners.remove(rng.usize(..owners.len())).0);
        }
        while let Some(ready) = table.next_ready() {
            let (.., is_told) = owners
                .iter_mut()
                .find(|(owner, ..)| *owner == ready)
                .unwrap();
            assert!(!std::mem::replace(is_told, true));
        }
        for (at, (_, keys, is_told)) in owners.iter().enumerate() {
            let conflicts = |&(name, access): &(u8, Access)| {
                (keys.iter())
                    .any(|&(own, wanted)| own == name && (access, wanted) != (Shared, Shared))
            };
            assert_eq!(
                *is_told,
                !owners[..at]
                    .iter()
                    .flat_map(|(_, keys, _)| keys)
                    .any(conflicts)
            );
        }
    }
    owners
        .into_iter()
        .for_each(|(owner, ..)| table.close(owner));
    assert_eq!(table.key_count(), 0);
}

#[test]
fn range_waits_for_earlier_owners_of_its_keys_and_keeps_later_ones_waiting() {
    let mut table = LockTable::default();
    let (earlier, _) = lock(&mut table, false, &[(1, Shared)]);
    let range = table.open(0, true, 0);
    table.request_range(range, std::sync::Arc::new(|key| key.name[0] < 5));
    assert!(table.wait(range, ()));
    let (later, waits) = lock(&mut table, false, &[(2, Shared)]);
    assert!(waits && table.is_locked(key(&3)) && !table.is_locked(key(&5)));

    table.close(earlier);
    assert_eq!(
        [table.next_ready(), table.next_ready()],
        [Some(range), None]
    );
    table.close(range);
    assert_eq!(table.next_ready(), Some(later));
}

#[test]
fn queue_is_stalled_by_a_long_job_or_by_a_holder_that_stays() {
    let mut table = LockTable::default();
    lock(&mut table, true, &[(1, Exclusive)]);
    lock(&mut table, false, &[(2, Exclusive)]);
    let [behind_long, behind_short] =
        [1, 2].map(|name| lock(&mut table, false, &[(name, Exclusive)]).0);
    assert_eq!(table.stalled_key(behind_long), Some(key(&1)));
    assert_eq!(table.stalled_key(behind_short), None);
    table.now += 1000;
    assert_eq!(table.stalled_key(behind_short), Some(key(&2)));
}
