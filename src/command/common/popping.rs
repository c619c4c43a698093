//! What pops of any type share: their counts, and taking from the first key that has something.

use std::ops::Range;

use crate::command::parse::{Options, at_least, parse_numkeys};
use crate::command::wait::parse_timeout;
use crate::command::{Budget, Call, Error, Outcome, Wait, Want};
use crate::keyspace::View;
use crate::resp::Reply;

pub trait Popping: Want + Copy + 'static {
    /// Pops from `key` and replies, or returns false if it has nothing to take.
    fn take(
        self,
        view: &mut View<'_>,
        key: &[u8],
        reply: &mut Reply,
        budget: &mut Budget,
    ) -> Result<bool, Error>;

    /// Pops from the first of the arguments at `keys` that has something, or replies with nil.
    fn take_first(
        self,
        view: &mut View<'_>,
        call: &mut Call<'_>,
        keys: Range<usize>,
    ) -> Result<bool, Error> {
        for key in call.args.slice(keys).iter() {
            if self.take(view, key, call.reply, call.budget)? {
                return Ok(true);
            }
        }
        call.reply.null_array();
        Ok(false)
    }

    fn take_or_block(
        self,
        view: &mut View<'_>,
        call: &mut Call<'_>,
        keys: Range<usize>,
        timeout_at: usize,
    ) -> Outcome {
        let timeout = parse_timeout(call.args.at(timeout_at), view.now)?;
        if !self.take_first(view, call, keys)? {
            call.wait = Some(Wait::new(self, timeout));
        }
        Ok(())
    }

    /// A waiter passes over keys that have come to hold another type.
    fn take_for_waiter(self, view: &mut View<'_>, keys: &[Option<&[u8]>], reply: &mut Reply) {
        let (mut keys, mut budget) = (keys.iter().flatten(), Budget::UNLIMITED);
        keys.any(|key| matches!(self.take(view, key, reply, &mut budget), Ok(true)));
    }
}

pub fn parse_count(options: &mut Options<'_>) -> Result<usize, Error> {
    at_least(
        1,
        options.value()?,
        Error::Invalid("count should be greater than 0"),
    )
}

/// Parses `numkeys key… end [COUNT n]`.
pub fn parse_multi_pop<E>(
    call: &Call<'_>,
    numkeys_at: usize,
    parse_end: fn(&[u8]) -> Result<E, Error>,
) -> Result<(Range<usize>, E, usize), Error> {
    let keys = parse_numkeys(call.args, numkeys_at, Error::Syntax)?;
    let mut options = call.options(keys.end);
    let end = parse_end(options.value()?)?;
    let count = if options.take("count") {
        parse_count(&mut options)?
    } else {
        1
    };
    options.finish()?;
    Ok((keys, end, count))
}

/// The count that may follow the key of ZPOPMIN, ZPOPMAX and SPOP.
pub fn parse_pop_count(call: &Call<'_>) -> Result<Option<usize>, Error> {
    call.options(3).finish()?;
    let count = call.args.get(2);
    count
        .map(|arg| at_least(0, arg, Error::NotPositive))
        .transpose()
}
