//! What a job has done, and nobody may learn of until its outcome is known.

use std::sync::Arc;

use super::tally::Tally;
use crate::engine::commit::Dependencies;
use crate::engine::registry::{Answer, AnswerTo, Waiter};
use crate::keyspace::{Journal, OwnedKey};

#[derive(Default)]
pub struct Changes {
    pub journal: Journal,
    pub tally: Tally,
    /// The undecided commits that it must come after, besides those that its keys show.
    pub dependencies: Dependencies,
    pub waiting: Waiting,
    /// The client whose job it is, or 0.
    pub client_id: u64,
}

/// A job's dealings with blocked clients.
#[derive(Default)]
pub struct Waiting {
    pub served: Vec<(Arc<Waiter>, AnswerTo, Answer)>,
    /// Awaited keys whose waiters have been looked at.
    pub visited: Vec<OwnedKey>,
    /// The shard and hash of each intent that lasts until the job ends.
    pub intents: Vec<(usize, u64)>,
}
