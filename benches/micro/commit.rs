//! What all writes do one at a time: joining a group, and writing it to the log.

use std::thread;
use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput};
use zshard::config::Config;
use zshard::engine::{Commit, Sequencer, ShardSet};
use zshard::storage::{Directory, recover};

/// As much as a ZADD of a 14-byte member to a key of 19 bytes logs.
const EFFECT_BYTES: usize = 46;
const JOBS_PER_GROUP: usize = 32;

#[derive(Clone, Copy)]
enum Stage {
    /// A vote also takes the job's own lock, so this is an upper bound for the shared one.
    Join,
    Write,
}

fn time_groups(stage: Stage, effects: &[u8], groups: u64) -> Duration {
    let (directory, config) = (tempfile::tempdir().unwrap(), Config::default());
    let directory = Directory::unlocked(directory.path(), &config.dbfilename);
    let log = recover(&directory, &config).unwrap().log.unwrap();
    let sequencer = Sequencer::default();
    let group = |_| {
        let jobs = [(); JOBS_PER_GROUP].map(|()| Commit::new(ShardSet::of(0)));
        let started = Instant::now();
        for job in &jobs {
            _ = sequencer.vote(job, effects, &[]);
        }
        let joined = Instant::now();
        sequencer.write_group(usize::MAX, |group| match stage {
            Stage::Join => Ok(()),
            Stage::Write => log.append(group, false),
        });
        match stage {
            Stage::Join => joined - started,
            Stage::Write => joined.elapsed(),
        }
    };
    (0..groups).map(group).sum()
}

/// A thread on each core votes for its share of the groups' jobs, and writes to no log.
fn time_contended_groups(effects: &[u8], groups: u64) -> Duration {
    let threads = thread::available_parallelism().unwrap().get();
    let (sequencer, started) = (&Sequencer::default(), Instant::now());
    thread::scope(|scope| {
        for shard in 0..threads {
            scope.spawn(move || {
                for _ in (shard as u64..groups).step_by(threads) {
                    for _ in 0..JOBS_PER_GROUP {
                        _ = sequencer.vote(&Commit::new(ShardSet::of(0)), effects, &[]);
                    }
                    sequencer.write_group(usize::MAX, |_| Ok(()));
                }
            });
        }
    });
    started.elapsed()
}

pub fn serial_part(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("serial");
    for writes_per_job in [1, 16] {
        let effects = vec![0; EFFECT_BYTES * writes_per_job];
        let writes = writes_per_job * JOBS_PER_GROUP;
        group.throughput(Throughput::Elements(writes as u64));
        for (name, stage) in [("join", Stage::Join), ("write", Stage::Write)] {
            group.bench_function(format!("{name}_{writes_per_job}_writes_a_job"), |bencher| {
                bencher.iter_custom(|groups| time_groups(stage, &effects, groups));
            });
        }
        group.bench_function(
            format!("contend_{writes_per_job}_writes_a_job"),
            |bencher| {
                bencher.iter_custom(|groups| time_contended_groups(&effects, groups));
            },
        );
    }
}
