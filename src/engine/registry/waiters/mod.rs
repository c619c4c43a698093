//! Blocked clients: a queue for each awaited key, and alarms for members that will come due.
//!
//! A waiter joins its queues while the job that found nothing still holds all its keys, and is
//! served by whoever holds one of them next, as part of that command. No push can slip between.
//!
//! If that job cannot serve the first waiter, the key is *deferred* to a *wake-up*: a job of its own
//! that holds the keys of the first waiters. A key has one wake-up at a time.

mod queue;

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use crossbeam_skiplist::SkipMap;
use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

pub use queue::Next;

use super::Caller;
use super::key_filter::KeyFilter;
use crate::command;
use crate::command::{Error, Wait, WaitKind, Want};
use crate::engine::commit::Commit;
use crate::keyspace::{Key, OwnedKey, UnixMs, Value, now_ms, time_until};
use crate::resp::{Protocol, Reply};
use queue::{AnswerSlot, Position, WaitQueue};

/// A wake-up takes no further waiter once it has this many keys.
const MAX_WAKE_UP_KEYS: usize = 256;

/// How soon an alarm rings again if its key has a wake-up, which may have looked just too early.
const RING_AGAIN_MS: UnixMs = 10;

pub enum Answer {
    Reply(Reply),
    /// The client was found to have hung up.
    Gone,
}

/// Says whether a waiter's command would still be admitted.
pub type Readmit = Box<dyn Fn() -> command::Outcome + Send + Sync>;

pub type AnswerTo = oneshot::Sender<Answer>;
/// A time, and a ticket to tell equal times apart.
type Alarm = (UnixMs, u64);

pub struct Waiter {
    answer: AnswerSlot<AnswerTo>,
    pub ticket: u64,
    /// All the keys of its command, in their order.
    pub keys: Vec<OwnedKey>,
    pub want: Arc<dyn Want>,
    pub protocol: Protocol,
    caller: Arc<dyn Caller>,
    readmit: Readmit,
    /// That of the job which found nothing.
    pub commit: Arc<Commit>,
    /// Its timeout has passed, or its client has gone. It may have been claimed at that moment, by a
    /// push that is then aborted.
    is_overdue: AtomicBool,
    has_left: AtomicBool,
    /// [`Waiters::demotions`] as it blocked.
    demotions: u64,
}

impl Waiter {
    /// The keys that it waits on, and the one that receives what it takes.
    pub fn awaited_and_destination(&self) -> (&[OwnedKey], Option<&OwnedKey>) {
        match self.keys.split_last() {
            Some((last, rest)) if self.want.has_destination() => (rest, Some(last)),
            _ => (&self.keys, None),
        }
    }

    fn has_lines(&self) -> bool {
        self.want.kind().has_lines()
    }

    fn positions(&self) -> impl Iterator<Item = (&OwnedKey, Position)> {
        let keys = self.awaited_and_destination().0.iter().enumerate();
        keys.map(|(at, key)| (key, (self.want.threshold(at), self.ticket)))
    }
}

pub type WakeUpId = u64;

pub struct WakeUp {
    pub id: WakeUpId,
    /// The deferred key comes first.
    pub keys: Vec<OwnedKey>,
}

/// What a deferred key waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Deferral {
    WakeUp(WakeUpId),
    /// The last try has failed.
    Alarm,
}

#[derive(Default)]
struct Awaited {
    queue: WaitQueue<Waiter, { WaitKind::ALL.len() }>,
    alarm: Option<Alarm>,
    deferral: Option<Deferral>,
}

#[derive(Default)]
pub struct Waiters {
    keys: DashMap<OwnedKey, Awaited, RandomState>,
    filter: KeyFilter,
    deferred: KeyFilter,
    by_client: DashMap<u64, Arc<Waiter>, RandomState>,
    tickets: AtomicU64,
    demotions: AtomicU64,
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

    pub fn keys(&self) -> Vec<OwnedKey> {
        self.keys.iter().map(|entry| entry.key().clone()).collect()
    }

    pub fn is_blocked(&self, client: u64) -> bool {
        self.by_client.contains_key(&client)
    }

    #[inline]
    pub fn may_have(&self, key: Key<'_>) -> bool {
        self.filter.may_contain(key.hash)
    }

    #[inline]
    pub fn has(&self, key: Key<'_>) -> bool {
        self.may_have(key) && self.keys.contains_key(&key.owned())
    }

    pub fn block(
        self: &Arc<Self>,
        keys: Vec<OwnedKey>,
        wait: Wait,
        protocol: Protocol,
        (caller, readmit): (Arc<dyn Caller>, Readmit),
        commit: Arc<Commit>,
    ) -> Blocked {
        let (answer_to, answer) = oneshot::channel();
        let ticket = self.tickets.fetch_add(1, Relaxed);
        let waiter = Arc::new(Waiter {
            answer: AnswerSlot::new(answer_to),
            ticket,
            keys,
            want: wait.want.into(),
            protocol,
            caller,
            readmit,
            commit,
            is_overdue: AtomicBool::new(false),
            has_left: AtomicBool::new(false),
            demotions: self.demotions.load(SeqCst),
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
        let kind = waiter.want.kind().index();
        for (key, position) in waiter.positions() {
            let awaited = self.keys.entry(key.clone());
            if matches!(awaited, Entry::Vacant(_)) {
                self.filter.add(key.key().hash);
            }
            awaited
                .or_default()
                .queue
                .push(kind, position, waiter.clone());
        }
    }

    /// Gives a waiter its old position, as the job that claimed it has been aborted. Its keys get a
    /// wake-up at `at`, since one may have been filled meanwhile.
    pub fn restore(&self, waiter: &Arc<Waiter>, answer_to: AnswerTo, at: UnixMs) {
        // If its own job was aborted too, its client may have blocked again by now.
        (self.by_client.entry(waiter.caller.id()))
            .and_modify(|listed| {
                if listed.ticket < waiter.ticket {
                    *listed = waiter.clone();
                }
            })
            .or_insert_with(|| waiter.clone());
        waiter.answer.give_back(answer_to);
        self.enqueue(waiter);
        if waiter.has_left.load(SeqCst) {
            self.remove(waiter);
        } else if waiter.demotions != self.demotions.load(SeqCst) {
            self.end_wait(waiter, Some(Error::Demoted));
        } else if waiter.is_overdue.load(SeqCst) {
            self.end_wait(waiter, None);
        } else {
            self.review(waiter);
        }
        waiter.keys.iter().for_each(|key| self.retry_at(key, at));
    }

    fn remove(&self, waiter: &Waiter) {
        self.claim(waiter);
        for (key, position) in waiter.positions() {
            if let Entry::Occupied(mut awaited) = self.keys.entry(key.clone()) {
                awaited
                    .get_mut()
                    .queue
                    .remove(waiter.want.kind().index(), position);
                if awaited.get().queue.is_empty() {
                    let mut awaited = awaited.remove();
                    self.set_alarm(key, &mut awaited, None);
                    self.set_deferral(key, &mut awaited, None);
                    self.filter.remove(key.key().hash);
                }
            }
        }
    }

    fn claim(&self, waiter: &Waiter) -> Option<AnswerTo> {
        let answer_to = waiter.answer.take()?;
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

    fn review(&self, waiter: &Waiter) {
        if let Err(error) = (waiter.readmit)() {
            self.end_wait(waiter, Some(error));
        }
    }

    /// Ends the waits that would no longer be admitted.
    pub fn review_all(&self) {
        let waiters = Vec::from_iter(self.by_client.iter().map(|waiter| waiter.clone()));
        waiters.iter().for_each(|waiter| self.review(waiter));
    }

    /// Ends every wait, and that of any waiter whom an aborted job gives back later.
    pub fn demote(&self) {
        self.demotions.fetch_add(1, SeqCst);
        let clients: Vec<_> = self.by_client.iter().map(|entry| *entry.key()).collect();
        for client in clients {
            self.unblock(client, Some(Error::Demoted));
        }
    }

    /// Claims the next waiter for whom a key with this value has something.
    /// If there is none, sets the key's alarm for when there will be.
    pub fn claim_next(
        &self,
        key: &OwnedKey,
        value: Option<&Value>,
        now: UnixMs,
        is_free: impl FnMut(&Waiter) -> bool,
    ) -> Next<Waiter, AnswerTo> {
        let Some(mut awaited) = self.keys.get_mut(key) else {
            return Next::Nobody;
        };
        let is_ready = |waiter: &Waiter, threshold| waiter.want.is_ready(value, threshold, now);
        let claimed = awaited
            .queue
            .claim_next(Waiter::has_lines, is_ready, is_free, |waiter| {
                // The waiter's own thread may not have seen the hang-up yet.
                self.claim(waiter).filter(|_| !waiter.caller.has_hung_up())
            });
        if matches!(claimed, Next::Nobody) {
            let waiting = WaitKind::ALL
                .into_iter()
                .filter(|&kind| awaited.queue.has_waiters_in(kind.index()));
            let due_at = waiting
                .filter_map(|kind| Some(kind.due_at(value?)?.max(now + 1)))
                .min();
            self.set_alarm(key, &mut awaited, due_at);
        }
        claimed
    }

    /// Whether the key may have something that its waiters have not been given.
    pub fn may_be_deferred(&self, key: Key<'_>) -> bool {
        self.deferred.may_contain(key.hash)
    }

    /// For the key's holder, which cannot serve its first waiter, and may be the wake-up `own`.
    /// Returns a wake-up for `count` waiters, unless another is on its way.
    pub fn defer(&self, key: &OwnedKey, own: Option<WakeUpId>, count: usize) -> Option<WakeUp> {
        let mut awaited = self.keys.get_mut(key)?;
        (awaited.deferral.is_none() || awaited.deferral == own.map(Deferral::WakeUp))
            .then(|| self.new_wake_up(key, &mut awaited, count))
    }

    /// For the key's holder, which has served all whom it has something for.
    pub fn end_deferral(&self, key: &OwnedKey, own: Option<WakeUpId>) {
        if self.may_be_deferred(key.key())
            && let Some(mut awaited) = self.keys.get_mut(key)
            && [Some(Deferral::Alarm), own.map(Deferral::WakeUp)].contains(&awaited.deferral)
        {
            self.set_deferral(key, &mut awaited, None);
        }
    }

    /// Gives the key a wake-up at `at` and none before, if anyone waits on it.
    pub fn retry_at(&self, key: &OwnedKey, at: UnixMs) {
        if let Some(mut awaited) = self.keys.get_mut(key) {
            self.set_alarm(key, &mut awaited, Some(at));
            self.set_deferral(key, &mut awaited, Some(Deferral::Alarm));
        }
    }

    /// The wake-up for a key whose alarm has rung, unless it has one.
    pub fn wake_up_for(&self, key: &OwnedKey) -> Option<WakeUp> {
        let mut awaited = self.keys.get_mut(key)?;
        if matches!(awaited.deferral, Some(Deferral::WakeUp(_))) {
            let again = now_ms() + RING_AGAIN_MS;
            let is_set = |&(at, _): &Alarm| at <= again;
            if !(awaited.alarm)
                .is_some_and(|alarm| is_set(&alarm) && self.alarms.contains_key(&alarm))
            {
                self.set_alarm(key, &mut awaited, Some(again));
            }
            return None;
        }
        Some(self.new_wake_up(key, &mut awaited, 1))
    }

    fn new_wake_up(&self, key: &OwnedKey, awaited: &mut Awaited, count: usize) -> WakeUp {
        let (id, mut keys) = (self.tickets.fetch_add(1, Relaxed), vec![key.clone()]);
        let [heads, rest] = awaited.queue.firsts(count, Waiter::has_lines);
        for (nth, waiter) in heads.iter().chain(&rest).enumerate() {
            if nth >= heads.len() && keys.len() >= MAX_WAKE_UP_KEYS {
                break;
            }
            keys.extend(waiter.keys.iter().filter(|&other| other != key).cloned());
        }
        self.set_deferral(key, awaited, Some(Deferral::WakeUp(id)));
        WakeUp { id, keys }
    }

    fn set_deferral(&self, key: &OwnedKey, awaited: &mut Awaited, deferral: Option<Deferral>) {
        match (std::mem::replace(&mut awaited.deferral, deferral), deferral) {
            (None, Some(_)) => self.deferred.add(key.key().hash),
            (Some(_), None) => self.deferred.remove(key.key().hash),
            (None, None) | (Some(_), Some(_)) => {}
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
    pub async fn next_alarm(&self) -> OwnedKey {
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

/// A client's wait. Dropping it ends the wait, and takes the client out of every queue.
pub struct Blocked {
    registry: Arc<Waiters>,
    waiter: Arc<Waiter>,
    answer: oneshot::Receiver<Answer>,
    deadline: Option<Instant>,
}

impl Blocked {
    pub fn review(&self) {
        self.registry.review(&self.waiter);
    }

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
