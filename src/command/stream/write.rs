//! Adding to a stream, and removing from it.

use super::id::{self, NewId};
use crate::collections::{Body, Stream, StreamId};
use crate::command::budget::cost;
use crate::command::parse::{Options, Word, int};
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Kind, View};

/// With `~`, entries go this many at a time, or once they have so many bytes, as in Redis's nodes.
const BATCH_ENTRIES: usize = 100;
const BATCH_BYTES: usize = 4096;
const DEFAULT_LIMIT: usize = 100 * BATCH_ENTRIES;
/// This many entries are dropped from the start in a unit of work.
const ENTRIES_PER_UNIT: usize = 2;

#[derive(Clone, Copy)]
enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

/// The options that XADD and XTRIM share.
#[derive(Default)]
struct Trim {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
}

fn natural(arg: &[u8], if_negative: &'static str) -> Result<usize, Error> {
    usize::try_from(int(arg)?).map_err(|_| Error::Invalid(if_negative))
}

impl Trim {
    /// Returns whether `word` is one of its options.
    fn parse_option(&mut self, word: &[u8], options: &mut Options<'_>) -> Result<bool, Error> {
        match word {
            _ if options.rest().is_empty() => return Ok(false),
            b"limit" => {
                let limit = natural(options.value()?, "The LIMIT argument must be >= 0.")?;
                self.limit = Some(limit);
            }
            b"maxlen" | b"minid" if self.threshold.is_some() => {
                return Err(Error::Invalid(
                    "syntax error, MAXLEN and MINID options at the same time are not compatible",
                ));
            }
            b"maxlen" | b"minid" => {
                if options.rest().len() > 1 && !options.take("=") {
                    self.is_approximate = options.take("~");
                }
                let arg = options.value()?;
                self.threshold = Some(match word {
                    b"minid" => Threshold::MinId(id::parse(arg)?),
                    _ => Threshold::MaxLen(natural(arg, "The MAXLEN argument must be >= 0.")?),
                });
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn check(&self, needs_threshold: bool) -> Outcome {
        Err(Error::Invalid(match (self.threshold, self.limit) {
            (None, Some(1..)) => {
                "syntax error, LIMIT cannot be used without specifying a trimming strategy"
            }
            (None, _) if needs_threshold => {
                "syntax error, XTRIM must be called with a trimming strategy"
            }
            (_, Some(_)) if !self.is_approximate => {
                "syntax error, LIMIT cannot be used without the special ~ option"
            }
            _ => return Ok(()),
        }))
    }

    /// How many entries go from `stream`, once it has `added`.
    fn count(&self, stream: &Stream, added: Option<StreamId>) -> usize {
        let len = stream.len() + usize::from(added.is_some());
        let excess = match self.threshold {
            None => 0,
            Some(Threshold::MaxLen(kept)) => len.saturating_sub(kept),
            Some(Threshold::MinId(min)) => {
                stream.count_below(min) + usize::from(added.is_some_and(|id| id < min))
            }
        };
        let count = match self.limit {
            _ if !self.is_approximate => return excess,
            Some(0) => excess,
            limit => excess.min(limit.unwrap_or(DEFAULT_LIMIT)),
        };
        let in_whole_batches = count - count % BATCH_ENTRIES;
        let is_worth_it = count == len
            || (in_whole_batches < count
                && stream.bytes_in(in_whole_batches..count) >= BATCH_BYTES);
        if is_worth_it { count } else { in_whole_batches }
    }
}

pub fn xadd(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut trim, mut creates) = (Trim::default(), true);
    let mut options = call.options(2);
    let new_id = loop {
        let Ok(arg) = options.value() else {
            break NewId::Automatic;
        };
        match Word::new(arg).get() {
            b"nomkstream" => creates = false,
            word if trim.parse_option(word, &mut options)? => {}
            _ => break NewId::parse(arg)?,
        }
    };
    trim.check(false)?;
    let fields = options.rest();
    if fields.is_empty() || !fields.len().is_multiple_of(2) {
        return Err(Error::Arity(call.name));
    }
    if new_id == NewId::Exact(StreamId::MIN) {
        return Err(Error::Invalid(
            "The ID specified in XADD must be greater than 0-0",
        ));
    }
    if !creates && view.reader().stream(call.key())?.is_none() {
        call.reply.null();
        return Ok(());
    }
    let now = view.now;
    view.edit(Kind::Stream, call.key(), |editor| {
        let stream = editor.stream()?;
        let id = new_id.resolve(stream.history().last_id, now)?;
        let removed = trim.count(stream, Some(id));
        call.afford(removed / ENTRIES_PER_UNIT, cost::READ)?;
        let kept = stream.len() + 1 - removed;
        let mut body = Vec::with_capacity(call.args.bytes().len());
        (fields.iter()).for_each(|string| Body::append(&mut body, string));
        editor.append(id, &body);
        editor.trim_stream(kept);
        id::reply(call.reply, id);
        Ok(())
    })
}

pub fn xtrim(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (mut trim, mut options) = (Trim::default(), call.options(2));
    while let Some(word) = options.word() {
        if !trim.parse_option(word.get(), &mut options)? {
            return Err(Error::Syntax);
        }
    }
    trim.check(true)?;
    view.edit(Kind::Stream, call.key(), |editor| {
        let stream = editor.stream()?;
        let removed = trim.count(stream, None);
        call.afford(removed / ENTRIES_PER_UNIT, cost::READ)?;
        editor.trim_stream(stream.len() - removed);
        call.reply.count(removed);
        Ok(())
    })
}

pub fn xdel(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    if view.reader().stream(call.key())?.is_none() {
        call.reply.count(0);
        return Ok(());
    }
    let ids = call.args.tail(2).iter().map(id::parse);
    let ids = ids.collect::<Result<Vec<_>, _>>()?;
    call.afford(ids.len(), cost::CHANGE)?;
    view.edit(Kind::Stream, call.key(), |editor| {
        let deleted = ids.iter().filter(|&&id| editor.delete_entry(id));
        call.reply.count(deleted.count());
        Ok(())
    })
}

pub fn xsetid(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let last_id = id::parse(call.args.at(2))?;
    let (mut entries_added, mut max_deleted_id) = (None, StreamId::MIN);
    let mut options = call.options(3);
    while let Some(word) = options.word() {
        let arg = options.value()?;
        match word.get() {
            b"entriesadded" => {
                entries_added = Some(natural(arg, "entries_added must be positive")?);
            }
            b"maxdeletedid" => max_deleted_id = id::parse(arg)?,
            _ => return Err(Error::Syntax),
        }
        if last_id < max_deleted_id {
            return Err(Error::Invalid(
                "The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
            ));
        }
    }
    let stream = view.reader().stream(call.key())?;
    let stream = stream.ok_or(Error::NoSuchKey)?;
    let mut history = stream.history();
    // Redis 7.0 does not make the first check.
    let problem = if last_id < history.max_deleted_id && !call.is_replayed {
        Some("The ID specified in XSETID is smaller than current max_deleted_entry_id")
    } else if last_id < stream.top_id() {
        Some("The ID specified in XSETID is smaller than the target stream top item")
    } else if entries_added.is_some_and(|added| added < stream.len()) {
        Some("The entries_added specified in XSETID is smaller than the target stream length")
    } else {
        None
    };
    problem.map_or(Ok(()), |problem| Err(Error::Invalid(problem)))?;
    history.last_id = last_id;
    history.entries_added = entries_added.map_or(history.entries_added, |added| added as u64);
    if max_deleted_id != StreamId::MIN {
        history.max_deleted_id = max_deleted_id;
    }
    view.edit(Kind::Stream, call.key(), |editor| {
        editor.set_history(history);
        call.reply.ok();
        Ok(())
    })
}
