//! What a row of the table can say. Sizes and counts are those at scale 1, and commands
//! are written as `template` describes.

use std::time::Duration;

use crate::bystander::Bystander;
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
    /// The `appendfsync` policy. The log is always on.
    pub fsync: &'static str,
    /// Further settings, which every server gets.
    pub flags: &'static [&'static str],
    pub shards: Shards,
    pub lineup: Lineup,
}

pub const NO_COMPACTION: &[&str] = &["--auto-aof-rewrite-percentage", "0"];

#[derive(Clone, Copy, PartialEq)]
pub enum Shards {
    Default,
    /// One for each core, rounded up, so that an odd and an even slot are never on one shard.
    Even,
    Exactly(usize),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Lineup {
    Peers,
    /// The peers whose hashes take deadlines.
    PeersWithFieldDeadlines,
    /// Only builds of zshard.
    Zshards,
    /// zshard against itself on this many shards.
    Resharded(usize),
    /// zshard as a cluster of one node, against itself on its own.
    Clustered,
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
    /// The size of the first key, from which the next ones fall off to `members`.
    pub largest: u64,
    /// Each key's members are distinct random subjects below this, and not the first ones.
    pub pool: Option<u64>,
    /// How many members go in one command.
    pub per_command: u64,
    /// How many things a command without members changes.
    pub width: u64,
}

impl<'a> Fill<'a> {
    pub const fn many(command: &'a str, item: &'a str, keys: u64, members: u64) -> Self {
        Self {
            command,
            item,
            keys,
            members,
            largest: 0,
            pool: None,
            per_command: 100,
            width: 1,
        }
    }

    pub const fn one(command: &'a str, item: &'a str, members: u64) -> Self {
        Self::many(command, item, 1, members)
    }

    /// Sends `command` alone, once for each of `count` subjects.
    pub const fn each(command: &'a str, count: u64) -> Self {
        Self::many(command, "", count, 0)
    }

    pub const fn among(mut self, pool: u64) -> Self {
        self.pool = Some(pool);
        self
    }

    pub const fn up_to(mut self, largest: u64) -> Self {
        self.largest = largest;
        self
    }

    pub const fn wide(mut self, width: u64) -> Self {
        self.width = width;
        self
    }

    pub const fn in_one_command(mut self) -> Self {
        self.per_command = u64::MAX;
        self
    }

    /// Many keys become fewer keys; large keys become smaller keys.
    pub fn scaled(mut self, scale: Scale) -> Self {
        if self.keys > self.members.max(1) {
            self.keys = scale.count(self.keys);
        } else if self.members > 0 {
            self.members = scale.count(self.members);
        }
        self.pool = self.pool.map(|pool| scale.count(pool).max(self.members));
        self
    }

    /// Sizes follow a power law, which leaves most keys at the least.
    pub fn members_of(self, key: u64) -> u64 {
        if self.largest == 0 {
            return self.members;
        }
        let tail = self.largest as f64 / ((key + 1) as f64).powf(2.0 / 3.0);
        self.members.max(tail as u64)
    }

    /// A fill without members is a command that changes `width` things each time.
    pub fn items(self) -> u64 {
        (0..self.keys)
            .map(|key| self.members_of(key).max(self.width))
            .sum()
    }

    /// What its replies add up to, if they are counts. A push answers with the list's length so far.
    pub fn sum_of_replies(self) -> Option<u64> {
        match self.command.split(' ').next()? {
            "RPUSH" => {}
            "ACL" | "CLUSTER" | "PFADD" | "SETBIT" | "XADD" | "XGROUP" => return None,
            _ => return Some(self.items()),
        }
        let before_last = (0..self.members).step_by(self.per_command as usize);
        Some(self.keys * (before_last.sum::<u64>() + self.members))
    }
}

/// Which of several scripts a round trip sends.
#[derive(Clone, Copy)]
pub enum Mix {
    /// Connections take the scripts in turn, and each keeps its own.
    ByConnection,
    AtRandom,
}

#[derive(Clone, Copy)]
pub struct Traffic {
    /// Each holds commands separated by `;`.
    pub scripts: &'static [&'static str],
    pub mix: Mix,
    /// Random numbers stay below this.
    pub range: u64,
    /// Every command counts, MULTI and EXEC too.
    pub requests: u64,
    /// Ends a round before its requests are used up. For traffic that does not grow the data.
    pub limit: Option<Duration>,
    pub connections: usize,
    /// The built-in client's, which share the connections.
    pub threads: usize,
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
        self.limit = self.limit.map(|limit| scale.wait(limit));
        self
    }

    fn describe(self) -> String {
        let scripts = self
            .scripts
            .chunk_by(|a, b| a == b)
            .map(|same| match same.len() {
                1 => format!("`{}`", same[0]),
                count => format!("{count} × `{}`", same[0]),
            });
        let length = match self.limit {
            Some(limit) => format!("for {limit:?}"),
            None => format!("{} requests", self.requests),
        };
        let joint = match self.mix {
            Mix::ByConnection => " beside ",
            Mix::AtRandom => " or ",
        };
        format!(
            "{} ({length}, connections {}, pipeline {})",
            scripts.collect::<Vec<_>>().join(joint),
            self.connections,
            self.pipeline
        )
    }
}

/// A stretch of time in which requests fall due at one mean rate.
#[derive(Clone, Copy, PartialEq)]
pub struct Phase {
    /// Of the best peer's peak rate.
    pub share: f64,
    pub length: Duration,
}

impl Phase {
    pub const fn new(share: f64, length_ms: u64) -> Self {
        Self {
            share,
            length: Duration::from_millis(length_ms),
        }
    }
}

/// What goes on beside the traffic that is measured.
#[derive(Clone, Copy)]
pub enum Disturbance {
    /// Another client sends this command as fast as it is answered.
    Loop(&'static str),
    /// Another client walks the keys with SCAN, again and again.
    Scan,
    /// These members are added, get their deadlines, and expire meanwhile.
    Expiry {
        add: Fill<'static>,
        deadlines: Fill<'static>,
    },
}

/// The kinds of measurement that `probes` makes.
#[derive(Clone, Copy)]
pub enum Probe {
    /// Traffic from redis-benchmark.
    Benchmark(Traffic),
    /// Traffic that redis-benchmark cannot express, from the built-in client.
    Client(Traffic),
    /// The same, where servers that lack a command get these scripts in its place.
    Instead(Traffic, &'static [&'static str]),
    /// The same, once this Lua script is loaded.
    Scripted(&'static str, Traffic),
    /// BullMQ adds and completes jobs on four queues, whose names have a number in place of `#`.
    Jobs {
        queue: &'static str,
        count: u64,
    },
    /// The traffic at rates that do not wait for the server.
    Paced(Traffic, &'static [Phase]),
    /// One client sends pipelines of PUBLISH to a channel.
    Publish {
        subscribers: u64,
        pipeline: usize,
    },
    /// The same traffic twice: undisturbed, and then disturbed.
    Disturbed(Traffic, Disturbance),
    Memory,
    /// GETs of a skewed trace, and a SET for each miss, under `maxmemory`.
    Cache {
        policy: &'static str,
        requests: u64,
    },
    /// Sends `change`, and compares the quiet server with a new one that loads `fresh`.
    Reclaim {
        /// Whether a compaction starts just before the change.
        compacting: bool,
        change: Fill<'static>,
        fresh: Fill<'static>,
    },
    Idle,
    /// Times `bystander` while another client sends `heavy` several times over.
    Beside {
        bystander: Bystander,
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
    /// Gives this many members `m:{k}` of `big` one deadline.
    MemberWave(u64),
    /// Sends a deletion while watching.
    Delete(Fill<'static>),
    /// Hands `big` to a client that is blocked to pop all of it.
    BlockedPop,
    /// Removes this many of the lowest members of `big` in one command.
    Trim(u64),
    /// The same traffic twice: alone, and then with a replica of the same program.
    Replicated(Traffic),
    /// Has an empty server of the same program become its replica.
    FullSync,
    /// Runs BGSAVE while `big` is written.
    Save,
    /// Compacts the log to a dump, kills the server and waits for `big` to come back.
    Restart,
    /// Lengthens the log with this traffic, kills the server and waits for `big` to come back.
    Replay(Traffic),
    Lateness,
}

impl Probe {
    /// Whether it runs in every round. The others use up their data, take long or do not vary.
    pub fn repeats(self) -> bool {
        matches!(
            self,
            Self::Benchmark(_)
                | Self::Client(_)
                | Self::Instead(..)
                | Self::Scripted(..)
                | Self::Jobs { .. }
                | Self::Paced(..)
                | Self::Publish { .. }
                | Self::Disturbed(..)
                | Self::Replicated(_)
                | Self::Beside { .. }
                | Self::Lateness
        )
    }

    pub fn driver(self) -> &'static str {
        match self {
            Self::Benchmark(_) => "redis-benchmark",
            Self::Jobs { .. } => "BullMQ",
            _ => "built-in client",
        }
    }

    pub fn describe(self) -> String {
        match self {
            Self::Benchmark(traffic) | Self::Client(traffic) => traffic.describe(),
            Self::Instead(traffic, scripts) => format!(
                "{}; the peers get `{}`",
                traffic.describe(),
                scripts.join("; ")
            ),
            Self::Scripted(source, traffic) => format!("{}, of `{source}`", traffic.describe()),
            Self::Jobs { queue, count } => format!(
                "{count} jobs added and completed on four queues `{queue}`, each with two workers; a request is one job"
            ),
            Self::Paced(traffic, phases) => {
                let phases = phases
                    .iter()
                    .map(|phase| format!("{:.0}% for {:?}", 100.0 * phase.share, phase.length));
                format!(
                    "{} finds the best peer's peak, of which all are offered {}",
                    traffic.describe(),
                    phases.collect::<Vec<_>>().join(", ")
                )
            }
            Self::Publish {
                subscribers,
                pipeline,
            } => format!(
                "{pipeline} pipelined PUBLISHes to {subscribers} subscribers; a request is one message delivered"
            ),
            Self::Disturbed(traffic, disturbance) => {
                let cause = match disturbance {
                    Disturbance::Loop(command) => format!("a client that loops `{command}`"),
                    Disturbance::Scan => "a client that loops SCAN".into(),
                    Disturbance::Expiry { deadlines, .. } => {
                        format!("{} members expiring each millisecond", deadlines.members)
                    }
                };
                format!("{}, without and with {cause}", traffic.describe())
            }
            Self::Reclaim {
                compacting, change, ..
            } => format!(
                "resident memory when quiet after `{}` of {} members{}, against a fresh load",
                change.command,
                change.members,
                if compacting {
                    " during a compaction"
                } else {
                    ""
                }
            ),
            Self::Memory => "resident memory after loading".into(),
            Self::Cache { policy, requests } => format!(
                "{requests} GETs of 200-byte values by Zipf's law, and a SET for each miss, in 32 MB with {policy}"
            ),
            Self::Idle => "50 silent connections".into(),
            Self::Beside { bystander, heavy } => {
                format!(
                    "`{}` while another client loops `{heavy}`",
                    bystander.script
                )
            }
            Self::Churn { .. } => {
                "delete 90%, then refill with new members; a request is one member".into()
            }
            Self::Growth => {
                "another client's writes during loading; a request is one member".into()
            }
            Self::ExpiryWave => "another client's writes while all keys expire at once".into(),
            Self::MemberWave(members) => format!(
                "another client's writes, and a reader of the set, while {members} members expire at once"
            ),
            Self::Delete(fill) => format!(
                "another client's writes during one `{}`",
                [fill.command, fill.item].join(" ").trim_end()
            ),
            Self::BlockedPop => {
                "another client's writes while one BZMPOP wakes and pops it all".into()
            }
            Self::Trim(members) => format!("one ZREMRANGEBYRANK of {members} members"),
            Self::Replicated(traffic) => {
                format!("{}, without and with a replica", traffic.describe())
            }
            Self::FullSync => "from REPLICAOF until the link is up".into(),
            Self::Save => "32 ZADDs each millisecond during BGSAVE".into(),
            Self::Restart => "a start from a log that is compacted to a dump, after kill -9".into(),
            Self::Replay(traffic) => format!("a start after {} and kill -9", traffic.describe()),
            Self::Lateness => "how long after its time `BZPOPDUE` delivers a member".into(),
        }
    }
}
