//! The strings that live beside sets, as counters and locks.

use super::call::{cost, int};
use super::expire::Time;
use super::{Call, Error, Outcome};
use crate::keyspace::{Entry, Reader, UnixMs, Value, View};

fn reply_string(call: &mut Call<'_>, string: Option<&[u8]>) -> Outcome {
    call.afford(
        string.map_or(0, <[u8]>::len) / cost::BYTES_PER_UNIT,
        cost::READ,
    )?;
    call.reply.bulk_or_null(string);
    Ok(())
}

fn put_string(view: &mut View<'_>, key: &[u8], string: &[u8], expires_at: Option<UnixMs>) {
    if expires_at.is_some_and(|deadline| deadline <= view.now) {
        view.remove(key);
    } else {
        view.put(key, Value::String(string.into()), expires_at);
    }
}

fn parse_deadline(call: &Call<'_>, time: Time, arg: &[u8], now: UnixMs) -> Result<UnixMs, Error> {
    let amount = Some(int(arg)?).filter(|&amount| amount > 0);
    let deadline = amount.and_then(|amount| time.deadline(amount, now));
    deadline
        .map(|deadline| deadline as UnixMs)
        .ok_or(Error::ExpireTime(call.name))
}

pub fn get(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    reply_string(call, reader.string(call.key())?)
}

pub fn mget(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply.array(call.args.len() - 1);
    call.args
        .tail(1)
        .iter()
        .try_for_each(|key| reply_string(call, reader.string(key).ok().flatten()))
}

pub fn strlen(reader: Reader<'_>, call: &mut Call<'_>) -> Outcome {
    call.reply
        .count(reader.string(call.key())?.map_or(0, <[u8]>::len));
    Ok(())
}

pub fn getdel(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    get(view.reader(), call)?;
    view.remove(call.key());
    Ok(())
}

pub fn set(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut must_exist, mut replies_old, mut keeps_ttl, mut expiry) = (None, false, false, None);
    let mut options = call.options(3);
    while let Some(word) = options.word() {
        match word.get() {
            b"nx" if must_exist != Some(true) => must_exist = Some(false),
            b"xx" if must_exist != Some(false) => must_exist = Some(true),
            b"get" => replies_old = true,
            b"keepttl" if expiry.is_none() => keeps_ttl = true,
            word => {
                let time = match word {
                    b"ex" => Time::Seconds,
                    b"px" => Time::Milliseconds,
                    b"exat" => Time::UnixSeconds,
                    b"pxat" => Time::UnixMilliseconds,
                    _ => return Err(Error::Syntax),
                };
                if keeps_ttl || expiry.is_some_and(|(earlier, _)| earlier != time) {
                    return Err(Error::Syntax);
                }
                expiry = Some((time, options.value()?));
            }
        }
    }
    let deadline = expiry
        .map(|(time, arg)| parse_deadline(call, time, arg, view.now))
        .transpose()?;
    let old = (must_exist.is_some() || keeps_ttl)
        .then(|| view.reader().entry(call.key()))
        .flatten();
    let applies = must_exist.is_none_or(|must_exist| must_exist == old.is_some());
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
        put_string(view, call.key(), call.args.at(2), deadline);
    }
    Ok(())
}

pub fn setex(view: &mut View<'_>, call: &mut Call<'_>, time: Time) -> Outcome {
    let deadline = parse_deadline(call, time, call.args.at(2), view.now)?;
    put_string(view, call.key(), call.args.at(3), Some(deadline));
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

pub fn mset(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    if call.args.len().is_multiple_of(2) {
        return Err(Error::Arity(call.name));
    }
    for at in (1..call.args.len()).step_by(2) {
        put_string(view, call.args.at(at), call.args.at(at + 1), None);
    }
    call.reply.ok();
    Ok(())
}

/// Adds `sign` times the argument, which is 1 if the command has none.
pub fn increment(view: &mut View<'_>, call: &mut Call<'_>, sign: i64) -> Outcome {
    let amount = call.args.get(2).map_or(Ok(1), int)?;
    let amount = amount
        .checked_mul(sign)
        .ok_or(Error::Invalid("decrement would overflow"))?;
    let entry = view.reader().entry(call.key());
    let old = entry.map_or(Ok(0), |entry| int(entry.value.as_string()?))?;
    let new = old
        .checked_add(amount)
        .ok_or(Error::Invalid("increment or decrement would overflow"))?;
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
