//! Stream ids, as commands spell them.

use crate::collections::StreamId;
use crate::command::Error;

const INVALID: Error = Error::Invalid("Invalid stream ID specified as stream command argument");
const MAX_TEXT_BYTES: usize = 127;

fn number(text: &[u8]) -> Result<u64, Error> {
    let text = str::from_utf8(text.trim_ascii_start()).map_err(|_| INVALID)?;
    text.parse().map_err(|_| INVALID)
}

/// The milliseconds, and the text after them if there is a dash.
fn split(arg: &[u8]) -> Result<(u64, Option<&[u8]>), Error> {
    match memchr::memchr(b'-', arg) {
        _ if arg.len() > MAX_TEXT_BYTES => Err(INVALID),
        Some(dash) => Ok((number(&arg[..dash])?, Some(&arg[dash + 1..]))),
        None => Ok((number(arg)?, None)),
    }
}

fn parse_or(arg: &[u8], missing_sequence: u64) -> Result<StreamId, Error> {
    let (ms, sequence) = split(arg)?;
    let sequence = sequence.map_or(Ok(missing_sequence), number)?;
    Ok(StreamId { ms, sequence })
}

pub fn parse(arg: &[u8]) -> Result<StreamId, Error> {
    parse_or(arg, 0)
}

pub fn parse_all(args: crate::resp::Args<'_>) -> Result<smallvec::SmallVec<[StreamId; 4]>, Error> {
    args.iter().map(parse).collect()
}

/// One end of a range. `inward` steps past an id that is excluded.
fn parse_bound(
    arg: &[u8],
    missing_sequence: u64,
    inward: fn(StreamId) -> Option<StreamId>,
    no_room: &'static str,
) -> Result<StreamId, Error> {
    match arg {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        [b'(', id @ ..] => inward(parse_or(id, missing_sequence)?).ok_or(Error::Invalid(no_room)),
        id => parse_or(id, missing_sequence),
    }
}

pub fn parse_start(arg: &[u8]) -> Result<StreamId, Error> {
    let no_room = "invalid start ID for the interval";
    parse_bound(arg, 0, StreamId::next, no_room)
}

pub fn parse_end(arg: &[u8]) -> Result<StreamId, Error> {
    let no_room = "invalid end ID for the interval";
    parse_bound(arg, u64::MAX, StreamId::previous, no_room)
}

/// The id that XADD is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    Automatic,
    AtMs(u64),
    Exact(StreamId),
}

impl NewId {
    pub fn parse(arg: &[u8]) -> Result<Self, Error> {
        if arg == b"*" {
            return Ok(Self::Automatic);
        }
        match split(arg)? {
            (ms, Some(b"*")) => Ok(Self::AtMs(ms)),
            _ => parse(arg).map(Self::Exact),
        }
    }

    /// The id to follow `last`.
    pub fn resolve(self, last: StreamId, now_ms: u64) -> Result<StreamId, Error> {
        let next = last.next().ok_or(Error::Invalid(
            "The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        let first_at = |ms| next.max(StreamId { ms, sequence: 0 });
        let id = match self {
            Self::Automatic => Some(first_at(now_ms)),
            Self::AtMs(ms) => Some(first_at(ms)).filter(|id| id.ms == ms),
            Self::Exact(id) => Some(id).filter(|&id| id >= next),
        };
        id.ok_or(Error::Invalid(
            "The ID specified in XADD is equal or smaller than the target stream top item",
        ))
    }
}

pub fn reply(reply: &mut crate::resp::Reply, id: StreamId) {
    let mut text = arrayvec::ArrayString::<41>::new();
    text.push_str(itoa::Buffer::new().format(id.ms));
    text.push('-');
    text.push_str(itoa::Buffer::new().format(id.sequence));
    reply.bulk(text.as_bytes());
}
