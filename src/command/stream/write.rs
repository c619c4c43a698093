//! Adding to a stream, and removing from it.

use super::groups::GroupEditor;
use super::id::{self, NewId};
use super::references::References;
use crate::collections::{Body, Stream, StreamId};
use crate::command::budget::cost;
use crate::command::parse::{Options, Word, at_least, int};
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Editor, Kind, View};
use crate::resp::Args;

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
    references: Option<References>,
}

fn natural(arg: &[u8], if_negative: &'static str) -> Result<usize, Error> {
    usize::try_from(int(arg)?).map_err(|_| Error::Invalid(if_negative))
}

impl Trim {
    /// Returns whether `word` is one of its options.
    fn parse_option(&mut self, word: &[u8], options: &mut Options<'_>) -> Result<bool, Error> {
        match word {
            _ if self.references.is_none() && References::named(word).is_some() => {
                self.references = References::named(word)
            }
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

    fn check(&self, call: &Call<'_>, needs_threshold: bool) -> Outcome {
        Err(Error::Invalid(match (self.threshold, self.limit) {
            (None, Some(1..)) => {
                "syntax error, LIMIT cannot be used without specifying a trimming strategy"
            }
            (None, _) if needs_threshold => {
                "syntax error, XTRIM must be called with a trimming strategy"
            }
            // A trim that a primary has made exact keeps its LIMIT, which no longer applies.
            (_, Some(_)) if !self.is_approximate && !call.is_replayed => {
                "syntax error, LIMIT cannot be used without the special ~ option"
            }
            _ => return Ok(()),
        }))
    }

    /// The choice of the request, where it makes a difference.
    fn references_in(&self, stream: &Stream) -> References {
        self.references
            .filter(|_| !stream.groups().is_empty())
            .unwrap_or_default()
    }

    /// Returns [`Self::count`].
    fn afford(
        &self,
        call: &mut Call<'_>,
        stream: &Stream,
        added: Option<StreamId>,
    ) -> Result<usize, Error> {
        let count = self.count(stream, added);
        match self.references_in(stream) {
            References::Keep => call.afford(count / ENTRIES_PER_UNIT, cost::READ)?,
            // It may pass over every pending entry.
            references => {
                let pending = stream
                    .groups()
                    .iter()
                    .map(|group| group.pending_count(None));
                let passed = if references == References::Respect && count > 0 {
                    pending.sum()
                } else {
                    0
                };
                references.afford(call, stream, count + passed)?;
            }
        }
        Ok(count)
    }

    /// Removes up to `count` of the oldest entries, and returns how many.
    fn apply(&self, editor: &mut Editor<'_>, count: usize) -> Result<usize, Error> {
        let stream = editor.stream()?;
        let (len, references) = (stream.len(), self.references_in(stream));
        if references != References::Respect {
            if references == References::Delete {
                for id in Vec::from_iter(stream.range(0..count).map(|(id, _)| id)) {
                    references.release(editor, id);
                }
            }
            editor.trim_stream(len - count);
            return Ok(count);
        }
        let read_by_all = stream
            .groups()
            .iter()
            .map(|group| group.progress.last_id)
            .min();
        let end = stream.count_up_to(read_by_all.unwrap_or(StreamId::MAX));
        let end = if let Some(Threshold::MinId(_)) = self.threshold {
            end.min(count)
        } else {
            end
        };
        let candidates = stream.range(0..end).map(|(id, _)| id).enumerate();
        let free = Vec::from_iter(
            candidates
                .filter(|&(_, id)| !stream.is_referenced(id))
                .take(count),
        );
        let leading = free
            .iter()
            .enumerate()
            .take_while(|(nth, (rank, _))| nth == rank)
            .count();
        editor.trim_stream(len - leading);
        free[leading..]
            .iter()
            .for_each(|&(_, id)| _ = editor.delete_entry(id));
        Ok(free.len())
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
    let (mut options, mut is_idempotent) = (call.options(2), false);
    let new_id = loop {
        let Ok(arg) = options.value() else {
            break NewId::Automatic;
        };
        match Word::new(arg).get() {
            b"nomkstream" => creates = false,
            // Redis passes on what an idempotent producer has sent. Only a repeat still has no id.
            word @ (b"idmp" | b"idmpauto") if call.is_replayed => {
                options = Options::new(options.rest().tail(1 + usize::from(word == b"idmp")));
                is_idempotent = true;
            }
            word if trim.parse_option(word, &mut options)? => {}
            _ => break NewId::parse(arg)?,
        }
    };
    trim.check(call, false)?;
    let fields = options.rest();
    if fields.is_empty() || !fields.len().is_multiple_of(2) {
        return Err(Error::Arity(call.name));
    }
    if new_id == NewId::Exact(StreamId::MIN) {
        return Err(Error::Invalid(
            "The ID specified in XADD must be greater than 0-0",
        ));
    }
    if (is_idempotent && new_id == NewId::Automatic)
        || (!creates && view.reader().stream(call.key())?.is_none())
    {
        call.reply.null();
        return Ok(());
    }
    let now = view.now;
    view.edit(Kind::Stream, call.key(), |editor| {
        let stream = editor.stream()?;
        let id = new_id.resolve(stream.history().last_id, now)?;
        let removed = trim.afford(call, stream, Some(id))?;
        let mut body = Vec::with_capacity(call.args.bytes().len());
        (fields.iter()).for_each(|string| Body::append(&mut body, string));
        editor.append(id, &body);
        editor.notify(Kind::Stream.event("xadd"));
        if trim.apply(editor, removed)? > 0 {
            editor.name_changes(Kind::Stream.event("xtrim"));
        }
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
    trim.check(call, true)?;
    view.edit(Kind::Stream, call.key(), |editor| {
        let removed = trim.afford(call, editor.stream()?, None)?;
        call.reply.count(trim.apply(editor, removed)?);
        Ok(())
    })
}

pub fn xdel(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    if view.reader().stream(call.key())?.is_none() {
        call.reply.count(0);
        return Ok(());
    }
    let ids = id::parse_all(call.args.tail(2))?;
    call.afford(ids.len(), cost::CHANGE)?;
    view.edit(Kind::Stream, call.key(), |editor| {
        let deleted = ids.iter().filter(|&&id| editor.delete_entry(id));
        call.reply.count(deleted.count());
        Ok(())
    })
}

/// Parses `[KEEPREF|DELREF|ACKED] IDS n id…`, in either order.
fn parse_removal<'a>(mut options: Options<'a>) -> Result<(References, Args<'a>), Error> {
    let (mut references, mut ids) = (None, None);
    while let Some(word) = options.word() {
        if word.get() == b"ids" {
            let count = at_least(
                1,
                options.value()?,
                Error::Invalid("Number of IDs must be a positive integer"),
            )?;
            let rest = options.rest();
            if count > rest.len() {
                return Err(Error::Invalid(
                    "The `numids` parameter must match the number of arguments",
                ));
            }
            (ids, options) = (Some(rest.slice(0..count)), Options::new(rest.tail(count)));
        } else if references
            .replace(References::named(word.get()).ok_or(Error::Syntax)?)
            .is_some()
        {
            return Err(Error::Syntax);
        }
    }
    Ok((
        references.unwrap_or_default(),
        ids.ok_or(Error::Invalid("IDS option is required"))?,
    ))
}

/// XDELEX, or with a group XACKDEL.
pub fn remove(view: &mut View<'_>, call: &mut Call<'_>, has_group: bool) -> Outcome {
    const ABSENT: i64 = -1;
    const DELETED: i64 = 1;
    const STILL_REFERENCED: i64 = 2;
    let group = has_group.then(|| call.args.at(2));
    let exists = view
        .reader()
        .stream(call.key())?
        .is_some_and(|stream| group.is_none_or(|name| stream.group(name).is_some()));
    let (references, ids) = parse_removal(call.options(2 + usize::from(has_group)))?;
    call.reply.array(ids.len());
    if !exists {
        ids.iter().for_each(|_| call.reply.int(ABSENT));
        return Ok(());
    }
    view.edit(Kind::Stream, call.key(), |editor| {
        references.afford(call, editor.stream()?, ids.len())?;
        for id in id::parse_all(ids)? {
            call.reply.int(
                if group.is_some_and(|name| !GroupEditor { editor, name }.acknowledge(id)) {
                    ABSENT
                } else if !references.release(editor, id) {
                    STILL_REFERENCED
                } else if editor.delete_entry(id) {
                    editor.name_changes(Kind::Stream.event("xdel"));
                    DELETED
                } else if has_group {
                    DELETED
                } else {
                    ABSENT
                },
            );
        }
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
