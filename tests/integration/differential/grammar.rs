//! Random data commands, a share of them with one argument dropped, added or spoiled.

use fastrand::Rng;

use crate::support::words;
use crate::support::workload::expand;

const COMMANDS: &[&str] = &[
    "ZADD <z> <scored>",
    "ZADD <z> <scored>",
    "ZADD <z> <NX|XX||> <GT|LT||> <CH|> <INCR||> <score> <m>",
    "zadd <z> <nx|xx|gt|lt> <ch|> <scored>",
    "ZINCRBY <z> <score> <m>",
    "<ZREM|ZMSCORE> <z> <m> <m> <m>",
    "ZCARD <z>",
    "ZSCORE <z> <m>",
    "<ZRANK|ZREVRANK> <z> <m> <WITHSCORE|>",
    "<ZCOUNT|ZREMRANGEBYSCORE> <z> <bound> <bound>",
    "<ZLEXCOUNT|ZREMRANGEBYLEX> <lex> <edge> <edge>",
    "ZREMRANGEBYRANK <z> <index> <index>",
    "ZRANGE <z> <index> <index> <REV|> <WITHSCORES|> <LIMIT 0 1||||||>",
    "ZRANGE <z> <bound> <bound> BYSCORE <REV|> <limit> <WITHSCORES|>",
    "ZRANGE <lex> <edge> <edge> BYLEX <REV|> <limit> <WITHSCORES||||>",
    "ZREVRANGE <z> <index> <index> <WITHSCORES|>",
    "<ZRANGEBYSCORE|ZREVRANGEBYSCORE> <z> <bound> <bound> <withscores|> <limit>",
    "<ZRANGEBYLEX|ZREVRANGEBYLEX> <lex> <edge> <edge> <limit>",
    "ZRANGESTORE <z> <z> <index> <index> <REV|>",
    "ZRANGESTORE <z> <z> <bound> <bound> BYSCORE <REV|> <limit>",
    "ZRANGESTORE <z> <lex> <edge> <edge> BYLEX <REV|> <limit>",
    "<ZUNION|ZINTER> <weighted> <aggregate> <WITHSCORES|>",
    "<ZUNIONSTORE|ZINTERSTORE> <z> <weighted> <aggregate>",
    "ZDIFF <inputs> <WITHSCORES|>",
    "ZDIFFSTORE <z> <inputs>",
    "ZINTERCARD <inputs> <LIMIT 0|LIMIT 2|>",
    "<ZPOPMIN|ZPOPMAX> <z> <0|1|3|40||>",
    "ZMPOP 2 <z> <z> <MIN|MAX> <COUNT 1|COUNT 4|>",
    "ZRANDMEMBER <z> <0|1|5|-5|1000|> <WITHSCORES|>",
    "SADD <s> <members>",
    "SADD <s> <members>",
    "<SREM|SMISMEMBER> <s> <m> <m> <m>",
    "<SCARD|SMEMBERS> <s>",
    "SISMEMBER <s> <m>",
    "SMOVE <s> <s> <m>",
    "<SDIFF|SINTER|SUNION> <s> <s> <s0|s1|||>",
    "<SDIFFSTORE|SINTERSTORE|SUNIONSTORE> <s> <s> <s>",
    "SINTERCARD 2 <s> <s> <LIMIT 0|LIMIT 2|>",
    "SRANDMEMBER <s> <0|1|5|-5|1000|>",
    "SPOP <s> <0|1|5|1000|>",
    "SET <text> <value> <NX|XX||> <GET|> <expiry>",
    "<SETNX|SET> <text> <value>",
    "<SETEX|PSETEX> <text> <ttl> <value>",
    "<GET|GETDEL|STRLEN|INCR|DECR> <text>",
    "<INCRBY|DECRBY> <text> <value>",
    "MSET <text> <value> <text> <value>",
    "<MGET|EXISTS|TOUCH> <key> <key> <key>",
    "<DEL|UNLINK> <key> <text>",
    "<TYPE|PERSIST|TTL|PTTL|EXPIRETIME|PEXPIRETIME> <key>",
    "<EXPIRE|PEXPIRE> <key> <ttl> <NX|XX|GT|LT|XX GT|NX LT|GT LT|||>",
    "<EXPIREAT|PEXPIREAT> <key> <1|4100000000|4100000000000> <NX|XX|GT|LT||>",
    "<RENAME|RENAMENX> <key> <key>",
    "COPY <key> <key> <DB 0|DB 1|||> <REPLACE|>",
    "KEYS <*|z?|[a-s]*|*[^0]|\\z1|*1*|z[|[]>",
    "<DBSIZE|RANDOMKEY|PING|UNWATCH>",
    "WATCH <key> <key>",
];

/// Never spoiled at random, since versions of Redis disagree on odd cursors and type names.
const SCANS: &[&str] = &[
    "<ZSCAN|SSCAN> <key> <0|0|0|x> <MATCH m1*|MATCH||> <COUNT 5|COUNT 0|COUNT x|TYPE set||>",
    "SCAN <0|0|0|x> <MATCH z*|> <TYPE zset|> <COUNT 5|COUNT -1|COUNT|x||>",
];

/// Sent only inside transactions, where they cannot block.
const BLOCKING: &[&str] = &[
    "<BZPOPMIN|BZPOPMAX> <z> <z> <0|0.5|0|-1|x>",
    "BZMPOP <0|0.5|0|nan> <2|2|2|0|3> <z> <z> <MIN|MAX> <COUNT 3|COUNT 0||>",
];

/// No small positive number is here: as a time to live, it would run out during the test.
const JUNK: &[&str] = &[
    "",
    "x",
    "0",
    "-1",
    "1.5",
    "+1",
    "01",
    "1 ",
    "nan",
    "(",
    "1e999",
    "LIMIT",
    "NX",
    "WITHSCORES",
    "COUNT",
    "9223372036854775807",
    "9223372036854775808",
    "-9223372036854775808",
];

const ODD_SCORES: &[&str] = &[
    "inf",
    "-inf",
    "+inf",
    "0.1",
    "-2.5",
    ".5",
    "5.",
    "1e3",
    "1e17",
    "1.5e300",
    "3e-7",
    "9007199254740993",
    "123456789.125",
];

/// The templates for some of the types.
pub struct Vocabulary {
    pub needs_recent_peer: bool,
    pub commands: &'static [&'static str],
    pub blocking: &'static [&'static str],
    pub scans: &'static [&'static str],
    /// How the names of its keys start, and reads that between them show any such key `@`.
    pub kinds: &'static [&'static str],
    pub inspections: &'static [&'static str],
}

pub static SETS: Vocabulary = Vocabulary {
    needs_recent_peer: false,
    commands: COMMANDS,
    blocking: BLOCKING,
    scans: SCANS,
    kinds: &["z", "s", "text", "lex"],
    inspections: &[
        "ZRANGE @ 0 -1 WITHSCORES",
        "SMEMBERS @",
        "GET @",
        "PEXPIRETIME @",
    ],
};

pub type Args = Vec<String>;

pub fn args(line: &str) -> Args {
    words(line).into_iter().map(String::from).collect()
}

pub struct Grammar {
    pub rng: Rng,
    /// How many different members there are. More than 128 make the sets large.
    pub members: usize,
    pub names: Names,
    pub vocabulary: &'static Vocabulary,
}

impl Grammar {
    /// A pipeline that ends outside any transaction.
    pub fn batch(&mut self) -> Vec<Args> {
        let mut batch = Vec::new();
        for _ in 0..self.rng.usize(1..20) {
            match self.rng.usize(..100) {
                0..8 => {
                    batch.push(args("MULTI"));
                    for _ in 0..self.rng.usize(..5) {
                        match self.rng.usize(..6) {
                            0 => batch.push(self.pick(self.vocabulary.blocking)),
                            _ => self.push_command(&mut batch),
                        }
                    }
                    batch.push(self.fill("<EXEC|EXEC|EXEC|EXEC|DISCARD>"));
                }
                // Ranges by member are defined only where all scores are equal.
                8..12 => batch.push(self.fill("ZADD <lex> <level>")),
                12 => batch.push(self.fill("SELECT <0|0|0|1>")),
                13..16 => batch.push(self.pick(self.vocabulary.scans)),
                _ => self.push_command(&mut batch),
            }
        }
        batch
    }

    fn push_command(&mut self, batch: &mut Vec<Args>) {
        let mut command = self.pick(self.vocabulary.commands);
        if command.len() > 1 && self.rng.usize(..6) == 0 {
            let junk = self.rng.choice(JUNK).unwrap().to_string();
            let position = self.rng.usize(1..command.len());
            match self.rng.usize(..4) {
                0 => drop(command.remove(position)),
                1 => command.push(junk),
                _ => command[position] = junk,
            }
        }
        // The two servers pop different members, so what is left must go.
        let cleanup = (command[0] == "SPOP").then(|| command.get(1).cloned());
        batch.push(command);
        batch.extend(cleanup.flatten().map(|key| vec!["DEL".into(), key]));
    }

    fn pick(&mut self, templates: &[&str]) -> Args {
        let template = self.rng.choice(templates).unwrap();
        self.fill(template)
    }

    fn fill(&mut self, template: &str) -> Args {
        args(&fill(template, &mut self.rng, self.members, self.names))
    }
}

fn fill(template: &str, rng: &mut Rng, members: usize, names: Names) -> String {
    expand(template, rng, |name, rng| {
        let several = rng.usize(1..=members / 2);
        let inputs = rng.usize(1..=3);
        let stray = rng.usize(..25) == 0;
        let template = match name {
            "z" | "s" | "text" if stray => "<key>".into(),
            "h" | "l" | "x" if stray => "<any>".into(),
            "z" | "s" | "text" | "lex" | "h" | "l" | "x" => format!("{name}<0|1|2>"),
            "key" => "<z|s|text><0|1|2>".into(),
            "input" => "<z|z|s><0|1|2>".into(),
            "m" => return names.member(rng.usize(..members)),
            "score" if stray => return rng.choice(ODD_SCORES).unwrap().to_string(),
            "score" => return (f64::from(rng.i8(-20..60)) / 4.0).to_string(),
            "index" => return (rng.i64(..) % (members as i64)).to_string(),
            "ttl" => return (rng.u64(1_000..1_000_000) * 1_000_000).to_string(),
            "value" => "<7|-3|0|word|007|1.5|9223372036854775807|-9223372036854775808>".into(),
            "bound" if rng.usize(..4) == 0 => "<-inf|+inf|(-inf|(inf>".into(),
            "bound" => "<(||><score>".into(),
            "edge" if rng.usize(..4) == 0 => "<-|+|[|(m>".into(),
            "edge" => "<(|[>m<1|2|3|5|9><0|4|>".into(),
            "limit" if rng.bool() => String::new(),
            "limit" => "LIMIT <0|0|1|7|-1> <0|1|5|200|-1>".into(),
            "expiry" => "<EX 100000|PX 900000000|EXAT 4100000000|KEEPTTL|||>".into(),
            "aggregate" => "<AGGREGATE SUM|AGGREGATE MIN|aggregate max||>".into(),
            "members" => " <m>".repeat(several),
            "scored" => " <score> <m>".repeat(several),
            "level" => " 0 <m>".repeat(several),
            "weighted" if rng.bool() => {
                let weights = " <1|2|0.5|-1|0|inf>".repeat(inputs);
                format!("{inputs}{} WEIGHTS{weights}", " <input>".repeat(inputs))
            }
            "inputs" | "weighted" => format!("{inputs}{}", " <input>".repeat(inputs)),
            _ => super::hashes_lists_streams::hole(name, several)
                .unwrap_or_else(|| panic!("no such hole: {name}")),
        };
        fill(&template, rng, members, names)
    })
}

/// What members look like, which decides how they are kept.
#[derive(Clone, Copy)]
pub enum Names {
    /// Mostly short names, with integers, the empty name and long ones among them.
    Mixed,
    /// Of every width. Only a spoiled command adds anything else.
    Integers,
    Uuids,
}

impl Names {
    pub fn member(self, n: usize) -> String {
        let mut rng = Rng::with_seed(n as u64);
        match self {
            Self::Mixed if n == 3 => "\"\"".into(),
            Self::Mixed if n.is_multiple_of(5) => n.to_string(),
            Self::Mixed if n % 97 == 20 => format!("m{n}{}", "-long".repeat(n % 700)),
            Self::Mixed => format!("m{n}"),
            Self::Integers if n.is_multiple_of(40) => (rng.i64(..) >> rng.u32(..40)).to_string(),
            Self::Integers => (n as i64 * 37 - 2_000).to_string(),
            Self::Uuids => {
                let mut group =
                    |digits: usize| format!("{:0digits$x}", rng.u64(..1 << (4 * digits)));
                [8, 4, 4, 4, 12].map(&mut group).join("-")
            }
        }
    }
}
