//! The strings that live beside sets, as counters and locks.

pub mod bitfield;
pub mod bitmap;
pub mod condition;
pub mod hyperloglog;
pub mod lcs;

use condition::Condition;
use std::ops::Range;

use crate::collections::ByteString;
use crate::command::budget::cost;
use crate::command::common::time::Time;
use crate::command::parse::{Options, at_least, int};
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Entry, Event, Reader, UnixMs, Value, View};
use crate::resp::LongDouble;

fn put_string(view: &mut View<'_>, key: &[u8], string: &[u8], expires_at: Option<UnixMs>) {
    if expires_at.is_some_and(|deadline| deadline <= view.now) {
        view.remove(key);
    } else {
        view.put(key, Value::String(string.into()), expires_at);
    }
}

/// The same, for a deadline that the command gives.
fn put_expiring(view: &mut View<'_>, key: &[u8], string: &[u8], deadline: Option<UnixMs>) {
    put_string(view, key, string, deadline);
    if deadline.is_some_and(|deadline| deadline > view.now) {
        view.notify(Event::EXPIRE, key);
    }
}

fn parse_deadline(call: &Call<'_>, time: Time, arg: &[u8], now: UnixMs) -> Result<UnixMs, Error> {
    let amount = Some(int(arg)?).filter(|&amount| amount > 0);
    let deadline = amount.and_then(|amount| time.deadline(amount, now));
    deadline
        .map(|deadline| deadline as UnixMs)
        .ok_or(Error::ExpireTime(call.name))
}

/// The EX, PX, EXAT or PXAT of SET and GETEX. Its amount is checked only after all options.
#[derive(Default)]
struct Expiry<'a>(Option<(Time, &'a [u8])>);

impl<'a> Expiry<'a> {
    /// One of them may repeat, but no other may join it.
    fn parse_option(&mut self, word: &[u8], options: &mut Options<'a>) -> Outcome {
        let time = Time::named(word).ok_or(Error::Syntax)?;
        if self.0.is_some_and(|(earlier, _)| earlier != time) {
            return Err(Error::Syntax);
        }
        self.0 = Some((time, options.value()?));
        Ok(())
    }

    #[inline]
    fn deadline(&self, call: &Call<'_>, now: UnixMs) -> Result<Option<UnixMs>, Error> {
        let parse = |(time, arg)| parse_deadline(call, time, arg, now);
        self.0.map(parse).transpose()
    }
}

fn reply_part(call: &mut Call<'_>, string: &ByteString, range: Range<usize>) -> Outcome {
    call.afford_bytes(range.len())?;
    call.reply.bulk_of(range.len(), string.pieces(range));
    Ok(())
}

#[inline]
fn reply_whole(call: &mut Call<'_>, string: Option<&ByteString>) -> Outcome {
    match string {
        Some(long) if long.as_flat().is_none() => reply_part(call, long, 0..long.len()),
        _ => call.reply_string(string.and_then(ByteString::as_flat)),
    }
}

pub fn get(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    reply_whole(call, reader.string(call.key())?)
}

pub fn mget(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply.array(call.args.len() - 1);
    call.args
        .tail(1)
        .iter()
        .try_for_each(|key| reply_whole(call, reader.string(key).ok().flatten()))
}

pub fn strlen(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply
        .count(reader.string(call.key())?.map_or(0, ByteString::len));
    Ok(())
}

pub fn getdel(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    get(view.reader(), call)?;
    view.remove(call.key());
    Ok(())
}

pub fn getset(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    get(view.reader(), call)?;
    put_string(view, call.key(), call.args.at(2), None);
    Ok(())
}

pub fn getex(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut persists, mut expiry, mut options) = (false, Expiry::default(), call.options(2));
    while let Some(word) = options.word() {
        match word.get() {
            b"persist" if expiry.0.is_none() => persists = true,
            word if !persists => expiry.parse_option(word, &mut options)?,
            _ => return Err(Error::Syntax),
        }
    }
    get(view.reader(), call)?;
    let Some(current) = view.reader().entry(call.key()).map(Entry::expires_at) else {
        return Ok(());
    };
    match expiry.deadline(call, view.now)? {
        Some(deadline) if deadline <= view.now => _ = view.remove(call.key()),
        Some(deadline) => view.set_expiry(call.key(), Some(deadline)),
        None if persists && current.is_some() => view.set_expiry(call.key(), None),
        None => {}
    }
    Ok(())
}

pub fn getrange(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    let (first, last) = (int(call.args.at(2))?, int(call.args.at(3))?);
    let Some(string) = reader.string(call.key())? else {
        return call.reply_string(Some(b""));
    };
    let place = |index: i64| match index {
        0.. => index as usize,
        _ => string.len().saturating_sub(index.unsigned_abs() as usize),
    };
    let is_reversed = first < 0 && last < first;
    let range = place(first)..string.len().min(place(last) + 1);
    reply_part(call, string, if is_reversed { 0..0 } else { range })
}

fn overwrite(view: &mut View<'_>, call: &mut Call<'_>, offset: usize, bytes: &[u8]) -> Outcome {
    let end = offset + bytes.len();
    if end > call.max_string_bytes() {
        return Err(Error::Invalid(
            "string exceeds maximum allowed size (proto-max-bulk-len)",
        ));
    }
    call.afford(1, cost::CHANGE)?;
    call.afford_bytes(bytes.len())?;
    call.reply.count(view.set_range(call.key(), offset, bytes)?);
    Ok(())
}

pub fn append(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let len = view.reader().string(call.key())?.map_or(0, ByteString::len);
    overwrite(view, call, len, call.args.at(2))
}

pub fn setrange(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let offset = usize::try_from(int(call.args.at(2))?)
        .map_err(|_| Error::Invalid("offset is out of range"))?;
    let len = view.reader().string(call.key())?.map_or(0, ByteString::len);
    if call.args.at(3).is_empty() {
        call.reply.count(len);
        return Ok(());
    }
    overwrite(view, call, offset, call.args.at(3))
}

pub fn set(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut must_exist, mut replies_old, mut keeps_ttl) = (None, false, false);
    let (mut expiry, mut options) = (Expiry::default(), call.options(3));
    let mut condition: Option<Condition<'_>> = None;
    while let Some(word) = options.word() {
        match word.get() {
            b"nx" if must_exist != Some(true) => must_exist = Some(false),
            b"xx" if must_exist != Some(false) => must_exist = Some(true),
            b"get" => replies_old = true,
            b"keepttl" if expiry.0.is_none() => keeps_ttl = true,
            word @ [b'i', b'f', ..] if must_exist.is_none() => {
                let new = Condition::parse(word, options.value()?);
                condition = Some(
                    new.filter(|new| condition.is_none_or(|old| old.is_like(*new)))
                        .ok_or(Error::Syntax)?,
                );
            }
            word if !keeps_ttl => expiry.parse_option(word, &mut options)?,
            _ => return Err(Error::Syntax),
        }
    }
    let deadline = expiry.deadline(call, view.now)?;
    let old = (must_exist.is_some() || keeps_ttl)
        .then(|| view.reader().entry(call.key()))
        .flatten();
    let mut applies = must_exist.is_none_or(|must_exist| must_exist == old.is_some());
    if let (Some(condition), true) = (condition, applies) {
        applies = condition.holds(view.reader().string(call.key())?, call)?;
    }
    let deadline = if keeps_ttl {
        old.and_then(Entry::expires_at)
    } else {
        deadline
    };
    match (replies_old, applies) {
        (true, _) => get(view.reader(), call)?,
        (false, true) => call.reply.ok(),
        (false, false) => call.reply.null(),
    }
    if applies {
        let put = if keeps_ttl { put_string } else { put_expiring };
        put(view, call.key(), call.args.at(2), deadline);
    }
    Ok(())
}

pub fn setex(view: &mut View<'_>, call: &mut Call<'_>, time: Time) -> Outcome {
    let deadline = parse_deadline(call, time, call.args.at(2), view.now)?;
    put_expiring(view, call.key(), call.args.at(3), Some(deadline));
    call.reply.ok();
    Ok(())
}

pub fn setnx(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let is_new = view.reader().entry(call.key()).is_none();
    if is_new {
        put_string(view, call.key(), call.args.at(2), None);
    }
    call.reply.flag(is_new);
    Ok(())
}

/// Sets all the pairs and returns true, or sets none.
fn set_pairs(view: &mut View<'_>, call: &Call<'_>, replaces: bool) -> Result<bool, Error> {
    if call.args.len().is_multiple_of(2) {
        return Err(Error::Arity(call.name));
    }
    let keys = (1..call.args.len()).step_by(2);
    let is_free = |at| view.reader().entry(call.args.at(at)).is_none();
    let applies = replaces || keys.clone().all(is_free);
    if applies {
        keys.for_each(|at| put_string(view, call.args.at(at), call.args.at(at + 1), None));
    }
    Ok(applies)
}

pub fn mset(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    set_pairs(view, call, true)?;
    call.reply.ok();
    Ok(())
}

pub fn msetnx(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let applies = set_pairs(view, call, false)?;
    call.reply.flag(applies);
    Ok(())
}

pub fn msetex(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let count = at_least(1, call.args.at(1), Error::Invalid("invalid numkeys value"))?;
    if count > (call.args.len() - 2) / 2 {
        return Err(Error::Invalid("wrong number of key-value pairs"));
    }
    let (mut must_exist, mut keeps_ttl) = (None, false);
    let (mut expiry, mut options) = (Expiry::default(), call.options(2 + 2 * count));
    while let Some(word) = options.word() {
        match word.get() {
            b"nx" if must_exist != Some(true) => must_exist = Some(false),
            b"xx" if must_exist != Some(false) => must_exist = Some(true),
            b"keepttl" if expiry.0.is_none() => keeps_ttl = true,
            word if !keeps_ttl => expiry.parse_option(word, &mut options)?,
            _ => return Err(Error::Syntax),
        }
    }
    let (deadline, args) = (expiry.deadline(call, view.now)?, call.args);
    let pairs = (1..=count).map(|nth| (args.at(2 * nth), args.at(2 * nth + 1)));
    let applies = must_exist.is_none_or(|must_exist| {
        (pairs.clone()).all(|(key, _)| view.reader().entry(key).is_some() == must_exist)
    });
    for (key, value) in pairs.filter(|_| applies) {
        let kept = view
            .reader()
            .entry(key)
            .filter(|_| keeps_ttl)
            .and_then(Entry::expires_at);
        if keeps_ttl {
            put_string(view, key, value, kept)
        } else {
            put_expiring(view, key, value, deadline)
        }
    }
    call.reply.flag(applies);
    Ok(())
}

/// Adds `sign` times the argument, which is 1 if the command has none.
pub fn increment(view: &mut View<'_>, call: &mut Call<'_>, sign: i64) -> Outcome {
    let amount = call.args.get(2).map_or(Ok(1), int)?;
    let amount = amount
        .checked_mul(sign)
        .ok_or(Error::Invalid("decrement would overflow"))?;
    let entry = view.reader().entry(call.key());
    let old = entry.map_or(Ok(0), |entry| {
        int(entry
            .value
            .as_string()?
            .as_flat()
            .ok_or(Error::NotInteger)?)
    })?;
    let new = old.checked_add(amount).ok_or(Error::Overflow)?;
    let deadline = entry.and_then(Entry::expires_at);
    put_string(
        view,
        call.key(),
        itoa::Buffer::new().format(new).as_bytes(),
        deadline,
    );
    call.reply.int(new);
    Ok(())
}

pub fn incrbyfloat(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let entry = view.reader().entry(call.key());
    let parse = |text| LongDouble::parse(text).ok_or(Error::NotFloat);
    let old = entry.map_or(Ok(LongDouble::ZERO), |entry| {
        parse(entry.value.as_string()?.as_flat().ok_or(Error::NotFloat)?)
    })?;
    let sum = old.sum_text(parse(call.args.at(2))?);
    let sum = sum.ok_or(Error::NotFinite)?;
    let deadline = entry.and_then(Entry::expires_at);
    put_string(view, call.key(), sum.as_bytes(), deadline);
    call.reply.bulk(sum);
    Ok(())
}
