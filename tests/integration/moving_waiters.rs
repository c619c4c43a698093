//! Crowds of waiters that need a second key: each job arrives once, for work linear in the pushes.

use std::thread;

use fastrand::Rng;

use crate::support::{Client, Server, Setup, in_parallel};

/// Room for a push, a wait and a move between two shards, several times over.
const MOST_SHARD_JOBS_FOR_A_PUSH: f64 = 20.0;

fn take_job(worker: usize) -> String {
    match worker % 2 {
        0 => format!("BLMOVE queue own{worker} RIGHT LEFT 0"),
        _ => format!("BRPOPLPUSH queue own{worker} 0"),
    }
}

fn waiting_workers(server: &Server, count: usize) -> Vec<Client> {
    let mut workers = Vec::from_iter((0..count).map(|_| server.client()));
    for (id, worker) in workers.iter_mut().enumerate() {
        worker.send(&take_job(id));
    }
    server.client().await_info("blocked_clients", count);
    workers
}

#[track_caller]
fn check_linear(shard_jobs: f64, pushes: usize) {
    let each = shard_jobs / pushes as f64;
    assert!(each <= MOST_SHARD_JOBS_FOR_A_PUSH, "{each} for each push");
}

/// `taken` has the jobs that each worker was told of, oldest first.
#[track_caller]
fn check_each_arrived_once(server: &Server, taken: &[Vec<i64>], count: usize) {
    let mut client = server.client();
    for (id, jobs) in taken.iter().enumerate() {
        let own = client.call(&format!("LRANGE own{id} 0 -1"));
        let own = Vec::from_iter(own.items().iter().rev().map(|job| job.number()));
        assert_eq!(&own, jobs, "worker {id}");
    }
    let mut all = taken.concat();
    all.sort_unstable();
    assert_eq!(all, Vec::from_iter(0..count as i64));
    client.check("LLEN queue", "0");
    server.await_metric("shard_held_keys", 0);
}

#[test]
fn burst_of_pushes_to_a_crowd_of_waiters_takes_linear_work() {
    const WORKERS: usize = 200;
    for setup in [Setup::new(), Setup::new().logged()] {
        let server = setup.start();
        let mut workers = waiting_workers(&server, WORKERS);
        let mut pushers = Vec::from_iter((0..WORKERS).map(|job| (job, server.client())));
        Rng::with_seed(1).shuffle(&mut pushers);
        server.await_metric("connected_clients", 2 * WORKERS as u32);
        let before = server.shard_jobs();
        for (job, pusher) in &mut pushers {
            pusher.send(&format!("LPUSH queue {job}"));
        }
        for (_, pusher) in &mut pushers {
            assert!(pusher.read().int() > 0);
        }
        let taken = Vec::from_iter(workers.iter_mut().map(|it| vec![it.read().number()]));
        let shard_jobs = server.shard_jobs() - before;
        check_each_arrived_once(&server, &taken, WORKERS);
        check_linear(shard_jobs, WORKERS);
    }
}

#[test]
fn steady_pushes_to_a_crowd_of_waiters_take_linear_work() {
    const WORKERS: usize = 100;
    const PRODUCERS: usize = 40;
    const JOBS: usize = 10 * PRODUCERS;
    let server = Server::start();
    let workers = waiting_workers(&server, WORKERS);
    let before = server.shard_jobs();
    // A job from `JOBS` on is the last that its worker takes.
    let work = |id, mut worker: Client| {
        let mut taken = vec![worker.read().number()];
        while taken[taken.len() - 1] < JOBS as i64 {
            taken.push(worker.call(&take_job(id)).number());
        }
        taken
    };
    let taken = thread::scope(|scope| {
        let workers = workers.into_iter().enumerate();
        let workers = Vec::from_iter(workers.map(|(id, it)| scope.spawn(move || work(id, it))));
        in_parallel(PRODUCERS, |id| {
            let mut producer = server.client();
            for job in (id..JOBS).step_by(PRODUCERS) {
                producer.apply([format!("LPUSH queue {job}")]);
            }
        });
        let last_jobs = (JOBS..JOBS + WORKERS).map(|job| format!("LPUSH queue {job}"));
        server.client().apply(last_jobs);
        Vec::from_iter(workers.into_iter().map(|worker| worker.join().unwrap()))
    });
    let shard_jobs = server.shard_jobs() - before;
    check_each_arrived_once(&server, &taken, JOBS + WORKERS);
    check_linear(shard_jobs, JOBS + WORKERS);
}
