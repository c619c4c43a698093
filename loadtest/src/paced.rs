//! Open-loop traffic: requests fall due at random times, whatever the server is doing.
//!
//! A request takes a free connection, or waits for one. Its latency counts from when it fell
//! due, so a stall is charged for every request that it delays.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::prctl::set_timerslack;

use crate::client::{Address, Client, PATIENCE};
use crate::figures::{self, Metric, Sample};
use crate::options::Scale;
use crate::template::Values;
use crate::traffic::{parse_scripts, thread_cpu};
use crate::workload::{Phase, Traffic};

/// When each round trip falls due, at `peak` of them a second: a Poisson process in each phase.
pub fn schedule(phases: &[Phase], peak: f64, scale: Scale, seed: u64) -> Vec<Duration> {
    let (mut rng, mut times, mut start) = (Rng::with_seed(seed), Vec::new(), Duration::ZERO);
    for phase in phases {
        let (rate, end) = (peak * phase.share, start + scale.wait(phase.length));
        let mut due = start;
        while due < end {
            times.push(due);
            due += Duration::from_secs_f64(-(1.0 - rng.f64()).ln() / rate);
        }
        start = end;
    }
    times
}

/// Sends one of the scripts, at random, at each time. Returns the number of requests, with
/// their latency and what they cost this client.
pub fn drive(
    address: Address,
    traffic: Traffic,
    schedule: &[Duration],
    round: u64,
) -> Result<(u64, Sample)> {
    let (scripts, mut values) = (parse_scripts(traffic)?, Values::new(round, traffic.range));
    let mut free = VecDeque::new();
    for _ in 0..traffic.connections {
        let mut client = Client::connect(address)?;
        // So that accepting the connection is not timed.
        client.call("PING")?;
        free.push_back(client);
    }
    // By default a sleep may last 50 µs too long, which is more than a request takes.
    set_timerslack(1)?;

    let (mut waiting, mut batch, mut sent) = (Vec::new(), Vec::new(), 0);
    let mut latencies = Vec::with_capacity(schedule.len());
    let mut times = schedule.iter().copied().peekable();
    let (started, cpu_before) = (Instant::now(), thread_cpu()?);
    while latencies.len() < schedule.len() {
        let now = started.elapsed();
        while let Some(&due) = times.peek().filter(|due| **due <= now)
            && let Some(mut client) = free.pop_front()
        {
            times.next();
            batch.clear();
            let script = &scripts[values.below(scripts.len() as u64) as usize];
            let commands = script.write(traffic.pipeline, &mut values, &mut batch);
            client.send(&batch)?;
            sent += commands as u64;
            waiting.push((client, commands, due));
        }
        let next = times.peek().filter(|_| !free.is_empty());
        let pause = next.map(|due| due.saturating_sub(started.elapsed()));
        let clients = waiting.iter().map(|(client, ..)| client);
        for index in answered(clients, pause)?.into_iter().rev() {
            let (mut client, commands, due) = waiting.swap_remove(index);
            client.receive(commands)?;
            latencies.push(started.elapsed() - due);
            free.push_back(client);
        }
    }

    let (took, busy) = (started.elapsed(), thread_cpu()? - cpu_before);
    // Zero restores the default.
    set_timerslack(0)?;
    let mut sample = figures::percentiles(latencies);
    sample.insert(Metric::ClientCpu, 100.0 * busy.div_duration_f64(took));
    Ok((sent, sample))
}

/// The indices of the clients that have a reply, once one has or `pause` is over.
fn answered<'a>(
    clients: impl Iterator<Item = &'a Client>,
    pause: Option<Duration>,
) -> Result<Vec<usize>> {
    let mut sockets: Vec<_> = clients
        .map(|client| PollFd::new(client.as_fd(), PollFlags::POLLIN))
        .collect();
    let count = ppoll(&mut sockets, Some(pause.unwrap_or(PATIENCE).into()), None)?;
    ensure!(count > 0 || pause.is_some(), "no reply from the server");
    let has_reply = |index: &usize| sockets[*index].any() != Some(false);
    Ok((0..sockets.len()).filter(has_reply).collect())
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{Ipv4Addr, TcpListener};
    use std::thread;

    use super::*;
    use crate::workload::Mix;

    #[test]
    fn each_phase_offers_its_share_of_the_peak() {
        let phases = [Phase::new(0.1, 1000), Phase::new(1.0, 100)];
        let times = schedule(&phases, 100_000.0, Scale(1.0), 0);
        let calm = times.partition_point(|due| due.as_secs() < 1);
        assert!(times.is_sorted());
        for count in [calm, times.len() - calm] {
            assert!((9_500..10_500).contains(&count), "{count}");
        }
    }

    #[test]
    fn a_stall_is_charged_for_every_request_that_falls_due_in_it() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = Address::loopback(listener.local_addr().unwrap().port());
        let server = thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            for request in 0..=100 {
                stream
                    .read_exact(&mut [0; b"*1\r\n$4\r\nPING\r\n".len()])
                    .unwrap();
                if request == 1 {
                    thread::sleep(Duration::from_millis(100));
                }
                stream.write_all(b"+PONG\r\n").unwrap();
            }
        });
        let traffic = Traffic {
            scripts: &["PING"],
            mix: Mix::AtRandom,
            range: 1,
            requests: 100,
            limit: None,
            connections: 1,
            threads: 1,
            pipeline: 1,
            flush: false,
        };
        let times: Vec<_> = (0..100).map(Duration::from_millis).collect();
        let (sent, sample) = drive(address, traffic, &times, 0).unwrap();
        server.join().unwrap();
        assert_eq!(sent, 100);
        assert!(sample[&Metric::P50] >= 49.0, "{sample:?}");
    }
}
