//! A paced client that records its latency while something heavy happens.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use crate::client::{Address, Client};
use crate::figures::{self, Sample};
use crate::options::Scale;
use crate::template::{Script, Values};

const INTERVAL: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub struct Bystander {
    pub script: &'static str,
    pub range: u64,
    pub pipeline: usize,
}

impl Bystander {
    /// Writes, which no snapshot can serve, to enough keys to meet every shard.
    pub const WRITER: Self = Self {
        script: "ZADD bystander:{r} {n} m",
        range: 64,
        pipeline: 1,
    };

    pub const fn reader(script: &'static str, range: u64) -> Self {
        Self {
            script,
            range,
            pipeline: 1,
        }
    }

    pub fn scaled(mut self, scale: Scale) -> Self {
        self.range = scale.count(self.range).max(Self::WRITER.range);
        self
    }

    /// Returns this client's latency during `work`.
    pub fn watch(&self, address: Address, work: impl FnOnce() -> Result<()>) -> Result<Sample> {
        let (script, mut client) = (Script::parse(self.script)?, Client::connect(address)?);
        let mut values = Values::new(0, self.range);
        let mut exchange = move || {
            let mut batch = Vec::new();
            let commands = script.write(self.pipeline, &mut values, &mut batch);
            let sent = Instant::now();
            client.send(&batch)?;
            client.receive(commands)?;
            anyhow::Ok(sent.elapsed())
        };
        // Once unrecorded, so that accepting the connection is not timed.
        exchange()?;

        let mut latencies = Vec::new();
        let turn = || {
            let latency = exchange()?;
            latencies.extend(with_missed_turns(latency));
            Ok(INTERVAL.saturating_sub(latency))
        };
        repeat_during(turn, work)?;
        Ok(figures::percentiles(latencies))
    }
}

/// Repeats `turn` on another thread for as long as `work` runs. It returns its next pause.
pub fn repeat_during<T>(
    mut turn: impl FnMut() -> Result<Duration> + Send,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let (working, finished) = mpsc::channel::<()>();
    thread::scope(|scope| {
        let repeater = scope.spawn(move || {
            while finished.recv_timeout(turn()?) != Err(RecvTimeoutError::Disconnected) {}
            anyhow::Ok(())
        });
        let worked = work();
        drop(working);
        let repeated = repeater
            .join()
            .map_err(|_| anyhow!("a second client panicked"))?;
        worked.and_then(|result| repeated.map(|()| result))
    })
}

/// A stall also delays the requests that were due during it. Leaving them out would let one
/// long pause count as a single slow request.
fn with_missed_turns(latency: Duration) -> impl Iterator<Item = Duration> {
    std::iter::successors(Some(latency), |wait| {
        wait.checked_sub(INTERVAL).filter(|left| *left >= INTERVAL)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_counts_once_for_each_turn_it_covers() {
        let waits: Vec<_> = with_missed_turns(INTERVAL * 3).collect();
        assert_eq!(waits, [INTERVAL * 3, INTERVAL * 2, INTERVAL]);
        assert_eq!(with_missed_turns(INTERVAL / 2).count(), 1);
    }
}
