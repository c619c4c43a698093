//! The value of `notify-keyspace-events`.

use std::fmt;

use super::words::Parsed;

bitflags::bitflags! {
    /// Which events are published, and on which channels.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u16 {
        const GENERIC = 1 << 0;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const NEW = 1 << 10;
        const OVERWRITTEN = 1 << 11;
        const TYPE_CHANGED = 1 << 12;
        const BY_KEY = 1 << 13;
        const BY_EVENT = 1 << 14;
        const MISS = 1 << 15;
    }
}

/// In the order of the bits.
const LETTERS: &[u8] = b"g$lshzxetdnocKEm";

impl EventClasses {
    /// What `A` stands for.
    const USUAL: Self = Self::from_bits_retain(Self::NEW.bits() - 1);

    pub(super) fn parse(value: &[u8]) -> Parsed<Self> {
        let class = |letter: &u8| match LETTERS.iter().position(|known| known == letter) {
            Some(bit) => Ok(Self::from_bits_retain(1 << bit)),
            None if *letter == b'A' => Ok(Self::USUAL),
            None => Err("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into()),
        };
        value.iter().map(class).collect()
    }
}

impl fmt::Display for EventClasses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (start, rest) = if self.contains(Self::USUAL) {
            ("A", *self - Self::USUAL)
        } else {
            ("", *self)
        };
        let letters = rest
            .iter()
            .map(|class| char::from(LETTERS[class.bits().ilog2() as usize]));
        write!(f, "{start}{}", String::from_iter(letters))
    }
}
