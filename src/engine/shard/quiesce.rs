//! A shard's side of a quiescent point: it starts nothing new until all that has voted is settled.
//!
//! Jobs that only hold or await locks have left no trace in the tables or the log, so nobody waits
//! for them. They commit after the point.

use std::sync::mpsc;

use super::Shard;
use crate::engine::mvcc::IntentGuard;
use crate::keyspace::Partition;

#[derive(Default)]
enum State {
    #[default]
    Running,
    Draining(mpsc::Sender<(usize, Partition)>),
    Quiet,
}

#[derive(Default)]
pub(super) struct Quiescence {
    state: State,
    /// Points that have been received, and not yet resumed from.
    pub queued: usize,
}

impl Quiescence {
    #[inline]
    pub fn is_stopped(&self) -> bool {
        !matches!(self.state, State::Running)
    }
}

impl Shard {
    pub(super) fn quiesce(&mut self, reached: mpsc::Sender<(usize, Partition)>) {
        self.quiescence.state = State::Draining(reached);
        self.review_all_waits();
    }

    #[inline]
    pub(super) fn report_quiescence(&mut self) {
        if let State::Draining(reached) = &self.quiescence.state
            && self.write_sets.pending().is_empty()
            && self.decided_ranges.is_empty()
        {
            let _ = reached.send((self.id, self.versions.copy_tables()));
            self.quiescence.state = State::Quiet;
        }
    }

    pub(super) fn resume(&mut self, replacement: Option<(Partition, IntentGuard)>) {
        assert!(matches!(self.quiescence.state, State::Quiet));
        if let Some((tables, _intent)) = replacement {
            self.versions.replace_tables(tables);
            self.note_published();
        }
        self.quiescence.state = State::Running;
        self.quiescence.queued -= 1;
    }
}
