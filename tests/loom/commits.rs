//! Shards vote for jobs, and take turns to write the log, which may refuse a group.

use std::sync::{Arc, Mutex};

use loom::thread;

use crate::check_outcomes_with;
use crate::engine::commit::{Commit, Outcome, Sequencer, ShardSet};

const PREEMPTIONS: Option<usize> = Some(3);

#[derive(Default)]
struct World {
    sequencer: Sequencer,
    /// Loom does not see these locks. Each effect is a letter.
    records: Mutex<Vec<String>>,
    refusals_left: Mutex<usize>,
    news: Mutex<ShardSet>,
}

impl World {
    fn refusing(refusals: usize) -> Arc<Self> {
        Arc::new(Self {
            refusals_left: refusals.into(),
            ..Self::default()
        })
    }

    fn tell(&self, news: ShardSet) {
        self.news.lock().unwrap().add_all(news);
    }

    fn write(&self) {
        self.tell(self.sequencer.write_group(usize::MAX, |effects| {
            let mut refusals = self.refusals_left.lock().unwrap();
            if let Some(left) = refusals.checked_sub(1) {
                *refusals = left;
                return Err("full".into());
            }
            self.records
                .lock()
                .unwrap()
                .push(String::from_utf8(effects.to_vec()).unwrap());
            Ok(())
        }));
    }

    /// What a shard does with one job.
    fn turn(&self, commit: &Arc<Commit>, effects: &str, dependencies: &[Arc<Commit>]) {
        self.tell(
            self.sequencer
                .vote(commit, effects.as_bytes(), dependencies),
        );
        if self.sequencer.has_unwritten() {
            self.write();
        }
    }

    /// Lets shards that have been told of a group write it. Returns the log, and which jobs are kept.
    fn end<const N: usize>(&self, commits: [(&Arc<Commit>, ShardSet); N]) -> (String, [bool; N]) {
        let is_told = |listeners: ShardSet| {
            let news = *self.news.lock().unwrap();
            listeners
                .iter()
                .map(move |shard| news.iter().any(|told| told == shard))
        };
        let mut pending = commits
            .iter()
            .filter(|(commit, _)| commit.outcome() == Outcome::Pending);
        if pending.any(|&(_, listeners)| is_told(listeners).any(|is_told| is_told)) {
            self.write();
        }
        let kept = commits.map(|(commit, listeners)| {
            assert!(
                is_told(listeners).all(|is_told| is_told),
                "a shard was not told"
            );
            assert_ne!(commit.outcome(), Outcome::Pending);
            commit.outcome() == Outcome::Committed
        });
        (self.records.lock().unwrap().join("|"), kept)
    }
}

fn on(shards: &[usize]) -> (Arc<Commit>, ShardSet) {
    let listeners: ShardSet = shards.iter().copied().collect();
    (Commit::new(listeners), listeners)
}

/// A pipeline has the participants `a` and `b`, or is cut short at `b`. On the shard of `a`, another job
/// builds on it.
fn pipeline_and_follower(
    refusals: usize,
    is_cut: bool,
    follower_effects: &'static str,
) -> (String, [bool; 2]) {
    let (world, (pipeline, both), (follower, own)) =
        (World::refusing(refusals), on(&[0, 1]), on(&[2]));
    let (other_world, other_part) = (world.clone(), pipeline.clone());
    let other = thread::spawn(move || {
        if is_cut {
            other_world.tell(other_world.sequencer.abort(&other_part, None));
        } else {
            other_world.turn(&other_part, "b", &[]);
        }
    });
    world.turn(&pipeline, "a", &[]);
    world.turn(&follower, follower_effects, std::slice::from_ref(&pipeline));
    other.join().unwrap();
    world.end([(&pipeline, both), (&follower, own)])
}

#[test]
fn participants_are_logged_in_one_record_and_before_the_job_that_builds_on_them() {
    let expected = ["ab|c", "ba|c", "abc"].map(|log| (log.to_string(), [true; 2]));
    check_outcomes_with(PREEMPTIONS, expected, || {
        pipeline_and_follower(0, false, "c")
    });
}

#[test]
fn job_that_builds_on_a_refused_one_is_never_logged() {
    check_outcomes_with(PREEMPTIONS, [(String::new(), [false; 2])], || {
        pipeline_and_follower(1, false, "c")
    });
}

#[test]
fn job_that_builds_on_a_participant_is_aborted_when_another_gives_up() {
    check_outcomes_with(PREEMPTIONS, [(String::new(), [false; 2])], || {
        pipeline_and_follower(0, true, "c")
    });
}

#[test]
fn read_shares_the_outcome_of_the_write_that_it_saw() {
    let kept = ["ab", "ba"].map(|log| (log.to_string(), [true; 2]));
    check_outcomes_with(PREEMPTIONS, kept, || pipeline_and_follower(0, false, ""));
    check_outcomes_with(PREEMPTIONS, [(String::new(), [false; 2])], || {
        pipeline_and_follower(1, false, "")
    });
}

fn two_jobs(refusals: usize) -> (String, [bool; 2]) {
    let (world, (first, own), (second, others)) = (World::refusing(refusals), on(&[0]), on(&[1]));
    let (other_world, other_job) = (world.clone(), second.clone());
    let other = thread::spawn(move || other_world.turn(&other_job, "b", &[]));
    world.turn(&first, "a", &[]);
    other.join().unwrap();
    world.end([(&first, own), (&second, others)])
}

#[test]
fn job_that_finds_the_log_taken_is_written_next() {
    let expected = ["ab", "ba", "a|b", "b|a"].map(|log| (log.to_string(), [true; 2]));
    check_outcomes_with(PREEMPTIONS, expected, || two_jobs(0));
}

#[test]
fn exactly_the_jobs_that_commit_are_in_the_log() {
    let expected = [
        ("", [false, false]),
        ("a", [true, false]),
        ("b", [false, true]),
    ];
    check_outcomes_with(
        PREEMPTIONS,
        expected.map(|(log, kept)| (log.to_string(), kept)),
        || two_jobs(1),
    );
}

#[test]
fn coordinated_job_is_logged_once_whichever_participant_votes_last() {
    check_outcomes_with(PREEMPTIONS, [("w".to_string(), [true])], || {
        let (world, job, both) = (World::refusing(0), Commit::coordinated(), on(&[0, 1]).1);
        job.enlist(2, both);
        world.tell(world.sequencer.vote(&job, b"w", &[]));
        let (other_world, other_job) = (world.clone(), job.clone());
        let other = thread::spawn(move || other_world.turn(&other_job, "", &[]));
        world.turn(&job, "", &[]);
        other.join().unwrap();
        world.end([(&job, both)])
    });
}

#[test]
fn log_thread_is_woken_for_a_job_that_came_while_a_shard_was_writing() {
    let expected = ["aw|z", "a|w|z"].map(String::from);
    check_outcomes_with(PREEMPTIONS, expected, || {
        let world = World::refusing(0);
        world.sequencer.vote(&on(&[0]).0, b"a", &[]);
        let (log, shard) = (world.clone(), world.clone());
        let log_thread = thread::spawn(move || {
            while !log.records.lock().unwrap().concat().contains('z') {
                log.sequencer.await_group();
                log.write();
            }
        });
        let shard = thread::spawn(move || shard.write());
        let commit_on_worker = |effects: &[u8]| {
            let job = Commit::coordinated();
            world.sequencer.vote(&job, effects, &[]);
            world.sequencer.leave_to_writer();
            assert_eq!(world.sequencer.await_outcome(&job), Outcome::Committed);
        };
        commit_on_worker(b"w");
        shard.join().unwrap();
        // This only ends the log's thread, whoever has written the rest.
        commit_on_worker(b"z");
        log_thread.join().unwrap();
        world.records.lock().unwrap().join("|")
    });
}
