//! MIGRATE. It runs on a worker, which has its keys until the other server has answered.

use std::ops::Range;
use std::time::Duration;

use crate::command::budget::cost;
use crate::command::parse::{Word, int};
use crate::command::{Call, Error, Outcome};
use crate::config::Address;
use crate::keyspace::View;
use crate::resp::{Args, Protocol, Reply};
use crate::storage::encode_payload;

/// Replies are read after this much, so that neither side's buffers fill up.
const KEYS_PER_TRIP: usize = 1024;
const BYTES_PER_TRIP: usize = 4 << 20;
const DEFAULT_TIMEOUT_MS: u64 = 1000;

#[derive(Clone, PartialEq)]
pub struct Destination {
    pub address: Address,
    pub db: i64,
    /// AUTH's arguments.
    pub login: Vec<Vec<u8>>,
    pub timeout: Duration,
}

/// The reply to one request: OK, or an error's text.
pub type Receipt = Result<(), Vec<u8>>;

pub enum Mishap {
    Connecting,
    Writing,
    Reading,
    Refused(Vec<u8>),
}

pub trait Courier: Send + Sync {
    /// Sends `count` requests, and adds a receipt for each that is answered.
    fn deliver(
        &self,
        to: &Destination,
        requests: &[u8],
        count: usize,
        receipts: &mut Vec<Receipt>,
    ) -> Result<(), Mishap>;
}

impl From<Mishap> for Error {
    fn from(mishap: Mishap) -> Self {
        Self::Line(match mishap {
            Mishap::Connecting => b"IOERR error or timeout connecting to the client".into(),
            Mishap::Writing => b"IOERR error or timeout writing to target instance".into(),
            Mishap::Reading => b"IOERR error or timeout reading to target instance".into(),
            Mishap::Refused(reason) => {
                [&b"ERR Target instance replied with error: "[..], &reason].concat()
            }
        })
    }
}

#[derive(Default)]
struct Options {
    keeps: bool,
    replaces: bool,
    login: Range<usize>,
    keys: Range<usize>,
}

fn parse(args: Args<'_>) -> Result<Options, Error> {
    let (mut options, mut at) = (
        Options {
            keys: 3..4,
            ..Options::default()
        },
        6,
    );
    while let Some(word) = args.get(at).map(Word::new) {
        at += 1;
        match word.get() {
            b"copy" => options.keeps = true,
            b"replace" => options.replaces = true,
            b"auth" | b"auth2" => {
                options.login = at..at + if word.get() == b"auth" { 1 } else { 2 };
                at = Some(options.login.end)
                    .filter(|&end| end <= args.len())
                    .ok_or(Error::Syntax)?;
            }
            b"keys" if args.at(3).is_empty() => {
                return Ok(Options {
                    keys: at..args.len(),
                    ..options
                });
            }
            b"keys" => {
                return Err(Error::Invalid(
                    "When using MIGRATE KEYS option, the key argument must be set to the empty string",
                ));
            }
            _ => return Err(Error::Syntax),
        }
    }
    Ok(options)
}

pub fn keys(args: Args<'_>) -> Range<usize> {
    parse(args).map_or(3..4, |options| options.keys)
}

fn destination(args: Args<'_>, options: &Options) -> Result<Destination, Error> {
    let (timeout_ms, db) = (int(args.at(5))?, int(args.at(4))?);
    Ok(Destination {
        address: Address::parse(args.at(1), args.at(2))
            .ok()
            .flatten()
            .ok_or(Mishap::Connecting)?,
        db,
        login: args
            .slice(options.login.clone())
            .iter()
            .map(Vec::from)
            .collect(),
        timeout: Duration::from_millis(
            u64::try_from(timeout_ms)
                .ok()
                .filter(|&ms| ms > 0)
                .unwrap_or(DEFAULT_TIMEOUT_MS),
        ),
    })
}

/// Adds a receipt for each of `names` until something fails.
fn send(
    view: &View<'_>,
    call: &Call<'_>,
    options: &Options,
    names: &[&[u8]],
    receipts: &mut Vec<Receipt>,
) -> Outcome {
    let (to, courier) = (
        destination(call.args, options)?,
        call.host.courier().ok_or(Mishap::Connecting)?,
    );
    let verb = if call.host.is_in_cluster() {
        "RESTORE-ASKING"
    } else {
        "RESTORE"
    };
    let mut requests = Reply::new(Protocol::Resp2);
    for (name, done) in names.iter().zip(1..) {
        let entry = view.reader().entry(name).ok_or(Error::NoSuchKey)?;
        let payload =
            encode_payload(entry, view.now).map_err(|error| Error::line(format!("ERR {error}")))?;
        let ttl = entry
            .expires_at()
            .map_or(0, |at| at.saturating_sub(crate::keyspace::now_ms()).max(1))
            .to_string();
        let words = [verb.as_bytes(), name, ttl.as_bytes(), &payload, b"REPLACE"];
        requests.bulk_array(&words[..4 + usize::from(options.replaces)]);
        let waiting = done - receipts.len();
        if done == names.len() || waiting == KEYS_PER_TRIP || requests.len() >= BYTES_PER_TRIP {
            courier.deliver(&to, requests.bytes(), waiting, receipts)?;
            requests.truncate(0);
        }
    }
    Ok(())
}

pub fn migrate(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (args, mut receipts) = (call.args, Vec::new());
    let options = parse(args)?;
    int(args.at(5)).and(int(args.at(4)))?;
    if call.is_in_script || call.is_replayed {
        // A script may be run again, and what it has sent cannot be taken back.
        return Err(Error::Invalid(
            "This Redis command is not allowed from script",
        ));
    }
    call.afford(usize::MAX, cost::READ)?;
    let names = Vec::from_iter(
        args.slice(options.keys.clone())
            .iter()
            .filter(|name| view.reader().entry(name).is_some()),
    );
    if names.is_empty() {
        call.reply.simple("NOKEY");
        return Ok(());
    }
    let sent = send(view, call, &options, &names, &mut receipts);
    for (name, _) in names
        .iter()
        .zip(&receipts)
        .filter(|(_, receipt)| receipt.is_ok() && !options.keeps)
    {
        view.remove(name);
    }
    receipts
        .into_iter()
        .collect::<Receipt>()
        .map_err(Mishap::Refused)?;
    sent.map(|()| call.reply.ok())
}
