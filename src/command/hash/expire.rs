//! The commands on fields with deadlines, whose options may stand on either side of the fields.

use super::afford_finding;
use crate::command::common::member_expire::{expire_one, parse_deadline, parse_members};
use crate::command::common::time::{Condition, Time};
use crate::command::parse::at_least;
use crate::command::{Call, Error, Options, Outcome, Word};
use crate::keyspace::{Editor, Kind, UnixMs, View};
use crate::resp::Args;

const TWICE: Error = Error::Invalid("FIELDS keyword specified multiple times");
const NO_FIELDS: Error = Error::Invalid("missing FIELDS argument");

/// Takes what follows FIELDS: a count, and `each` arguments for each field.
fn take_fields<'a>(
    options: &mut Options<'a>,
    each: usize,
    bad_count: &'static str,
) -> Result<Args<'a>, Error> {
    if options.rest().len() < 2 {
        return Err(Error::Invalid(
            "FIELDS requires at least numfields and one field argument",
        ));
    }
    let (count, rest) = (
        at_least(1, options.value()?, Error::Invalid(bad_count))?,
        options.rest(),
    );
    if count > i32::MAX as usize {
        return Err(Error::Invalid(bad_count));
    }
    if count > rest.len() / each {
        return Err(Error::Invalid("wrong number of arguments"));
    }
    *options = Options::new(rest.tail(count * each));
    Ok(rest.slice(0..count * each))
}

pub fn hexpire(view: &mut View<'_>, call: &mut Call<'_>, time: Time) -> Outcome {
    let now = view.now;
    view.edit(Kind::Hash, call.key(), |editor| {
        let deadline = parse_deadline(call, Kind::Hash, (time, call.args.at(2)), now)?;
        let (mut fields, mut condition, mut options) =
            (None, Condition::default(), call.options(3));
        while let Ok(arg) = options.value() {
            match Word::new(arg).get() {
                b"fields" if fields.is_some() => return Err(TWICE),
                b"fields" => {
                    fields = Some(take_fields(
                        &mut options,
                        1,
                        "Parameter `numFields` should be greater than 0",
                    )?)
                }
                _ if condition.add(arg) => {}
                _ => return Err(Error::quoting("unknown argument: ", arg, "")),
            }
        }
        let fields = fields.ok_or(NO_FIELDS)?;
        if condition.count() > 1 {
            return Err(Error::Invalid("Multiple condition flags specified"));
        }
        afford_finding(call, editor.hash()?, fields.len())?;
        call.reply.array(fields.len());
        for field in fields.iter() {
            call.reply
                .int(expire_one(editor, field, condition, deadline, now));
        }
        Ok(())
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Expiry {
    Keep,
    Clear,
    At(UnixMs),
}

impl Expiry {
    fn apply(self, editor: &mut Editor<'_>, field: &[u8], now: UnixMs) {
        match self {
            Self::Keep => {}
            Self::Clear => editor.set_deadline(field, None),
            Self::At(deadline) => {
                _ = expire_one(editor, field, Condition::default(), deadline, now)
            }
        }
    }
}

/// The arguments of HGETEX, or of HSETEX.
struct Request<'a> {
    fields: Args<'a>,
    expiry: Option<Expiry>,
    must_exist: Option<bool>,
}

fn parse<'a>(call: &Call<'a>, sets: bool, now: UnixMs) -> Result<Request<'a>, Error> {
    let (mut fields, mut expiry, mut must_exist, mut options) = (None, None, None, call.options(2));
    while let Ok(arg) = options.value() {
        let word = Word::new(arg);
        let new = match (word.get(), Time::named(word.get())) {
            (b"fields", _) if fields.is_some() => return Err(TWICE),
            (b"fields", _) => {
                fields = Some(take_fields(
                    &mut options,
                    1 + usize::from(sets),
                    "invalid number of fields",
                )?);
                continue;
            }
            (word @ (b"fxx" | b"fnx"), _) if sets => match must_exist.replace(word == b"fxx") {
                None => continue,
                Some(_) => {
                    return Err(Error::Invalid(
                        "Only one of FXX or FNX arguments can be specified",
                    ));
                }
            },
            (b"keepttl", _) if sets => Expiry::Keep,
            (b"persist", _) if !sets => Expiry::Clear,
            (b"fxx" | b"fnx" | b"keepttl" | b"persist", _) => {
                return Err(Error::Invalid("unknown argument"));
            }
            (_, Some(_)) if expiry.is_some() => Expiry::Keep,
            (_, Some(time)) => {
                let amount = options
                    .value()
                    .map_err(|_| Error::Invalid("missing expire time"))?;
                Expiry::At(parse_deadline(call, Kind::Hash, (time, amount), now)?)
            }
            (_, None) => return Err(Error::quoting("unknown argument: ", arg, "")),
        };
        if expiry.replace(new).is_some() {
            let other: &[u8] = if sets { b"KEEPTTL" } else { b"PERSIST" };
            return Err(Error::quoting(
                "Only one of EX, PX, EXAT, PXAT or ",
                other,
                " arguments can be specified",
            ));
        }
    }
    Ok(Request {
        fields: fields.ok_or(NO_FIELDS)?,
        expiry,
        must_exist,
    })
}

/// Pays for replying with these fields' values, so that nothing fails once one has changed.
fn afford_values(call: &mut Call<'_>, editor: &Editor<'_>, fields: Args<'_>) -> Outcome {
    let hash = editor.hash()?;
    afford_finding(call, hash, fields.len())?;
    let bytes = fields
        .iter()
        .filter_map(|field| hash.get(field))
        .map(|value| value.len())
        .sum();
    call.afford_bytes(bytes)?;
    if call.reply.admit(bytes) && bytes <= call.max_string_bytes() {
        Ok(())
    } else {
        Err(Error::ReplyTooLarge)
    }
}

pub fn hgetex(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let now = view.now;
    view.edit(Kind::Hash, call.key(), |editor| {
        let Request { fields, expiry, .. } = parse(call, false, now)?;
        afford_values(call, editor, fields)?;
        call.reply.array(fields.len());
        for field in fields.iter() {
            call.reply.bulk_or_null(editor.hash()?.get(field));
            expiry.unwrap_or(Expiry::Keep).apply(editor, field, now);
        }
        Ok(())
    })
}

pub fn hgetdel(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    view.edit(Kind::Hash, call.key(), |editor| {
        let fields = parse_members(call, Kind::Hash, 2)?;
        afford_values(call, editor, fields)?;
        for field in fields.iter() {
            call.reply.bulk_or_null(editor.hash()?.get(field));
            editor.remove_field(field);
        }
        Ok(())
    })
}

pub fn hsetex(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let now = view.now;
    let Request {
        fields,
        expiry,
        must_exist,
    } = parse(call, true, now)?;
    let pairs = (0..fields.len())
        .step_by(2)
        .map(|at| (fields.at(at), fields.at(at + 1)));
    view.edit(Kind::Hash, call.key(), |editor| {
        let hash = editor.hash()?;
        afford_finding(call, hash, fields.len())?;
        let applies = must_exist.is_none_or(|must| {
            pairs
                .clone()
                .all(|(field, _)| hash.get(field).is_some() == must)
        });
        for (field, value) in pairs.clone().filter(|_| applies) {
            match expiry {
                Some(Expiry::Keep) => editor.update_field(field, value),
                _ => _ = editor.set_field(field, value),
            }
        }
        if let (Some(expiry @ Expiry::At(_)), true) = (expiry, applies) {
            editor.notify(Kind::Hash.event("hset"));
            pairs.for_each(|(field, _)| expiry.apply(editor, field, now));
        }
        call.reply.flag(applies);
        Ok(())
    })
}
