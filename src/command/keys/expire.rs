//! Deadlines of keys.

use crate::command::common::time::{Condition, Time};
use crate::command::parse::int;
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Entry, Reader, UnixMs, View};

pub fn expire(view: &mut View<'_>, call: &mut Call<'_>, time: Time) -> Outcome {
    let mut condition = Condition::default();
    if let Some(unknown) = call.args.tail(3).iter().find(|arg| !condition.add(arg)) {
        return Err(Error::quoting("Unsupported option ", unknown, ""));
    }
    condition.check()?;
    let deadline = time
        .deadline(int(call.args.at(2))?, view.now)
        .ok_or(Error::ExpireTime(call.name))?;
    let applies = view
        .reader()
        .entry(call.key())
        .is_some_and(|entry| condition.allows(entry.expires_at(), deadline));
    if applies && deadline <= view.now as i64 {
        view.remove(call.key());
    } else if applies {
        view.set_expiry(call.key(), Some(deadline as UnixMs));
    }
    call.reply.flag(applies);
    Ok(())
}

pub fn ttl(reader: Reader<'_>, call: &mut Call<'_>, time: Time) -> Outcome {
    call.reply
        .int(match reader.entry(call.key()).map(Entry::expires_at) {
            None => -2,
            Some(None) => -1,
            Some(Some(deadline)) => time.nearest(deadline, reader.now),
        });
    Ok(())
}

pub fn persist(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let expires = view
        .reader()
        .entry(call.key())
        .and_then(Entry::expires_at)
        .is_some();
    if expires {
        view.set_expiry(call.key(), None);
    }
    call.reply.flag(expires);
    Ok(())
}
