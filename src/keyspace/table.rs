//! The keys of one database on one shard, in the same tree as a set's members.
//!
//! So the table grows a leaf at a time, scans have a stable cursor, a random key is a random
//! rank, and a copy of the whole table costs one reference count.

use std::ops::Range;

use arrayvec::ArrayVec;
use triomphe::Arc;

use super::key::{Name, is_same_name};
use super::{Entry, Key, UnixMs};
use crate::collections::prefetch;
use crate::collections::tree::{self, Leaf, MAX_LEAF_LOAD, Tree};

const ROWS_PER_LEAF: usize = 32;
/// Rows are large, so a leaf grows by a few and not by doubling.
const GROWTH_ROWS: usize = 4;

#[derive(Clone)]
pub struct Row {
    pub name: Name,
    pub entry: Entry,
    /// When this key's timer fires, or 0 if it has none.
    pub timer: UnixMs,
}

#[derive(Clone, Default)]
struct Rows {
    /// A full leaf takes one more before it splits.
    hashes: ArrayVec<u32, { ROWS_PER_LEAF + 1 }>,
    rows: Vec<Row>,
}

#[derive(Clone, Default)]
struct RowLeaf(Arc<Rows>);

impl RowLeaf {
    #[inline]
    fn first_at_least(&self, order: u64) -> usize {
        self.0
            .hashes
            .partition_point(|&hash| u64::from(hash) < order)
    }
}

impl Leaf for RowLeaf {
    const ROOT_LEN: usize = ROWS_PER_LEAF;

    #[inline]
    fn len(&self) -> usize {
        self.0.hashes.len()
    }

    #[inline]
    fn load(&self) -> usize {
        self.len() * (MAX_LEAF_LOAD / ROWS_PER_LEAF)
    }

    #[inline]
    fn order(&self, index: usize) -> u64 {
        self.0.hashes[index].into()
    }

    #[inline]
    fn name(&self, index: usize) -> impl AsRef<[u8]> {
        &*self.0.rows[index].name
    }

    #[inline]
    fn search(&self, (order, name): tree::Key<'_>) -> Result<usize, usize> {
        let Rows { hashes, rows } = &*self.0;
        let mut index = self.first_at_least(order);
        while hashes
            .get(index)
            .is_some_and(|&hash| u64::from(hash) == order)
        {
            if is_same_name(&rows[index].name, name) {
                return Ok(index);
            }
            if *rows[index].name > *name {
                break;
            }
            index += 1;
        }
        Err(index)
    }

    fn split_off(&mut self, at: usize) -> Self {
        let left = Arc::make_mut(&mut self.0);
        let right = Rows {
            hashes: left.hashes.drain(at..).collect(),
            rows: left.rows.split_off(at),
        };
        left.rows.shrink_to_fit();
        Self(Arc::new(right))
    }

    fn append(&mut self, next: Self) {
        let (left, next) = (Arc::make_mut(&mut self.0), Arc::unwrap_or_clone(next.0));
        left.hashes.extend(next.hashes);
        left.rows.reserve_exact(next.rows.len());
        left.rows.extend(next.rows);
    }

    #[inline]
    fn address(&self) -> *const u8 {
        self.0.heap_ptr().cast()
    }

    #[inline]
    fn prefetch(&self) {
        prefetch(self.address(), size_of::<Rows>());
    }

    fn heap_bytes(&self) -> usize {
        size_of::<Rows>() + self.0.rows.capacity() * size_of::<Row>()
    }
}

#[derive(Clone, Default)]
pub struct Table(Tree<RowLeaf>);

#[inline]
fn tree_key(key: Key<'_>) -> tree::Key<'_> {
    (key.hash >> 32, key.name)
}

impl Table {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn get(&self, key: Key<'_>) -> Option<&Row> {
        self.0
            .find(tree_key(key))
            .map(|(leaf, index)| &leaf.0.rows[index])
    }

    /// Starts loading the key's leaf. The closure then finds the first row of the key's hash,
    /// and starts loading that.
    #[inline]
    pub fn guess<'t>(&'t self, key: Key<'_>) -> impl Fn() -> Option<&'t Row> + use<'t> {
        let (leaf, order) = (self.0.leaf_for(tree_key(key)), tree_key(key).0);
        move || {
            let index = leaf.first_at_least(order);
            let row = leaf
                .0
                .rows
                .get(index)
                .filter(|_| leaf.order(index) == order)?;
            prefetch(row, size_of::<Row>());
            Some(row)
        }
    }

    #[inline]
    pub fn get_mut(&mut self, key: Key<'_>) -> Option<&mut Row> {
        let leaf = self.0.leaf_mut(tree_key(key));
        let index = leaf.search(tree_key(key)).ok()?;
        Some(&mut Arc::make_mut(&mut leaf.0).rows[index])
    }

    /// Adds a key that is not in the table.
    pub fn insert(&mut self, key: Key<'_>, row: Row) {
        self.0.edit(tree_key(key), 1, |leaf| {
            let (Ok(index) | Err(index)) = leaf.search(tree_key(key));
            let Rows { hashes, rows } = Arc::make_mut(&mut leaf.0);
            if rows.len() == rows.capacity() {
                rows.reserve_exact(GROWTH_ROWS - rows.len() % GROWTH_ROWS);
            }
            hashes.insert(index, tree_key(key).0 as u32);
            rows.insert(index, row);
        });
    }

    pub fn remove(&mut self, key: Key<'_>) -> Option<Row> {
        let (leaf, path) = self.0.locate(tree_key(key));
        let index = leaf.search(tree_key(key)).ok()?;
        self.0.edit_along(path, -1, |leaf| {
            let Rows { hashes, rows } = Arc::make_mut(&mut leaf.0);
            hashes.remove(index);
            Some(rows.remove(index))
        })
    }

    pub fn rows(&self, positions: Range<usize>) -> impl Iterator<Item = &Row> {
        self.0
            .leaves(positions)
            .flat_map(|(leaf, range)| &leaf.0.rows[range])
    }

    pub fn scan(&self, cursor: u64, count: usize) -> (Range<usize>, u64) {
        self.0.scan(cursor, count)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::keyspace::{Kind, Value};

    #[test]
    fn keys_whose_hashes_collide_stay_apart_and_are_scanned_once() {
        for hashes in [1, 7, 2000] {
            let mut rng = fastrand::Rng::with_seed(hashes);
            let (mut table, mut model) = (Table::default(), BTreeMap::new());
            for step in 1..20_000 {
                let id = rng.u64(..3000);
                let name = id.to_string().into_bytes();
                let key = Key {
                    hash: (id % hashes) << 32,
                    db: 0,
                    name: &name,
                };
                let timer = table.get(key).map(|row| row.timer);
                assert_eq!(timer, model.get(&name).copied());
                if rng.u64(..20_000) < step {
                    assert_eq!(table.remove(key).map(|row| row.timer), model.remove(&name));
                } else if timer.is_none() {
                    let entry = Entry::new(Value::empty(Kind::String), None);
                    table.insert(
                        key,
                        Row {
                            name: key.name.into(),
                            entry,
                            timer: step,
                        },
                    );
                    model.insert(name, step);
                }
            }
            let (mut names, mut cursor) = (Vec::new(), 0);
            while names.is_empty() || cursor != 0 {
                let positions;
                (positions, cursor) = table.scan(cursor, 5);
                names.extend(table.rows(positions).map(|row| row.name.to_vec()));
            }
            names.sort();
            assert!(names.iter().eq(model.keys()));
        }
    }
}
