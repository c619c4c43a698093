//! Streams, which Redis dumps as nodes of entries, and then their history and consumer groups.
//!
//! A node is its first id and a listpack:
//!
//! ```text
//! live, deleted, n, the first entry's n fields, 0
//! flags, ms − first ms, sequence − first sequence, the entry, its count of elements    (repeated)
//! ```
//!
//! An entry is its values if it has the first one's fields, and otherwise n and n pairs.

use std::io::Read;

use super::error::Problem;
use super::format::{kind, version};
use super::input::{Input, max_expansion_bytes};
use super::listpack::Listpack;
use super::members::Members;
use super::packed::List;
use super::{groups, skip};
use crate::collections::{Body, History, Member, Stream, StreamId};
use crate::resp::parse_int;

const DELETED: i64 = 1;
const SAME_FIELDS: i64 = 2;
/// Redis's default limits on a node.
const NODE_ENTRIES: usize = 100;
const NODE_BYTES: usize = 4096;
const MALFORMED: Problem = Problem::Malformed("stream");

#[derive(Default)]
struct Entries {
    ids: Vec<StreamId>,
    bodies: Members,
    history: History,
}

impl Entries {
    /// `None` if the ids are out of order.
    fn build(&self) -> Option<Stream> {
        let bodies = self.bodies.iter().map(|(body, _)| body);
        let entries: Vec<_> = self.ids.iter().copied().zip(bodies).collect();
        Stream::from_entries(&entries, self.history)
    }

    /// Takes the copies of shared fields out of `room`, and fails if that leaves none.
    fn add_node(&mut self, first: StreamId, node: &Members, room: &mut usize) -> Option<()> {
        let elements = &mut node.iter().map(|(element, _)| element);
        fn integer<'a>(elements: &mut impl Iterator<Item = &'a [u8]>) -> Option<i64> {
            parse_int(elements.next()?)
        }
        let count = integer(elements)?.checked_add(integer(elements)?)?;
        let field_count = usize::try_from(integer(elements)?).ok()?;
        let fields: Vec<_> = elements.take(field_count).collect();
        (integer(elements)? == 0).then_some(())?;
        let mut body = Vec::new();
        for _ in 0..count {
            let flags = integer(elements)?;
            let id = StreamId {
                ms: first.ms.wrapping_add_signed(integer(elements)?),
                sequence: first.sequence.wrapping_add_signed(integer(elements)?),
            };
            body.clear();
            if flags & SAME_FIELDS != 0 {
                for field in &fields {
                    *room = room.saturating_sub(field.len());
                    (*room > 0).then_some(())?;
                    Body::append(&mut body, field);
                    Body::append(&mut body, elements.next()?);
                }
            } else {
                for _ in 0..integer(elements)?.checked_mul(2)? {
                    Body::append(&mut body, elements.next()?);
                }
            }
            integer(elements)?;
            if flags & DELETED == 0 {
                self.ids.push(id);
                self.bodies.push_with(|out| out.extend_from_slice(&body));
            }
        }
        elements.next().is_none().then_some(())
    }
}

/// Reads a stream of any version.
pub fn read<R: Read>(input: &mut Input<R>, code: u8) -> Result<Stream, Problem> {
    let mut entries = Entries::default();
    for _ in 0..input.count()? {
        let first = StreamId::from_bytes(input.string()?.try_into().map_err(|_| MALFORMED)?);
        let packed = input.string()?;
        let node = List::Listpack.strings(&packed)?;
        // Each entry gets its own copy of the fields, so a small node could ask for any amount.
        let allowed = max_expansion_bytes(packed.len());
        let allowed = allowed.min(input.expansion_room.try_into().unwrap_or(usize::MAX));
        let mut room = allowed;
        match entries.add_node(first, &node, &mut room) {
            Some(()) => input.make_room((allowed - room) as u64)?,
            None if room == 0 => return Err(Problem::ExpandsTooFar),
            None => return Err(MALFORMED),
        }
    }
    let history = &mut entries.history;
    history.entries_added = input.number()?;
    if history.entries_added != entries.ids.len() as u64 {
        return Err(MALFORMED);
    }
    history.last_id = input.stream_id()?;
    if code != kind::STREAM_1 {
        let _first_id = input.stream_id()?;
        (history.max_deleted_id, history.entries_added) = (input.stream_id()?, input.number()?);
    }
    let mut stream = entries.build().ok_or(MALFORMED)?;
    (0..input.count()?).try_for_each(|_| groups::read(input, code, &mut stream))?;
    if code >= kind::STREAM_4 {
        skip::fields(input, skip::PRODUCERS)?;
    }
    Ok(stream)
}

pub fn version_for(stream: &Stream) -> u16 {
    if kind_for(stream) == kind::STREAM_1 {
        version::OLDEST
    } else {
        version::STREAM_HISTORY
    }
}

/// The oldest kind of record that can hold the stream's history, and how far its groups have read.
pub fn kind_for(stream: &Stream) -> u8 {
    let history = stream.history();
    let mut progresses = stream.groups().iter().map(|group| group.progress);
    if progresses.all(|it| it.entries_read == stream.added_up_to(it.last_id))
        && history.max_deleted_id == StreamId::MIN
        && history.entries_added == stream.len() as u64
    {
        kind::STREAM_1
    } else {
        kind::STREAM_2
    }
}

/// The stream's entries, a node at a time.
pub fn nodes(stream: &Stream) -> impl Iterator<Item = Vec<(StreamId, Member<'_>)>> {
    let mut entries = stream.iter().peekable();
    std::iter::from_fn(move || {
        let mut node = vec![entries.next()?];
        let mut bytes = node[0].1.len();
        while node.len() < NODE_ENTRIES
            && let Some(entry) = entries.next_if(|(_, body)| bytes + body.len() <= NODE_BYTES)
        {
            bytes += entry.1.len();
            node.push(entry);
        }
        Some(node)
    })
}

/// The listpack of a node, which has at least one entry.
pub fn encode_node(entries: &[(StreamId, Member<'_>)]) -> Vec<u8> {
    let (first, fields) = (entries[0].0, Body(&entries[0].1).step_by(2));
    let mut node = Listpack::default();
    for count in [entries.len(), 0, fields.clone().count()] {
        node.integer(count as i64);
    }
    fields.clone().for_each(|field| node.string(field));
    node.integer(0);
    for (id, body) in entries {
        let (start, body) = (node.count(), Body(body));
        let has_same_fields = body.step_by(2).eq(fields.clone());
        node.integer(if has_same_fields { SAME_FIELDS } else { 0 });
        node.integer(id.ms.wrapping_sub(first.ms).cast_signed());
        node.integer(id.sequence.wrapping_sub(first.sequence).cast_signed());
        if has_same_fields {
            (body.skip(1).step_by(2)).for_each(|value| node.string(value));
        } else {
            node.integer(body.count() as i64 / 2);
            body.for_each(|string| node.string(string));
        }
        node.integer((node.count() - start) as i64);
    }
    node.finish()
}

/// The numbers between the nodes and the consumer groups.
pub fn trailer(stream: &Stream) -> Vec<u64> {
    let (history, first) = (stream.history(), stream.first_id());
    let (last, deleted) = (history.last_id, history.max_deleted_id);
    let mut numbers = vec![stream.len() as u64, last.ms, last.sequence];
    if kind_for(stream) == kind::STREAM_2 {
        numbers.extend([first.ms, first.sequence, deleted.ms, deleted.sequence]);
        numbers.push(history.entries_added);
    }

    numbers
}
