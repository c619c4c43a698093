//! A shard's side of the coordinator's protocol: lending keys, and taking them back.

use arrayvec::ArrayVec;

use super::{Shard, Task};
use crate::collections::WINDOW;
use crate::command::Access;
use crate::engine::loan::{LentKey, Request, Scope, Share};
use crate::engine::published::Mark;
use crate::keyspace::{Lookup, Store};

impl Shard {
    pub(super) fn line_up_loan(&mut self, mut request: Request) {
        let keys = request.share.keys.iter().map(|lent| lent.key.key());
        // Their rows are on their way by the time they are lent.
        self.partition
            .guess(&keys.take(WINDOW).collect::<ArrayVec<_, WINDOW>>());
        let ticket = self.order.open(request.share.keys.len());
        request
            .share
            .keys
            .iter()
            .for_each(|lent| self.order.claim(ticket, lent.key.key()));
        request.share.ticket = ticket;
        self.order.entrust(ticket, Task::Lend(request));
    }

    /// Lends the keys whose turn has come. Everything here is committed.
    pub(super) fn lend(&mut self) {
        self.lend_granted_keys();
        let is_ready = |request: &mut Request| {
            request.share.scope == Scope::Everything(Access::Shared) || self.order.task_count() == 0
        };
        let Some(mut request) = self.barrier.take_if(is_ready) else {
            return;
        };
        if request.share.scope == Scope::Everything(Access::Exclusive) {
            request.share.partition = Some(std::mem::take(&mut self.partition));
            self.is_lent_out = true;
            return self.hand_in(request);
        }
        // The copy is right but for the busy keys, each of which is pinned in its own turn.
        let (share, versions) = (&mut request.share, &self.engine.shards[self.id].versions);
        share.partition = Some(self.partition.snapshot());
        for key in self.order.busy_keys() {
            share.keys.push(LentKey {
                key: key.owned(),
                access: Access::Shared,
                was_missed: false,
                entry: None,
            });
            if share.is_hidden {
                versions.mark(key.hash, Mark::Follow);
            }
        }
        if share.is_hidden {
            versions.reveal_all();
        }
        if share.keys.is_empty() {
            self.hand_in(request)
        } else {
            self.line_up_loan(request)
        }
    }

    fn lend_granted_keys(&mut self) {
        self.sort_grants();
        while let Some((place, is_last)) = self.lendable.pop_front() {
            let versions = &self.engine.shards[self.id].versions;
            let Some(Task::Lend(Request { share, .. })) = self.order.task(place.ticket) else {
                unreachable!("only loans are lendable");
            };
            let LentKey {
                key,
                access,
                was_missed,
                entry,
            } = &mut share.keys[place.index];
            if *access == Access::Exclusive {
                *entry = self.partition.lend(key.key(), &self.stand_in);
            } else {
                *entry = self.partition.get(key.key()).cloned();
                if *was_missed && versions.offer(key, || entry.clone()) {
                    self.engine.stats.lane(self.id).versions_published.add(1);
                }
                if let Some(copy) = &mut share.partition {
                    copy.put(key.key(), entry.take());
                }
                if share.is_hidden {
                    versions.unmark(key.key().hash, Mark::Follow);
                }
                self.order.release(place);
            }
            if is_last && let Some(Task::Lend(request)) = self.order.task(place.ticket).take() {
                if !request.share.must_return() {
                    self.order.close(place.ticket);
                }
                self.hand_in(request);
            }
            self.sort_grants();
        }
    }

    fn hand_in(&mut self, request: Request) {
        let lane = self.engine.stats.lane(self.id);
        lane.queue_wait.record(request.submitted.elapsed());
        self.loans.extend(
            request
                .hand_in()
                .and_then(|gathered| self.engine.run_loan(lane, gathered)),
        );
    }

    pub(super) fn take_back(&mut self, share: Share) {
        if let Some(partition) = share.partition {
            (self.partition, self.is_lent_out) = (partition, false);
            if share.is_hidden {
                self.handle().versions.withdraw_all();
                self.handle().versions.reveal_all();
            }
            return self.count_keys();
        }
        for LentKey {
            key,
            entry,
            was_missed,
            ..
        } in share.keys
        {
            self.partition.put(key.key(), entry);
            self.returned.push((key, was_missed));
        }
        self.order.close(share.ticket);
    }
}
