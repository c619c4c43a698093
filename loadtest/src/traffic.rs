//! The built-in pipelined client: loads data, and drives what redis-benchmark cannot express.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::client::Client;
use crate::figures::{self, Metric, Sample};
use crate::template::{Arguments, Script, Values, array_header};
use crate::workload::{Fill, Traffic};

const MEMBERS_PER_COMMAND: u64 = 100;
/// Small, so that a wait behind one batch is not mistaken for a stall.
const BATCH_BYTES: usize = 16 * 1024;

/// Sends a fill, and checks from the replies that every member was added or removed.
pub fn fill(port: u16, fill: Fill) -> Result<()> {
    let (command, item) = (
        Arguments::parse(fill.command)?,
        Arguments::parse(fill.item)?,
    );
    let mut seed = DefaultHasher::new();
    (fill.command, fill.item).hash(&mut seed);
    let mut values = Values::new(seed.finish(), fill.items());
    let mut client = Client::connect(port)?;
    let (mut batch, mut batched, mut in_flight, mut changed) = (Vec::new(), 0, 0, 0);

    for key in 0..fill.keys {
        for first in (0..fill.members.max(1)).step_by(MEMBERS_PER_COMMAND as usize) {
            let members = MEMBERS_PER_COMMAND.min(fill.members - first);
            batch.extend(array_header(command.count + members * item.count).bytes());
            values.subject = key;
            command.write(&mut values, &mut batch);
            for member in first..first + members {
                values.subject = member;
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

    // A fill without members is a command that changes one thing each time.
    let expected = fill.items().max(fill.keys);
    ensure!(
        changed == expected as i64,
        "{} changed {changed} of {expected}",
        fill.command
    );
    Ok(())
}

/// Keeps one pipeline in flight on each connection, and visits them in turn, which holds
/// the scripts in proportion. Returns the number of requests, with their rate and latency.
pub fn drive(port: u16, traffic: Traffic, round: u64) -> Result<(u64, Sample)> {
    let scripts: Vec<_> = traffic
        .scripts
        .iter()
        .map(|text| Script::parse(text))
        .collect::<Result<_>>()?;
    let mut values = Values::new(round, traffic.range);
    // Above whatever the fill and earlier rounds have used.
    values.sequence = traffic.range * 10 + round * traffic.requests;
    let mut ready = VecDeque::new();
    for script in scripts.iter().cycle().take(traffic.connections) {
        ready.push_back((Client::connect(port)?, script));
    }

    let (mut waiting, mut latencies, mut batch) = (VecDeque::new(), Vec::new(), Vec::new());
    let (started, mut sent) = (Instant::now(), 0);
    loop {
        while sent < traffic.requests
            && let Some((mut client, script)) = ready.pop_front()
        {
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

    let mut sample = Sample::from([(Metric::Rate, sent as f64 / started.elapsed().as_secs_f64())]);
    sample.extend(figures::percentiles(latencies));
    Ok((sent, sample))
}
