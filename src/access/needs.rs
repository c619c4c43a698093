//! What a request needs of each of its keys.

use crate::command::{Access, Find, Flags, KeyArg, KeySpec, Spec, Word};
use crate::resp::Args;

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Rights: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

/// With no rights, it is enough that some pattern matches the key.
#[inline]
pub fn needs(spec: &Spec, args: Args<'_>, key: &KeyArg) -> Rights {
    let has_any = |from, words: &[&[u8]]| {
        args.tail(from)
            .iter()
            .any(|arg| words.contains(&Word::new(arg).get()))
    };
    if spec.flags.contains(Flags::BLIND) {
        return Rights::empty();
    }
    if key.access == Access::Shared {
        return Rights::READ;
    }
    // Of two keys, the second only receives.
    let receives = key.index == 2
        && matches!(
            spec.keys,
            [KeySpec(
                Find::Range {
                    first: 1,
                    last: 2,
                    ..
                },
                _
            )]
        );
    let tells = match spec.name {
        "xread" | "xreadgroup" => return Rights::READ,
        "copy" if key.index == 1 => return Rights::READ,
        "bitfield" if !has_any(2, &[b"set", b"incrby"]) => return Rights::READ,
        "bitfield" => true,
        "set" => has_any(3, &[b"get", b"ifeq", b"ifne", b"ifdeq", b"ifdne"]),
        "delex" => args.len() > 2,
        _ => spec.flags.contains(Flags::TELLS) && !receives,
    };
    if tells { Rights::all() } else { Rights::WRITE }
}
