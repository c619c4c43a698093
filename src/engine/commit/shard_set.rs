//! A set of shards, by number.

const WORDS: usize = 4;
const _: () = assert!(crate::config::MAX_SHARDS <= WORDS * 64);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ShardSet([u64; WORDS]);

impl ShardSet {
    #[inline]
    pub fn of(shard: usize) -> Self {
        let mut set = Self::default();
        set.insert(shard);
        set
    }

    #[inline]
    pub fn insert(&mut self, shard: usize) {
        self.0[shard / 64] |= 1 << (shard % 64);
    }

    #[inline]
    pub fn add_all(&mut self, other: Self) {
        (0..WORDS).for_each(|word| self.0[word] |= other.0[word]);
    }

    #[inline]
    pub fn contains(self, shard: usize) -> bool {
        self.0[shard / 64] & (1 << (shard % 64)) != 0
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    #[inline]
    pub fn count(self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// How many of these come before `shard`.
    #[inline]
    pub fn rank(self, shard: usize) -> usize {
        let (before, own) = (
            &self.0[..shard / 64],
            self.0[shard / 64] & ((1 << (shard % 64)) - 1),
        );
        (before.iter().map(|word| word.count_ones()).sum::<u32>() + own.count_ones()) as usize
    }

    /// In rising order.
    #[inline]
    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let at = self.0.iter().position(|&word| word != 0)?;
            let bit = self.0[at].trailing_zeros() as usize;
            self.0[at] &= self.0[at] - 1;
            Some(at * 64 + bit)
        })
    }
}

impl FromIterator<usize> for ShardSet {
    #[inline]
    fn from_iter<I: IntoIterator<Item = usize>>(shards: I) -> Self {
        let mut set = Self::default();
        shards.into_iter().for_each(|shard| set.insert(shard));
        set
    }
}
