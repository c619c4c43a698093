//! Moving the member at one end of a sorted set to another, with and without blocking.

use super::range::End;
use crate::collections::Score;
use crate::command::parse::score;
use crate::command::wait::{Readiness, parse_timeout};
use crate::command::{Budget, Call, Error, Outcome, Wait, WaitKind, Want, cost};
use crate::keyspace::{Kind, Name, Value, View};
use crate::resp::Reply;

#[derive(Clone, Copy)]
struct Move {
    from: End,
    /// What it is to have there, if not its own.
    score: Option<Score>,
}

impl Move {
    fn parse(call: &Call<'_>, options_at: usize) -> Result<Self, Error> {
        let (from, mut options) = (End::parse(call.args.at(3))?, call.options(options_at));
        let score = options
            .take("score")
            .then(|| score(options.value()?))
            .transpose()?;
        options.finish().map(|()| Self { from, score })
    }

    /// Moves a member and replies with it, or with nil and returns false.
    fn take(
        self,
        view: &mut View<'_>,
        [source, destination]: [&[u8]; 2],
        reply: &mut Reply,
        budget: &mut Budget,
    ) -> Result<bool, Error> {
        let Some(set) = view.reader().sorted_set(source)? else {
            reply.null_array();
            return Ok(false);
        };
        let (member, score) = set.at(self.from.rank_from(0, set.len()));
        budget.spend(work(&member))?;
        let member = Name::from(&*member);
        view.name_changes(Kind::SortedSet.event("zadd"));
        view.edit(Kind::SortedSet, destination, |editor| {
            editor.put(
                &member,
                editor.sorted_set()?.locate(&member),
                self.score.unwrap_or(score),
            );
            Outcome::Ok(())
        })?;
        if source != destination {
            view.name_changes(super::pop::popped(self.from));
            view.edit(Kind::SortedSet, source, |editor| {
                Ok::<_, Error>(editor.remove(&member))
            })?;
        }
        reply.array(2);
        reply.bulk(member);
        reply.double(score.get());
        Ok(true)
    }

    fn run(self, view: &mut View<'_>, call: &mut Call<'_>) -> Result<bool, Error> {
        self.take(view, [call.key(), call.args.at(2)], call.reply, call.budget)
    }
}

fn work(member: &[u8]) -> usize {
    2 * cost::CHANGE + member.len() / cost::BYTES_PER_UNIT * cost::COMBINE
}

impl Want for Move {
    fn kind(&self) -> WaitKind {
        WaitKind::Members(Readiness::Any)
    }

    fn has_destination(&self) -> bool {
        true
    }

    fn work(&self, _: usize, value: &Value) -> usize {
        (value.as_sorted_set()).map_or(0, |set| work(&set.at(self.from.rank_from(0, set.len())).0))
    }

    fn serve(&self, view: &mut View<'_>, keys: &[Option<&[u8]>], reply: &mut Reply) {
        if let &[Some(source), Some(destination)] = keys
            && let Err(error) = self.take(view, [source, destination], reply, &mut {
                Budget::UNLIMITED
            })
        {
            error.write(reply);
        }
    }
}

pub fn zmove(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    Move::parse(call, 4)?.run(view, call).map(drop)
}

pub fn bzmove(view: &mut View<'_>, call: &mut Call<'_>) -> Outcome {
    let (wanted, timeout) = (
        Move::parse(call, 5)?,
        parse_timeout(call.args.at(4), view.now)?,
    );
    if !wanted.run(view, call)? {
        call.wait = Some(Wait::new(wanted, timeout));
    }
    Ok(())
}
