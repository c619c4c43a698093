//! Blocked clients: a queue for each awaited key, and alarms for members that will come due.
//!
//! A waiter joins its queues while the job that found nothing still holds all its keys, and is
//! served by whoever holds one of them next, as part of that command. No push can slip between.

mod queue;
mod visit;

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::time::{Duration, UNIX_EPOCH};

use crossbeam_skiplist::SkipMap;
use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

pub(in crate::engine) use queue::Next;

use super::key_filter::KeyFilter;
use crate::command::{Error, Wait, WaitKind, Want};
use crate::engine::Caller;
use crate::engine::commit::Commit;
use crate::keyspace::{Key, OwnedKey, UnixMs, Value, now_ms};
use crate::resp::{Protocol, Reply};
use queue::{AnswerSlot, Place, WaitQueue};

pub enum Answer {
    Reply(Reply),
    /// The client was found to have hung up.
    Gone,
}

pub(in crate::engine) type AnswerTo = oneshot::Sender<Answer>;
/// A time, and a ticket to tell equal times apart.
type Alarm = (UnixMs, u64);

pub(in crate::engine) struct Waiter {
    claim: AnswerSlot<AnswerTo>,
    pub ticket: u64,
    /// All the keys of its command, in their order.
    pub keys: Vec<OwnedKey>,
    pub want: Arc<dyn Want>,
    pub protocol: Protocol,
    caller: Arc<dyn Caller>,
    /// That of the job which found nothing.
    pub commit: Arc<Commit>,
    /// Its timeout has passed, or its client has gone. It may have been claimed at that moment, by a
    /// push that is then taken back.
    is_overdue: AtomicBool,
    has_left: AtomicBool,
}

impl Waiter {
    /// The keys that it waits on, and the one that receives what it takes.
    pub fn awaited_and_destination(&self) -> (&[OwnedKey], Option<&OwnedKey>) {
        match self.keys.split_last() {
            Some((last, rest)) if self.want.has_destination() => (rest, Some(last)),
            _ => (&self.keys, None),
        }
    }

    fn places(&self) -> impl Iterator<Item = (&OwnedKey, Place)> {
        let keys = self.awaited_and_destination().0.iter().enumerate();
        keys.map(|(at, key)| (key, (self.want.threshold(at), self.ticket)))
    }
}

#[derive(Default)]
struct Awaited {
    queue: WaitQueue<Waiter, { WaitKind::ALL.len() }>,
    alarm: Option<Alarm>,
}

#[derive(Default)]
pub struct Waiters {
    keys: DashMap<OwnedKey, Awaited, RandomState>,
    filter: KeyFilter,
    by_client: DashMap<u64, Arc<Waiter>, RandomState>,
    tickets: AtomicU64,
    alarms: SkipMap<Alarm, OwnedKey>,
    alarms_changed: Notify,
}

impl Waiters {
    pub fn client_count(&self) -> u64 {
        self.by_client.len() as u64
    }

    pub fn key_count(&self) -> u64 {
        self.filter.count().into()
    }

    pub(in crate::engine) fn keys(&self) -> Vec<OwnedKey> {
        self.keys.iter().map(|entry| entry.key().clone()).collect()
    }

    pub fn is_blocked(&self, client: u64) -> bool {
        self.by_client.contains_key(&client)
    }

    #[inline]
    pub(in crate::engine) fn may_have(&self, key: Key<'_>) -> bool {
        self.filter.may_contain(key.hash)
    }

    #[inline]
    pub(in crate::engine) fn has(&self, key: Key<'_>) -> bool {
        self.may_have(key) && self.keys.contains_key(&key.owned())
    }

    pub(in crate::engine) fn block(
        self: &Arc<Self>,
        keys: Vec<OwnedKey>,
        wait: Wait,
        protocol: Protocol,
        caller: Arc<dyn Caller>,
        commit: Arc<Commit>,
    ) -> Blocked {
        let (answer_to, answer) = oneshot::channel();
        let ticket = self.tickets.fetch_add(1, Relaxed);
        let waiter = Arc::new(Waiter {
            claim: AnswerSlot::new(answer_to),
            ticket,
            keys,
            want: wait.want.into(),
            protocol,
            caller,
            commit,
            is_overdue: AtomicBool::new(false),
            has_left: AtomicBool::new(false),
        });
        // Whoever claims it takes it off this list, and may do so as soon as it is in a queue.
        self.by_client.insert(waiter.caller.id(), waiter.clone());
        self.enqueue(&waiter);
        Blocked {
            registry: self.clone(),
            waiter,
            answer,
            deadline: wait
                .timeout
                .and_then(|timeout| Instant::now().checked_add(timeout)),
        }
    }

    fn enqueue(&self, waiter: &Arc<Waiter>) {
        let lane = waiter.want.kind().index();
        for (key, place) in waiter.places() {
            let awaited = self.keys.entry(key.clone());
            if matches!(awaited, Entry::Vacant(_)) {
                self.filter.add(key.key().hash);
            }
            awaited.or_default().queue.push(lane, place, waiter.clone());
        }
    }

    /// Gives a waiter its old place, as the job that claimed it has been taken back. Its keys are
    /// visited at `at`, since one may have been filled meanwhile.
    pub(in crate::engine) fn restore(&self, waiter: &Arc<Waiter>, answer_to: AnswerTo, at: UnixMs) {
        // If its own job was taken back too, its client may have blocked again by now.
        (self.by_client.entry(waiter.caller.id()))
            .and_modify(|listed| {
                if listed.ticket < waiter.ticket {
                    *listed = waiter.clone();
                }
            })
            .or_insert_with(|| waiter.clone());
        waiter.claim.give_back(answer_to);
        self.enqueue(waiter);
        if waiter.has_left.load(SeqCst) {
            self.remove(waiter);
        } else if waiter.is_overdue.load(SeqCst) {
            self.end_wait(waiter, None);
        }
        waiter.keys.iter().for_each(|key| self.retry_at(key, at));
    }

    fn remove(&self, waiter: &Waiter) {
        self.claim(waiter);
        for (key, place) in waiter.places() {
            if let Entry::Occupied(mut awaited) = self.keys.entry(key.clone()) {
                awaited
                    .get_mut()
                    .queue
                    .remove(waiter.want.kind().index(), place);
                if awaited.get().queue.is_empty() {
                    self.set_alarm(key, &mut awaited.remove(), None);
                    self.filter.remove(key.key().hash);
                }
            }
        }
    }

    fn claim(&self, waiter: &Waiter) -> Option<AnswerTo> {
        let answer_to = waiter.claim.take()?;
        (self.by_client).remove_if(&waiter.caller.id(), |_, listed| {
            listed.ticket == waiter.ticket
        });
        Some(answer_to)
    }

    /// Ends a wait with `error`, or as a timeout does. Returns false if it has ended already.
    fn end_wait(&self, waiter: &Waiter, error: Option<Error>) -> bool {
        let mut reply = Reply::new(waiter.protocol);
        match error {
            Some(error) => error.write(&mut reply),
            None => reply.null_array(),
        }
        self.claim(waiter)
            .map(|answer_to| answer_to.send(Answer::Reply(reply)))
            .is_some()
    }

    /// Returns whether the client was blocked.
    pub fn unblock(&self, client: u64, error: Option<Error>) -> bool {
        let waiter = self.by_client.get(&client).map(|waiter| waiter.clone());
        waiter.is_some_and(|waiter| self.end_wait(&waiter, error))
    }

    pub(in crate::engine) fn unblock_all(&self, error: impl Fn() -> Error) {
        let clients: Vec<_> = self.by_client.iter().map(|entry| *entry.key()).collect();
        for client in clients {
            self.unblock(client, Some(error()));
        }
    }

    /// Claims the next waiter for whom a key with this value has something.
    /// If there is none, sets the key's alarm for when there will be.
    pub(in crate::engine) fn claim_next(
        &self,
        key: &OwnedKey,
        value: &Value,
        now: UnixMs,
        is_free: impl FnMut(&Waiter) -> bool,
    ) -> Next<Waiter, AnswerTo> {
        let Some(mut awaited) = self.keys.get_mut(key) else {
            return Next::Nobody;
        };
        let is_ready = |lane: usize, threshold| WaitKind::ALL[lane].is_ready(value, threshold, now);
        let claimed = awaited.queue.claim_next(is_ready, is_free, |waiter| {
            // The waiter's own thread may not have seen the hang-up yet.
            self.claim(waiter).filter(|_| !waiter.caller.has_hung_up())
        });
        if matches!(claimed, Next::Nobody) {
            let waiting = WaitKind::ALL
                .into_iter()
                .filter(|&lane| awaited.queue.has_waiters_in(lane.index()));
            let due_at = waiting
                .filter_map(|lane| Some(lane.due_at(value)?.max(now + 1)))
                .min();
            self.set_alarm(key, &mut awaited, due_at);
        }
        claimed
    }

    /// Has the key visited at `at`, if anyone waits on it.
    pub(in crate::engine) fn retry_at(&self, key: &OwnedKey, at: UnixMs) {
        if let Some(mut awaited) = self.keys.get_mut(key) {
            self.set_alarm(key, &mut awaited, Some(at));
        }
    }

    fn set_alarm(&self, key: &OwnedKey, awaited: &mut Awaited, at: Option<UnixMs>) {
        if let Some(old) = awaited.alarm {
            if Some(old.0) == at && self.alarms.contains_key(&old) {
                return;
            }
            self.alarms.remove(&old);
        }
        awaited.alarm = at.map(|at| (at, self.tickets.fetch_add(1, Relaxed)));
        if let Some(alarm) = awaited.alarm {
            self.alarms.insert(alarm, key.clone());
            self.alarms_changed.notify_one();
        }
    }

    /// Sleeps until an alarm rings, and returns its key.
    pub(in crate::engine) async fn next_alarm(&self) -> OwnedKey {
        loop {
            let first = self.alarms.front().map(|alarm| *alarm.key());
            match first {
                None => self.alarms_changed.notified().await,
                Some((at, _)) if at > now_ms() => {
                    let _ =
                        tokio::time::timeout(time_until(at), self.alarms_changed.notified()).await;
                }
                Some(alarm) => {
                    if let Some(rung) = self.alarms.remove(&alarm) {
                        return rung.value().clone();
                    }
                }
            }
        }
    }
}

/// How long to sleep for a wall-clock time. The cap bounds the harm when that clock is set.
pub(in crate::engine) fn time_until(at: UnixMs) -> Duration {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default();
    Duration::from_millis(at)
        .saturating_sub(now)
        .min(Duration::from_secs(10))
}

/// A client's wait. Dropping it ends the wait, and takes the client out of every queue.
pub struct Blocked {
    registry: Arc<Waiters>,
    waiter: Arc<Waiter>,
    answer: oneshot::Receiver<Answer>,
    deadline: Option<Instant>,
}

impl Blocked {
    pub async fn answer(mut self) -> Answer {
        if let Some(deadline) = self.deadline {
            if let Ok(answer) = tokio::time::timeout_at(deadline, &mut self.answer).await {
                return answer.unwrap_or(Answer::Gone);
            }
            // If a push wins this race, its member is on the way and must be delivered.
            self.waiter.is_overdue.store(true, SeqCst);
            self.registry.end_wait(&self.waiter, None);
        }
        (&mut self.answer).await.unwrap_or(Answer::Gone)
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        self.waiter.has_left.store(true, SeqCst);
        self.registry.remove(&self.waiter);
    }
}
