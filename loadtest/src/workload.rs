//! What a row of the table can say. Sizes and counts are those at scale 1, and commands
//! are written as `template` describes.

use crate::figures::{Goal, Metric};
use crate::options::Scale;

pub struct Row {
    pub name: &'static str,
    pub group: &'static str,
    pub setup: Setup,
    pub probe: Probe,
    /// The figures that the summary shows, the most telling first.
    pub goals: &'static [Goal],
}

impl Row {
    pub fn goal(&self, metric: Metric) -> Option<Goal> {
        self.goals
            .iter()
            .copied()
            .find(|goal| goal.metric() == metric)
    }
}

/// Neighbouring rows with equal setups share running servers and their data.
#[derive(Clone, Copy, PartialEq)]
pub struct Setup {
    pub about: &'static str,
    pub data: &'static [Fill<'static>],
    /// The `appendfsync` policy, or none to turn the log off.
    pub fsync: Option<&'static str>,
    pub lineup: Lineup,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Lineup {
    Peers,
    Alone,
    /// zshard alone, with this many shards.
    Shards(usize),
    /// Two zshards. Before their data, both get `both` and only the subject gets `subject`.
    Twin {
        both: Fill<'static>,
        subject: Fill<'static>,
    },
}

/// For each of `keys`, sends `command` followed by `members` copies of `item`.
#[derive(Clone, Copy, PartialEq)]
pub struct Fill<'a> {
    pub command: &'a str,
    pub item: &'a str,
    pub keys: u64,
    pub members: u64,
}

impl Fill<'_> {
    /// Many keys become fewer keys; one key becomes a smaller key.
    pub fn scaled(mut self, scale: Scale) -> Self {
        if self.keys > 1 {
            self.keys = scale.count(self.keys);
        } else {
            self.members = scale.count(self.members);
        }
        self
    }

    pub fn items(self) -> u64 {
        self.keys * self.members
    }
}

#[derive(Clone, Copy)]
pub struct Traffic {
    /// Connections take these in turn. Each holds commands separated by `;`.
    pub scripts: &'static [&'static str],
    /// Random numbers stay below this.
    pub range: u64,
    /// Every command counts, MULTI and EXEC too.
    pub requests: u64,
    pub connections: usize,
    pub pipeline: usize,
    /// Whether each round starts from an empty server.
    pub flush: bool,
}

impl Traffic {
    /// Rounds the requests up to whole pipelines, which is what gets sent.
    pub fn scaled(mut self, scale: Scale) -> Self {
        self.range = scale.count(self.range);
        self.requests = scale
            .count(self.requests)
            .next_multiple_of(self.pipeline as u64);
        self
    }
}

/// The kinds of measurement that `probes` makes.
#[derive(Clone, Copy)]
pub enum Probe {
    /// Traffic from redis-benchmark.
    Benchmark(Traffic),
    /// Traffic that redis-benchmark cannot express, from the built-in client.
    Client(Traffic),
    Memory,
    Idle,
    /// Times `read` while another client sends `heavy` several times over.
    Beside {
        read: &'static str,
        heavy: &'static str,
    },
    Churn {
        remove: Fill<'static>,
        refill: Fill<'static>,
    },
    /// Loads the setup's data while watching, so it comes first among its neighbours.
    Growth,
    /// Gives every key `k:{k}` one deadline.
    ExpiryWave,
    /// Deletes `big`.
    Delete,
    /// Runs BGSAVE while `big` is written.
    Save,
    /// Kills the server and waits for `big` to come back.
    Restart,
    Lateness,
}

impl Probe {
    /// Whether it runs in every round. The others use up their data, take long or do not vary.
    pub fn repeats(self) -> bool {
        matches!(
            self,
            Self::Benchmark(_) | Self::Client(_) | Self::Beside { .. } | Self::Lateness
        )
    }

    pub fn driver(self) -> &'static str {
        match self {
            Self::Benchmark(_) => "redis-benchmark",
            _ => "built-in client",
        }
    }

    pub fn describe(self) -> String {
        match self {
            Self::Benchmark(traffic) | Self::Client(traffic) => {
                let scripts =
                    traffic
                        .scripts
                        .chunk_by(|a, b| a == b)
                        .map(|same| match same.len() {
                            1 => format!("`{}`", same[0]),
                            count => format!("{count} × `{}`", same[0]),
                        });
                format!(
                    "{} ({} requests, connections {}, pipeline {})",
                    scripts.collect::<Vec<_>>().join(" beside "),
                    traffic.requests,
                    traffic.connections,
                    traffic.pipeline
                )
            }
            Self::Memory => "resident memory after loading".into(),
            Self::Idle => "50 silent connections".into(),
            Self::Beside { read, heavy } => {
                format!("`{read}` while another client loops `{heavy}`")
            }
            Self::Churn { .. } => {
                "delete 90%, then refill with new members; a request is one member".into()
            }
            Self::Growth => {
                "another client's writes during loading; a request is one member".into()
            }
            Self::ExpiryWave => "another client's writes while all keys expire at once".into(),
            Self::Delete => "another client's writes during `DEL big`".into(),
            Self::Save => "32 ZADDs each millisecond during BGSAVE".into(),
            Self::Restart => "from start until the data is served again, after kill -9".into(),
            Self::Lateness => "how long after its time `BZPOPDUE` delivers a member".into(),
        }
    }
}
