//! Requests on their way to the shards and back: batches, jobs, and the messages that carry them.

mod batch;
mod changes;
mod commands;
mod cross_shard;
mod inbox;
mod job;
mod long_script;
mod scripts;
mod shards;
mod tally;

pub use batch::{Action, Batch, KeyUse, Standing, Step, Unit};
pub use changes::{Changes, Waiting};
pub use commands::{Command, Commands};
pub use cross_shard::{
    Completion, Executed, Gathered, Gathering, JobKey, KeyIndex, Participant, Prepare, Range,
    Request, Scope, View, participants_by_key,
};
pub use inbox::Message;
pub use job::{Abort, Job, MAX_INLINE_KEYS, Mode, Needs, Plan, Response, Share, StepPlace, Terms};
pub use long_script::{LongScript, LongScripts};
pub use scripts::ScriptCall;
pub use shards::{ShardHandle, Shards};
pub use tally::Tally;
