//! Seeded streams of well-formed commands, all of which the model understands.
//!
//! A template is a command with holes: `<name>` is a random value, and `<a|b|>` a choice.

use fastrand::Rng;

use super::model::{ANY_NIL, Model, agree};
use super::{Client, Reply};

pub const READS: &[&str] = &[
    "ZSCORE <z> <m>",
    "ZCARD <z>",
    "ZRANGE <z> 0 -1 WITHSCORES",
    "<ZRANK|ZREVRANK> <z> <m>",
    "<ZUNION|ZINTER> 2 <z> <z> WITHSCORES",
    "ZINTERCARD 2 <z> <s>",
    "SISMEMBER <s> <m>",
    "SCARD <s>",
    "SMEMBERS <s>",
    "SUNION <s> <s> <s>",
    "GET <c>",
    "MGET <c> <c> <c>",
    "EXISTS <z> <s> <z> <c>",
];

pub const WRITES: &[&str] = &[
    "ZADD <z> <score> <m>",
    "ZADD <z> <NX|XX|GT|CH|> <scored>",
    "ZINCRBY <z> <n> <m>",
    "ZREM <z> <m>",
    "ZPOPMIN <z> <n>",
    "ZMPOP 2 <z> <z> MIN COUNT <n>",
    "<ZUNIONSTORE|ZINTERSTORE> <z> 2 <z> <z> AGGREGATE MAX",
    "ZUNIONSTORE <z> 2 <s> <s>",
    "ZRANGESTORE <z> <z> 0 <n>",
    "RENAME <z> <z>",
    "COPY <two z> REPLACE",
    "SADD <s> <members>",
    "SREM <s> <m>",
    "SMOVE <two s> <m>",
    "SMOVE <two s> <m>",
    "<SUNIONSTORE|SINTERSTORE> <s> <s> <s>",
    "INCR <c>",
    "SET <c> <score>",
    "MSET <c> <score> <c> <score>",
    "DEL <z> <s> <c>",
];

pub const EXTENSIONS: &[&str] = &[
    "<ZRANK|ZREVRANK> <z> <m> <WITHSCORE|> TIES",
    "ZAROUND <z> <m> <0|1|3|500> <0|2|500> <REV|> <WITHSCORES|>",
    "ZQUANTILE <z> <0|0.001|0.25> <0.5|0.75|0.875|1>",
    "ZADD <z> <NX|XX|GT|CH|> <KEEPMAX|KEEPMIN> <1|5|100|200> <scored>",
    "ZADD <z> <scored>",
    "ZADD <z> 4000000000 <m>",
    "<ZUNION|ZINTER> 3 <z> <z> <s> WEIGHTS <n> <n> <n> AGGREGATE COUNT WITHSCORES",
    "<ZUNIONSTORE|ZINTERSTORE> <z> 2 <z> <s> AGGREGATE COUNT",
    "ZPOPBYSCORE <z> <-inf|3|(3|20> <+inf|10|(10|25> <REV|> <COUNT 3|>",
    "ZPEXPIREAT <z> <future>123 <NX|XX|GT|LT||> MEMBERS 3 <m> <m> <m>",
    "SPEXPIREAT <s> <future>123 <NX|XX|GT|LT||> MEMBERS 3 <m> <m> <m>",
    "ZEXPIREAT <z> <1000|4100000003> <NX|XX|GT|LT||> MEMBERS 1 <m>",
    "SEXPIREAT <s> <1000|4100000003> <NX|XX|GT|LT||> MEMBERS 1 <m>",
    "<ZPEXPIRETIME|ZPERSIST> <z> MEMBERS 2 <m> <m>",
    "<SPEXPIRETIME|SPERSIST> <s> MEMBERS 2 <m> <m>",
    "RENAME <two s>",
    "COPY <two s> REPLACE",
];

pub const OTHER_TYPES: &[&str] = &[
    "HSET <h> <pairs>",
    "HINCRBY <h> <m> <n>",
    "<HDEL|HGET> <h> <m>",
    "HGETALL <h>",
    "<LPUSH|RPUSH> <l> <members>",
    "<LPOP|RPOP|LLEN> <l>",
    "LMPOP 2 <l> <l> <LEFT|RIGHT> COUNT <n>",
    "LMOVE <l> <l> <LEFT|RIGHT> <LEFT|RIGHT>",
    "LREM <l> 0 <m>",
    "LINSERT <l> BEFORE <m> <m>",
    "LTRIM <l> 0 <2|20|300>",
    "LRANGE <l> 0 -1",
    "XADD <x> MAXLEN <0|9|200|200> 1-* f <m>",
    "XDEL <x> 1-<score>",
    "XREAD STREAMS <two x> 1-<score> 1-<n>",
];

/// Fills the holes of a template. Choices are made here; `value` supplies the named ones.
pub fn expand(template: &str, rng: &mut Rng, value: impl Fn(&str, &mut Rng) -> String) -> String {
    let mut line = String::new();
    for (index, part) in template.split(['<', '>']).enumerate() {
        if index % 2 == 0 {
            line += part;
        } else if part == "new" {
            line.push('>');
        } else if part.contains('|') {
            line += rng.choice(part.split('|').collect::<Vec<_>>()).unwrap();
        } else {
            line += &value(part, rng);
        }
    }
    line
}

/// Runs each argument as a command.
const INTERPRETER: &str = "local replies = {} for at, line in ipairs(ARGV) do \
    local words = {} for word in line:gmatch('%S+') do words[#words + 1] = word end \
    replies[at] = redis.pcall(unpack(words)) end return replies";

/// One command, or several in a transaction or a script.
#[derive(Clone, Debug)]
pub enum Step {
    Single(String),
    Transaction(Vec<String>),
    /// With the keys that it declares, which need not be those that it uses.
    Script(Vec<String>, Vec<String>),
}

impl Step {
    pub fn commands(&self) -> &[String] {
        match self {
            Self::Single(line) => std::slice::from_ref(line),
            Self::Transaction(lines) | Self::Script(lines, _) => lines,
        }
    }

    pub fn requests(&self) -> Vec<String> {
        match self {
            Self::Single(line) => vec![line.clone()],
            Self::Transaction(lines) => [&["MULTI".into()], &lines[..], &["EXEC".into()]].concat(),
            Self::Script(lines, keys) => {
                let (count, keys, lines) = (keys.len(), keys.join(" "), lines.join("\" \""));
                vec![format!("EVAL \"{INTERPRETER}\" {count} {keys} \"{lines}\"")]
            }
        }
    }

    /// One reply for each command, or `None` if the connection ends first.
    pub fn read_replies(&self, client: &mut Client) -> Option<Vec<Reply>> {
        if let Self::Transaction(lines) = self {
            for _ in 0..=lines.len() {
                client.try_read()?;
            }
            let reply = client.try_read()?;
            if reply.matches("-MISCONF ...") {
                return Some(vec![reply; lines.len()]);
            }
            return Some(reply.items().to_vec());
        }
        if let Self::Script(..) = self {
            let restore = |own: &Reply| if own.is_nil() { ANY_NIL } else { own.clone() };
            return Some(client.try_read()?.items().iter().map(restore).collect());
        }
        Some(vec![client.try_read()?])
    }

    /// Applies the step to the model, which must agree with the server's replies.
    #[track_caller]
    pub fn verify(&self, model: &mut Model, replies: &[Reply]) {
        assert_eq!(replies.len(), self.commands().len());
        for (line, reply) in self.commands().iter().zip(replies) {
            let expected = model.apply(line);
            let agrees = agree(line, &expected, reply);
            assert!(agrees, "{line}\n     got {reply}\nexpected {expected}");
        }
    }
}

/// Three keys of each type, whose names start with `prefix`.
pub struct Workload {
    pub rng: Rng,
    pub prefix: String,
    /// How many different members there are. More than 128 make the sets large.
    pub members: usize,
    pub templates: Vec<&'static str>,
    pub has_scripts: bool,
}

impl Workload {
    const KEYS: usize = 3;

    /// Every command that cannot block, the extensions included.
    pub fn with_extensions(seed: u64, members: usize) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            prefix: format!("w{seed}:"),
            members,
            templates: [READS, WRITES, EXTENSIONS, OTHER_TYPES].concat(),
            has_scripts: true,
        }
    }

    /// Runs pipelines on a server, and holds every reply against the model.
    #[track_caller]
    pub fn run(&mut self, client: &mut Client, model: &mut Model, pipelines: usize) {
        for _ in 0..pipelines {
            for step in self.send_pipeline(client, 8) {
                step.verify(model, &step.read_replies(client).expect("replies"));
            }
        }
    }

    fn command(&mut self) -> String {
        let template = self.rng.choice(&self.templates).unwrap();
        self.fill(template)
    }

    fn fill(&mut self, template: &str) -> String {
        let (prefix, members) = (&self.prefix, self.members);
        expand(template, &mut self.rng, |name, rng| {
            let (first, offset) = (rng.usize(..Self::KEYS), rng.usize(1..Self::KEYS));
            let several = 0..rng.usize(1..=members.div_ceil(2));
            match name {
                "z" | "s" | "c" | "h" | "l" | "x" => format!("{prefix}{name}{first}"),
                "two z" | "two s" | "two l" | "two x" => {
                    let (kind, second) = (&name[4..], (first + offset) % Self::KEYS);
                    format!("{prefix}{kind}{first} {prefix}{kind}{second}")
                }
                "m" => format!("m{}", rng.usize(..members)),
                "n" => rng.usize(1..4).to_string(),
                "score" => rng.usize(..30).to_string(),
                "future" => rng.u64(4_100_000_000..4_100_000_008).to_string(),
                "members" => (several.map(|_| format!(" m{}", rng.usize(..members)))).collect(),
                "pairs" => several
                    .map(|_| format!(" m{} {}", rng.usize(..members), rng.usize(..30)))
                    .collect(),
                "scored" => several
                    .map(|_| format!(" {} m{}", rng.usize(..30), rng.usize(..members)))
                    .collect(),
                _ => panic!("no such hole: {name}"),
            }
        })
    }

    fn step(&mut self) -> Step {
        if self.has_scripts && self.rng.usize(..4) == 0 {
            let lines: Vec<_> = (0..self.rng.usize(1..4)).map(|_| self.command()).collect();
            let words = lines.iter().flat_map(|line| line.split(' '));
            let keys = words.filter(|word| word.starts_with(&self.prefix) && self.rng.bool());
            let keys = keys.map(String::from).collect();
            return Step::Script(lines, keys);
        }
        if self.rng.usize(..5) > 0 {
            return Step::Single(self.command());
        }
        let length = self.rng.usize(2..5);
        let mut lines: Vec<_> = (0..length).map(|_| self.command()).collect();
        if self.templates.contains(&EXTENSIONS[0]) {
            // Here it cannot block.
            lines.push(self.fill("BZPOPDUE 0 2 <z> <z> COUNT <n>"));
        }
        Step::Transaction(lines)
    }

    /// Sends up to `longest` steps in one write, and returns them.
    pub fn send_pipeline(&mut self, client: &mut Client, longest: usize) -> Vec<Step> {
        let length = self.rng.usize(1..=longest);
        let steps: Vec<_> = (0..length).map(|_| self.step()).collect();
        let requests: Vec<_> = steps.iter().flat_map(Step::requests).collect();
        // A server that has gone shows when the replies are read.
        let _ = client.try_send_all(&requests);
        steps
    }

    /// Reads that between them show all of this workload's data, members' deadlines included.
    pub fn inspection(&self) -> Vec<String> {
        let (prefix, count) = (&self.prefix, self.members);
        let members: String = (0..count).map(|n| format!(" m{n}")).collect();
        let reads = |n| {
            [
                format!("GET {prefix}c{n}"),
                format!("ZRANGE {prefix}z{n} 0 -1 WITHSCORES"),
                format!("SMEMBERS {prefix}s{n}"),
                format!("HGETALL {prefix}h{n}"),
                format!("LRANGE {prefix}l{n} 0 -1"),
                format!("XRANGE {prefix}x{n} - +"),
                format!("ZPEXPIRETIME {prefix}z{n} MEMBERS {count}{members}"),
                format!("SPEXPIRETIME {prefix}s{n} MEMBERS {count}{members}"),
            ]
        };
        (0..Self::KEYS).flat_map(reads).collect()
    }
}
