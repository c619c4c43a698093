//! Histories recorded from concurrent sockets must have one order that the model accepts.

use std::sync::Barrier;
use std::sync::atomic::{AtomicI64, Ordering};

use fastrand::Rng;
use porcupine_rs::{CheckResult, Operation, check_operations_timeout};
use rustix::process::Resource;

use crate::support::model::Model;
use crate::support::workload::{OTHER_TYPES, READS, Step, WRITES, Workload};
use crate::support::{PATIENCE, Reply, Server, Setup, in_parallel};

const CLIENTS: usize = 4;
const STEPS_EACH: usize = 50;
const HISTORIES: u64 = 25;

#[derive(Clone, Debug)]
struct Observed {
    client: usize,
    /// The step's place among its client's steps.
    position: usize,
    step: Step,
    replies: Vec<Reply>,
}

#[derive(Clone, Debug)]
struct OneRedis;

impl porcupine_rs::Model for OneRedis {
    /// Pipelined steps overlap in time, so the state counts each client's to keep them in order.
    type State = (Model, [usize; CLIENTS]);
    type Op = Observed;
    type Metadata = ();

    fn init() -> Self::State {
        Self::State::default()
    }

    fn step(state: &Self::State, op: &Observed) -> (bool, Self::State) {
        if state.1[op.client] != op.position {
            return (false, Self::init());
        }
        let (mut model, mut positions) = state.clone();
        positions[op.client] += 1;
        let accepted = model.accepts(op.step.commands(), &op.replies);
        (accepted, (model, positions))
    }
}

type History = Vec<Operation<OneRedis>>;

fn note(history: &mut History, client: usize, times: [i64; 2], step: Step, replies: Vec<Reply>) {
    assert_eq!(step.commands().len(), replies.len());
    let position = history.iter().filter(|o| o.op.client == client).count();
    history.push(Operation {
        client_id: Some(client as u32),
        call_time: times[0],
        return_time: times[1],
        op: Observed {
            client,
            position,
            step,
            replies,
        },
        metadata: None,
    });
}

#[derive(Clone, Copy, Default)]
struct Conditions {
    has_scripts: bool,
    /// Refused steps are left out of the history, so any trace of one makes it illegal.
    disk_fills: bool,
}

fn record(
    server: &Server,
    seed: u64,
    templates: &[&'static str],
    conditions: Conditions,
) -> History {
    let Conditions {
        has_scripts,
        disk_fills,
    } = conditions;
    let (clock, start) = (AtomicI64::new(0), Barrier::new(CLIENTS));
    let tick = || clock.fetch_add(1, Ordering::SeqCst);
    let histories = in_parallel(CLIENTS, |id| {
        let mut client = server.client();
        let mut workload = Workload {
            rng: Rng::with_seed(seed * 100 + id as u64),
            // New names for each history: an empty start, and another spread over the shards.
            prefix: format!("h{seed}:"),
            members: 4,
            templates: templates.to_vec(),
            has_scripts,
        };
        let mut history = History::new();
        start.wait();
        while history.len() < STEPS_EACH {
            let sent = tick();
            let steps = workload.send_pipeline(&mut client, 1 + id * 2);
            if disk_fills {
                server.limit(Resource::Fsize, (workload.rng.u8(..3) == 0).then_some(1));
            }
            for step in steps {
                let replies = step.read_replies(&mut client).expect("replies");
                if !disk_fills || !replies.iter().all(|r| r.matches("-MISCONF ...")) {
                    note(&mut history, id, [sent, tick()], step, replies);
                }
            }
        }
        history
    });
    histories.concat()
}

fn verdict(history: &History) -> CheckResult {
    check_operations_timeout(history, PATIENCE)
}

fn check_histories(setup: &Setup, templates: &[&'static str]) {
    check_histories_on(&setup.start(), templates, Conditions::default());
}

fn check_histories_with_scripts(setup: &Setup, templates: &[&'static str]) {
    let conditions = Conditions {
        has_scripts: true,
        ..Conditions::default()
    };
    check_histories_on(&setup.start(), templates, conditions);
}

fn check_histories_on(server: &Server, templates: &[&'static str], conditions: Conditions) {
    for seed in 0..HISTORIES {
        let mut history = record(server, seed, templates, conditions);
        let verdict = verdict(&history);
        if verdict != CheckResult::Ok {
            history.sort_by_key(|operation| operation.call_time);
            for operation in history {
                let (from, to, op) = (operation.call_time, operation.return_time, operation.op);
                let (commands, replies) = (op.step.commands(), Reply::Array(op.replies));
                eprintln!("{from}..{to} client {}: {commands:?} {replies}", op.client);
            }
            panic!("seed {seed}: {verdict:?}");
        }
    }
}

fn everything() -> Vec<&'static str> {
    [READS, READS, WRITES, &["BZPOPMIN <z> <z> 0.002"]].concat()
}

/// Queues that are usually empty, so that pops do block and race with pushes and timeouts.
const QUEUES: &[&str] = &[
    "BZPOPMIN <z> <z> <z> 0.003",
    "BZPOPMIN <two z> 0.001",
    "BZPOPMIN <z> 0.002",
    "ZADD <z> <score> <m>",
    "ZADD <z> <score> <m>",
    "ZUNIONSTORE <z> 2 <z> <z>",
    "RENAME <two z>",
    "ZCARD <z>",
    "EXISTS <z> <z> <z>",
];

#[test]
fn mixed_histories_are_linearizable() {
    check_histories(&Setup::new(), &everything());
}

#[test]
fn mixed_histories_are_linearizable_with_the_log_on() {
    check_histories(&Setup::new().shards(3).logged(), &everything());
    check_histories(&Setup::new().logged().parking(), &everything());
}

#[test]
fn mixed_histories_are_linearizable_when_every_write_is_synced() {
    let setup = Setup::new().logged().flag("appendfsync", "always");
    check_histories(&setup.shards(2), &everything());
}

#[test]
fn mixed_histories_are_linearizable_on_a_disk_that_fills() {
    let server = Setup::new().shards(3).logged().start();
    check_histories_on(
        &server,
        &everything(),
        Conditions {
            disk_fills: true,
            ..Conditions::default()
        },
    );
    assert!(server.metric("log_failures_total") > 0.0);
}

#[test]
fn blocking_histories_are_linearizable() {
    check_histories(&Setup::new(), QUEUES);
}

#[test]
fn blocking_histories_are_linearizable_with_the_log_on() {
    check_histories(&Setup::new().shards(3).logged(), QUEUES);
}

/// The same for lists and streams.
const OTHER_QUEUES: &[&str] = &[
    "<BLPOP|BRPOP> <l> <l> <l> 0.003",
    "BLPOP <l> 0.002",
    "BLMOVE <l> <l> RIGHT LEFT 0.003",
    "BLMOVE <two l> LEFT RIGHT 0.002",
    "<LPUSH|RPUSH> <l> <m>",
    "<LLEN|LPOP> <l>",
    "XADD <x> MAXLEN 2 1-* f <m>",
    "XREAD BLOCK 2 STREAMS <two x> 1-<0|2|5|8> 1-<1|3|6|9>",
];

#[test]
fn histories_of_hashes_lists_and_streams_are_linearizable() {
    check_histories(&Setup::new().logged(), OTHER_TYPES);
}

#[test]
fn blocking_histories_of_lists_and_streams_are_linearizable() {
    check_histories(&Setup::new(), OTHER_QUEUES);
    check_histories(&Setup::new().shards(3).logged(), OTHER_QUEUES);
}

#[test]
fn histories_with_scripts_that_declare_only_some_keys_are_linearizable() {
    let synced = Setup::new().logged().flag("appendfsync", "always");
    for setup in [
        Setup::new().shards(1),
        Setup::new().logged(),
        synced.shards(2),
    ] {
        check_histories_with_scripts(&setup, &everything());
    }
}

#[test]
fn blocking_histories_with_scripts_are_linearizable() {
    check_histories_with_scripts(&Setup::new().logged(), QUEUES);
    check_histories_with_scripts(&Setup::new().shards(3), OTHER_QUEUES);
}

/// A row is a client, its call and return times, and its commands with their integer replies.
fn verdict_on(rows: &[(usize, [i64; 2], &str, &[i64])]) -> CheckResult {
    let mut history = History::new();
    for &(client, times, commands, replies) in rows {
        let step = Step::Transaction(commands.split(';').map(String::from).collect());
        let replies = replies.iter().copied().map(Reply::Int).collect();
        note(&mut history, client, times, step, replies);
    }
    verdict(&history)
}

#[test]
fn checker_rejects_a_stale_read() {
    let with_read_at =
        |times| verdict_on(&[(0, [1, 3], "SADD a x", &[1]), (1, times, "SCARD a", &[0])]);
    assert_eq!(with_read_at([2, 5]), CheckResult::Ok);
    assert_eq!(with_read_at([4, 5]), CheckResult::Illegal);
}

#[test]
fn checker_rejects_half_a_transaction() {
    let with_second_read = |reply| {
        verdict_on(&[
            (0, [1, 9], "SADD a x; SADD b x", &[1, 1]),
            (1, [2, 3], "SCARD a", &[1]),
            (1, [4, 5], "SCARD b", &[reply]),
        ])
    };
    assert_eq!(with_second_read(1), CheckResult::Ok);
    assert_eq!(with_second_read(0), CheckResult::Illegal);
}

#[test]
fn checker_rejects_a_pipeline_that_took_effect_out_of_order() {
    let with_second_write_from = |client| {
        verdict_on(&[
            (0, [1, 8], "SADD a x", &[1]),
            (client, [1, 9], "SADD b x", &[1]),
            (1, [2, 3], "SCARD b", &[1]),
            (1, [4, 5], "SCARD a", &[0]),
        ])
    };
    assert_eq!(with_second_write_from(2), CheckResult::Ok);
    assert_eq!(with_second_write_from(0), CheckResult::Illegal);
}

#[test]
fn checker_rejects_a_recorded_history_with_one_reply_changed() {
    let mut history = record(
        &Server::start(),
        0,
        &["INCR <c>", "GET <c>"],
        Conditions::default(),
    );
    assert_eq!(verdict(&history), CheckResult::Ok);
    let mut replies = history.iter_mut().flat_map(|o| &mut o.op.replies);
    let increment = replies.find(|r| matches!(r, Reply::Int(_))).unwrap();
    *increment = Reply::Int(increment.int() + 1);
    assert_eq!(verdict(&history), CheckResult::Illegal);
}
