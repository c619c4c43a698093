//! What collections of several types do alike.

use crate::collections::Score;
use crate::command::{Call, Error, Outcome};
use crate::keyspace::{Kind, Reader, Value, View};
use crate::resp::Reply;

/// The number of members, which need not wait for those that have expired to be reaped.
pub fn cardinality(reader: Reader<'_>, call: &mut Call<'_>, kind: Kind) -> Outcome {
    let size = match reader.entry(call.key()) {
        None => 0,
        Some(entry) if entry.value.kind() == kind => {
            entry.value.size() - entry.expired_members(reader.now)
        }
        Some(_) => return Err(Error::WrongType),
    };
    call.reply.count(size);
    Ok(())
}

pub fn remove_members(view: &mut View<'_>, call: &mut Call<'_>, kind: Kind) -> Outcome {
    view.edit(kind, call.key(), |editor| {
        call.reply.count(
            call.args
                .tail(2)
                .iter()
                .filter(|member| editor.remove(member))
                .count(),
        );
        Ok(())
    })
}

/// Makes `result` the value of the command's first key, and replies with its size.
pub fn store(view: &mut View<'_>, call: &mut Call<'_>, result: Value) -> Outcome {
    call.reply.count(result.size());
    view.put(call.key(), result, None);
    Ok(())
}

/// A reply of members: flat in RESP2, and as pairs in RESP3 if they have scores.
pub struct MemberList<'r> {
    reply: &'r mut Reply,
    with_scores: bool,
}

impl<'r> MemberList<'r> {
    #[inline]
    pub fn start(reply: &'r mut Reply, len: usize, with_scores: bool) -> Self {
        let is_flat_pairs = with_scores && !reply.is_resp3();
        reply.array(if is_flat_pairs { len * 2 } else { len });
        Self { reply, with_scores }
    }

    #[inline(always)]
    pub fn push(&mut self, member: &[u8], score: Score) {
        if self.with_scores && self.reply.is_resp3() {
            self.reply.array(2);
        }
        self.reply.bulk(member);
        if self.with_scores {
            self.reply.double(score.get());
        }
    }
}

#[inline]
pub fn reply_members(
    reply: &mut Reply,
    len: usize,
    with_scores: bool,
    members: impl Iterator<Item = (impl AsRef<[u8]>, Score)>,
) {
    let mut list = MemberList::start(reply, len, with_scores);
    members.for_each(|(member, score)| list.push(member.as_ref(), score));
}
