//! Uniform random picks. Every collection is counted, so a random member is a random position.

use crate::collections::{Member, Score};
use crate::command::budget::cost;
use crate::command::common::members::reply_members;
use crate::command::parse::signed_count;
use crate::command::{Call, Error, Outcome};

/// The most members that a negative count may ask for.
const MAX_REPEATED_PICKS: usize = 16 * 1024 * 1024;

/// `count` distinct positions below `len`, by a shuffle that stores only the places it disturbs.
fn distinct_positions(len: usize, count: usize) -> impl Iterator<Item = usize> {
    let mut displaced = foldhash::HashMap::<usize, usize>::default();
    (0..count).map(move |next| {
        let chosen = fastrand::usize(next..len);
        let at_next = displaced.remove(&next).unwrap_or(next);
        if chosen == next {
            at_next
        } else {
            displaced.insert(chosen, at_next).unwrap_or(chosen)
        }
    })
}

/// Parses the `[count [word]]` after the key, where `word` asks for a pair in place of each pick.
pub fn parse_picks(call: &Call<'_>, word: &str) -> Result<Option<(i64, bool)>, Error> {
    let Some(count) = call.args.get(2).map(signed_count).transpose()? else {
        return Ok(None);
    };
    let mut options = call.options(3);
    let gives_pairs = options.take(word);
    options.finish()?;
    if gives_pairs && count.abs() > i64::MAX / 2 {
        return Err(Error::OutOfRange);
    }
    Ok(Some((count, gives_pairs)))
}

/// Pays for `count` distinct positions below `len`, or for `-count` that may repeat, and returns
/// their number and them. `bytes_at` is the least that a position adds to the reply.
pub fn pick_positions(
    call: &mut Call<'_>,
    len: usize,
    count: i64,
    bytes_at: impl Fn(usize) -> usize,
) -> Result<(usize, Box<dyn Iterator<Item = usize>>), Error> {
    let picks = count.unsigned_abs() as usize;
    if count >= 0 || len == 0 {
        call.afford(picks.min(len), cost::PICK)?;
        return Ok(if picks >= len {
            (len, Box::new(0..len))
        } else {
            (picks, Box::new(distinct_positions(len, picks)))
        });
    }
    if picks > MAX_REPEATED_PICKS {
        return Err(Error::OutOfRange);
    }
    let random = std::iter::repeat_with(move || fastrand::usize(..len)).take(picks);
    // Refuse at once what is sure not to fit, going by the shortest of a few members.
    let shortest = random.clone().take(8).map(bytes_at).min().unwrap_or(0);
    if !call.reply.admit(picks.saturating_mul(shortest)) {
        return Err(Error::ReplyTooLarge);
    }
    call.afford(picks, cost::PICK + shortest / cost::BYTES_PER_UNIT)?;
    Ok((picks, Box::new(random)))
}

pub fn reply_picks<'m>(
    call: &mut Call<'_>,
    len: usize,
    count: i64,
    with_scores: bool,
    at: impl Fn(usize) -> (Member<'m>, Score),
) -> Outcome {
    let (picks, positions) = pick_positions(call, len, count, |position| at(position).0.len())?;
    reply_members(call.reply, picks, with_scores, positions.map(at));
    Ok(())
}
