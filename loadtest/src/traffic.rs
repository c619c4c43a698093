//! The built-in pipelined client: loads data, and drives what redis-benchmark cannot express.

use std::collections::{HashSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use nix::time::ClockId;

use crate::client::{Address, Client};
use crate::figures::{self, Metric, Sample};
use crate::template::{Arguments, Script, Values, array_header};
use crate::workload::{Fill, Mix, Traffic};

/// Small, so that a wait behind one batch is not mistaken for a stall.
const BATCH_BYTES: usize = 16 * 1024;

/// Sends a fill, and checks from the replies that every member was added or removed.
pub fn fill(address: Address, fill: Fill) -> Result<()> {
    let (command, item) = (
        Arguments::parse(fill.command)?,
        Arguments::parse(fill.item)?,
    );
    let mut seed = DefaultHasher::new();
    (fill.command, fill.item).hash(&mut seed);
    let mut values = Values::new(seed.finish(), fill.items());
    let mut client = Client::connect(address)?;
    let (mut batch, mut batched, mut in_flight, mut changed) = (Vec::new(), 0, 0, 0);

    for key in 0..fill.keys {
        let mut drawn = HashSet::new();
        let size = fill.members_of(key);
        for first in (0..size.max(1)).step_by(fill.per_command as usize) {
            let members = fill.per_command.min(size - first);
            batch.extend(array_header(command.count + members * item.count).bytes());
            values.subject = key;
            command.write(&mut values, &mut batch);
            for member in first..first + members {
                values.subject = match fill.pool {
                    Some(pool) => draw_new(&mut values, pool, &mut drawn),
                    None => member,
                };
                item.write(&mut values, &mut batch);
                values.sequence += 1;
            }
            batched += 1;
            if batch.len() >= BATCH_BYTES {
                client.send(&batch)?;
                changed += client.receive(in_flight)?;
                in_flight = std::mem::take(&mut batched);
                batch.clear();
            }
        }
    }
    client.send(&batch)?;
    changed += client.receive(in_flight + batched)?;

    let expected = fill.sum_of_replies().unwrap_or(changed as u64);
    ensure!(
        changed == expected as i64,
        "{} changed {changed} of {expected}",
        fill.command
    );
    Ok(())
}

fn draw_new(values: &mut Values, pool: u64, drawn: &mut HashSet<u64>) -> u64 {
    loop {
        let subject = values.below(pool);
        if drawn.insert(subject) {
            return subject;
        }
    }
}

pub fn parse_scripts(traffic: Traffic) -> Result<Vec<Script>> {
    traffic
        .scripts
        .iter()
        .map(|text| Script::parse(text))
        .collect()
}

/// Returns the number of requests, with their rate and latency and what they cost the
/// busiest of this client's threads.
pub fn drive(address: Address, traffic: Traffic, round: u64) -> Result<(u64, Sample)> {
    let scripts = parse_scripts(traffic)?;
    let threads = traffic.threads as u64;
    let mut hands: Vec<_> = (0..threads).map(|_| VecDeque::new()).collect();
    for (index, script) in scripts.iter().cycle().take(traffic.connections).enumerate() {
        let hand = &mut hands[index * traffic.threads / traffic.connections];
        hand.push_back((Client::connect(address)?, script));
    }
    let share = Traffic {
        requests: traffic.requests.div_ceil(threads),
        ..traffic
    };
    // Above whatever the fill and earlier rounds have used.
    let shortest = scripts.iter().map(Script::commands).min().unwrap_or(1);
    let runs = threads * ((share.requests + traffic.pipeline as u64) / shortest as u64);
    let first = traffic.range * 10 + round * runs;

    let started = Instant::now();
    let tallies: Vec<Tally> = thread::scope(|scope| {
        let spawn = |(index, hand)| {
            let mut values = Values::new(round * threads + index, traffic.range);
            (values.sequence, values.stride) = (first + index, threads);
            let scripts = &scripts;
            scope.spawn(move || exchange(hand, scripts, share, values))
        };
        let running: Vec<_> = (0..).zip(hands).map(spawn).collect();
        running
            .into_iter()
            .map(|thread| thread.join().map_err(|_| anyhow!("a client panicked"))?)
            .collect::<Result<_>>()
    })?;

    let ended = tallies.iter().map(|tally| tally.ended).max();
    let took = ended.unwrap_or(started) - started;
    let busy = tallies
        .iter()
        .map(|tally| tally.cpu)
        .max()
        .unwrap_or_default();
    let sent: u64 = tallies.iter().map(|tally| tally.sent).sum();
    let received: u64 = tallies.iter().map(|tally| tally.received_bytes).sum();
    let mut sample = Sample::from([
        (Metric::Rate, sent as f64 / took.as_secs_f64()),
        (Metric::ReplyBytes, received as f64 / sent as f64),
        (Metric::ClientCpu, 100.0 * busy.div_duration_f64(took)),
    ]);
    let latencies = tallies.into_iter().flat_map(|tally| tally.latencies);
    sample.extend(figures::percentiles(latencies.collect()));
    Ok((sent, sample))
}

/// What one thread did.
struct Tally {
    sent: u64,
    received_bytes: u64,
    latencies: Vec<Duration>,
    cpu: Duration,
    ended: Instant,
}

/// Keeps one pipeline in flight on each connection, and visits them in turn, which holds
/// the scripts in proportion.
fn exchange<'a>(
    mut ready: VecDeque<(Client, &'a Script)>,
    scripts: &'a [Script],
    traffic: Traffic,
    mut values: Values,
) -> Result<Tally> {
    let (mut waiting, mut latencies, mut batch) = (VecDeque::new(), Vec::new(), Vec::new());
    let (started, mut sent) = (Instant::now(), 0);
    let cpu_before = thread_cpu()?;
    let has_time = || traffic.limit.is_none_or(|limit| started.elapsed() < limit);
    loop {
        while sent < traffic.requests
            && (sent == 0 || has_time())
            && let Some((mut client, script)) = ready.pop_front()
        {
            let script = match traffic.mix {
                Mix::ByConnection => script,
                Mix::AtRandom => &scripts[values.below(scripts.len() as u64) as usize],
            };
            batch.clear();
            let commands = script.write(traffic.pipeline, &mut values, &mut batch);
            let since = Instant::now();
            client.send(&batch)?;
            sent += commands as u64;
            waiting.push_back((client, script, commands, since));
        }
        let Some((mut client, script, commands, since)) = waiting.pop_front() else {
            break;
        };
        client.receive(commands)?;
        latencies.push(since.elapsed());
        ready.push_back((client, script));
    }

    Ok(Tally {
        sent,
        received_bytes: ready
            .iter()
            .map(|(client, _)| client.received_bytes())
            .sum(),
        latencies,
        cpu: thread_cpu()? - cpu_before,
        ended: Instant::now(),
    })
}

pub fn thread_cpu() -> Result<Duration> {
    Ok(ClockId::CLOCK_THREAD_CPUTIME_ID.now()?.into())
}
