//! Commands that some Redis sends in a form that must not be run as it is.
//!
//! A primary's commands run with no clock, so a time that counts from now is fixed as it arrives.

use crate::command::Word;
use crate::keyspace::now_ms;
use crate::resp::{Args, OwnedArgs, parse_int};

fn deadline(amount: &[u8], is_seconds: bool) -> Option<Vec<u8>> {
    let ms = parse_int(amount)?.checked_mul(if is_seconds { 1000 } else { 1 })?;
    Some(ms.checked_add(now_ms() as i64)?.to_string().into_bytes())
}

/// Where one of `words` is among the arguments from `from` on.
fn find(args: Args<'_>, from: usize, words: &[&[u8]]) -> Option<usize> {
    (from..args.len()).find(|&at| words.contains(&Word::new(args.at(at)).get()))
}

/// `None` if the command stands. `name` is in lower case.
pub fn rewrite(name: &[u8], args: Args<'_>) -> Option<OwnedArgs> {
    let (before, after) = (|at| args.slice(0..at).iter(), |at| args.tail(at).iter());
    Some(match name {
        // Redis 6.2 passes relative times on.
        b"expire" | b"pexpire" => {
            let at = deadline(args.get(2)?, name == b"expire")?;
            OwnedArgs::of([b"PEXPIREAT", args.at(1), &at]).and(after(3))
        }
        b"setex" | b"psetex" if args.len() == 4 => {
            let at = deadline(args.at(2), name == b"setex")?;
            OwnedArgs::of([b"SET", args.at(1), args.at(3), b"PXAT", &at])
        }
        b"set" => {
            let unit = find(args, 3, &[b"ex", b"px"])?;
            let is_seconds = args.at(unit).eq_ignore_ascii_case(b"ex");
            let at = deadline(args.get(unit + 1)?, is_seconds)?;
            OwnedArgs::of(before(unit))
                .and([b"PXAT", &at[..]])
                .and(after(unit + 2))
        }
        b"restore" if args.get(2)? != b"0" && find(args, 4, &[b"absttl"]).is_none() => {
            let at = deadline(args.at(2), false)?;
            OwnedArgs::of(before(2))
                .and([&at[..]])
                .and(after(3))
                .and([&b"ABSTTL"[..]])
        }
        _ => return None,
    })
}
