//! The words in which the tables are written.

use std::time::Duration;

pub use crate::figures::Goal::{self, AtLeast, AtMost, Show, Times};
pub use crate::figures::Metric::*;
pub use crate::workload::Probe::{self, *};
pub use crate::workload::{Fill, Lineup, Mix, NO_COMPACTION, Phase, Row, Setup, Shards, Traffic};

pub const K: u64 = 1_000;
pub const M: u64 = 1_000_000;

/// Two shared cores hold a client up for some milliseconds whatever the server does.
pub const NO_STALL: Goal = AtMost(Worst, 25.0);
/// For work that is small in any server, or that a peer can skip.
pub const NOT_BEHIND: &[Goal] = &[Times(Cpu, 1.0)];
pub const SCORED: &str = "{r} m:{k}";

pub const fn row(
    group: &'static str,
    name: &'static str,
    setup: Setup,
    probe: Probe,
    goals: &'static [Goal],
) -> Row {
    Row {
        name,
        group,
        setup,
        probe,
        goals,
    }
}

pub const fn data(about: &'static str, data: &'static [Fill<'static>]) -> Setup {
    Setup {
        about,
        data,
        fsync: "everysec",
        flags: &[],
        shards: Shards::Default,
        lineup: Lineup::Peers,
    }
}

pub const fn piped(scripts: &'static [&'static str], range: u64, requests: u64) -> Traffic {
    Traffic {
        scripts,
        mix: Mix::ByConnection,
        range,
        requests,
        limit: None,
        connections: 50,
        threads: 1,
        pipeline: 32,
        flush: false,
    }
}

pub const fn unpiped(traffic: Traffic) -> Traffic {
    Traffic {
        pipeline: 1,
        requests: 64 * K,
        ..traffic
    }
}

pub const fn one_client(scripts: &'static [&'static str], requests: u64) -> Traffic {
    Traffic {
        connections: 1,
        pipeline: 1,
        ..piped(scripts, 1, requests)
    }
}

pub const fn from_empty(traffic: Traffic) -> Traffic {
    Traffic {
        flush: true,
        ..traffic
    }
}

/// An application's 32 connections, each with `pipeline` commands to a round trip.
pub const fn trips(
    scripts: &'static [&'static str],
    pipeline: usize,
    range: u64,
    requests: u64,
) -> Traffic {
    Traffic {
        connections: 32,
        pipeline,
        ..piped(scripts, range, requests)
    }
}

/// More requests than any server answers in a timed round.
const PLENTY: u64 = 100 * M;

/// The same for a fixed time, which suits servers whose speeds lie far apart.
pub const fn timed(scripts: &'static [&'static str], pipeline: usize, range: u64) -> Traffic {
    Traffic {
        limit: Some(Duration::from_millis(1500)),
        ..trips(scripts, pipeline, range, PLENTY)
    }
}

/// One client that sends one command after another for a fixed time.
pub const fn looped(scripts: &'static [&'static str]) -> Probe {
    Client(alone(scripts))
}

pub const fn alone(scripts: &'static [&'static str]) -> Traffic {
    Traffic {
        connections: 1,
        ..timed(scripts, 1, 1)
    }
}
