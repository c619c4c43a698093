//! What any thread can see of the shards, and the ways to send them a job.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::cross_shard::{Gathered, Gathering, Participant, Request, Scope};
use super::inbox::{Inbox, Message};
use super::job::{Job, Mode, Plan, Response};
use crate::engine::commit::{Commit, ShardSet};
use crate::engine::mvcc::Versions;
use crate::keyspace::{DATABASES, now_ms};
use crate::telemetry::Count;

/// Stripes of intents for all shards together, and the least for one. With a few hundred intents at
/// a time, under 1% of the other keys are covered along with theirs.
const STRIPES: usize = 1 << 16;
const MIN_STRIPES: usize = 1 << 11;

#[repr(align(128))]
pub struct ShardHandle {
    pub inbox: Inbox,
    pub versions: Arc<Versions>,
    pub gauges: ShardGauges,
}

#[derive(Default)]
#[repr(align(128))]
pub struct ShardGauges {
    /// Jobs that have left the inbox, and wait for their turn or hold locks.
    pub waiting_jobs: Count,
    pub held_keys: Count,
    /// For each database: its keys, and those of them with a time to live.
    pub keys: [(Count, Count); DATABASES],
}

impl ShardHandle {
    pub fn queue_depth(&self) -> u64 {
        self.inbox.depth() + self.gauges.waiting_jobs.get()
    }

    /// Waits until the gauges show the commands that have been answered.
    pub async fn report(&self) {
        let (reported, report) = oneshot::channel();
        self.inbox.push(Message::Report(reported));
        let _ = report.await;
    }
}

pub struct Shards {
    handles: Box<[ShardHandle]>,
    epoch: AtomicU64,
    surveys: AtomicU64,
    /// Each long job has a reference.
    long_jobs: Arc<()>,
}

impl Deref for Shards {
    type Target = [ShardHandle];

    #[inline]
    fn deref(&self) -> &[ShardHandle] {
        &self.handles
    }
}

impl Shards {
    pub fn new(count: usize) -> Self {
        let stripes = (STRIPES / count).next_power_of_two().max(MIN_STRIPES);
        let handle = |_| ShardHandle {
            inbox: Inbox::default(),
            versions: Arc::new(Versions::new(stripes)),
            gauges: ShardGauges::default(),
        };
        Self {
            handles: (0..count).map(handle).collect(),
            epoch: AtomicU64::new(0),
            surveys: AtomicU64::new(0),
            long_jobs: Arc::default(),
        }
    }

    /// How often the role or all the data has been changed. A job commits only in its own epoch.
    #[inline]
    pub fn epoch(&self) -> u64 {
        self.epoch.load(SeqCst)
    }

    pub fn begin_epoch(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }

    /// How many surveys have been queued.
    pub fn surveys(&self) -> u64 {
        self.surveys.load(SeqCst)
    }

    /// Whether any job is bound for a worker.
    pub fn has_long_jobs(&self) -> bool {
        Arc::strong_count(&self.long_jobs) > 1
    }

    /// Puts each message in its shard's inbox in one step, so that all shards see one order.
    pub fn deliver(&self, messages: impl IntoIterator<Item = (usize, Message)>) {
        let messages: SmallVec<[_; 8]> = messages.into_iter().collect();
        let shards: ShardSet = messages.iter().map(|&(shard, _)| shard).collect();
        // In rising order, which is the one order in which inboxes are locked.
        let locked = shards.iter().map(|shard| self[shard].inbox.lock());
        let (mut locked, now) = (locked.collect::<SmallVec<[_; 8]>>(), now_ms());
        if let Some((_, Message::Request(first))) = messages.first()
            && matches!(first.participant.scope, Scope::Survey(_))
        {
            self.surveys.fetch_add(1, SeqCst);
        }
        for (shard, message) in messages {
            locked[shards.rank(shard)].push(message, now);
        }
        drop(locked);
        shards.iter().for_each(|shard| self[shard].inbox.wake());
    }

    /// Tells shards to look at their commits. Those whose turn the caller is about to end need no waking.
    #[inline]
    pub fn notify(&self, shards: ShardSet, open: ShardSet) {
        for shard in shards.iter() {
            self[shard].inbox.add_news();
            if !open.contains(shard) {
                self[shard].inbox.wake();
            }
        }
    }

    /// Queues a job that needs no other shard.
    #[inline]
    pub fn submit_local(&self, shard: usize, plan: Plan) -> oneshot::Receiver<Response> {
        let (job, response) = Job::new(plan, Commit::new(ShardSet::of(shard)));
        self[shard].inbox.push(Message::Run(job));
        response
    }

    /// Queues a job for the coordinator to run, once it has what it asks of these participants.
    pub fn submit_coordinated(
        &self,
        plan: Plan,
        participants: Vec<Participant>,
    ) -> oneshot::Receiver<Response> {
        let (mut job, response) = Job::new(plan, Commit::coordinated());
        job.counted_as_long = (job.plan.mode == Mode::Worker).then(|| self.long_jobs.clone());
        let arrival = (participants.len() > 1 && matches!(participants[0].scope, Scope::Survey(_)))
            .then(|| Commit::new(participants.iter().map(|one| one.shard).collect()));
        let gathered = Gathered {
            job,
            participants: Vec::with_capacity(participants.len()),
            epoch: self.epoch(),
            surveys: self.surveys(),
        };
        let gathering = Gathering::new(gathered, participants.len(), arrival);
        self.deliver(participants.into_iter().map(|participant| {
            let (shard, gathering) = (participant.shard, gathering.clone());
            (
                shard,
                Message::Request(Box::new(Request {
                    gathering,
                    participant,
                    now: 0,
                })),
            )
        }));
        response
    }

    /// Ends the participants' part in a job that will not be prepared.
    pub fn release(&self, participants: Vec<Participant>) {
        for Participant { shard, locks, .. } in participants {
            (locks.into_iter()).for_each(|id| self[shard].inbox.push(Message::Release(id, None)));
        }
    }
}
