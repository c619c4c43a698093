//! The arguments of the commands that differ from Redis 7.2's, for COMMAND DOCS. redis-cli builds its hints from them.

#[derive(Clone, Copy)]
pub struct Argument {
    pub name: &'static str,
    pub kind: &'static str,
    pub token: Option<&'static str>,
    pub flag: Option<&'static str>,
    pub parts: &'static [Argument],
    /// For a key: which of its command's key specs finds it.
    pub key_spec: usize,
}

const fn value(name: &'static str, kind: &'static str) -> Argument {
    Argument {
        name,
        kind,
        token: None,
        flag: None,
        parts: &[],
        key_spec: 0,
    }
}

const fn word(token: &'static str) -> Argument {
    value(token, "pure-token").after(token)
}

impl Argument {
    const fn after(mut self, token: &'static str) -> Self {
        self.token = Some(token);
        self
    }

    const fn optional(mut self) -> Self {
        self.flag = Some("optional");
        self
    }

    const fn repeated(mut self) -> Self {
        self.flag = Some("multiple");
        self
    }

    const fn of(mut self, parts: &'static [Self]) -> Self {
        self.parts = parts;
        self
    }
}

const KEY: Argument = value("key", "key");
const MEMBER: Argument = value("member", "string");
const COUNT: Argument = value("count", "integer").after("COUNT").optional();
const REV: Argument = word("REV").optional();
const WITHSCORES: Argument = word("WITHSCORES").optional();
const NUMKEYS: Argument = value("numkeys", "integer");
const TIMEOUT: Argument = value("timeout", "double");
const MIN: Argument = value("min", "double");
const MAX: Argument = value("max", "double");
const SOURCE: Argument = value("source", "key");
const DESTINATION: Argument = value("destination", "key");
const SOURCES: Argument = Argument {
    key_spec: 1,
    ..KEY.repeated()
};
const END: Argument = value("where", "oneof").of(&[word("MIN"), word("MAX")]);
const SCORE: Argument = value("score", "double").after("SCORE").optional();
const LIMIT: Argument = value("limit", "integer").after("LIMIT").optional();
const WEIGHTS: Argument = value("weights", "block")
    .of(&[value("weight", "double").repeated()])
    .after("WEIGHTS")
    .optional();
const AGGREGATE: Argument = value("aggregate", "oneof")
    .of(&[word("SUM"), word("MIN"), word("MAX"), word("COUNT")])
    .after("AGGREGATE")
    .optional();
const BYSCORE: Argument = value("scores", "block")
    .of(&[MIN, MAX])
    .after("BYSCORE")
    .optional();
const PAGE: Argument = value("limit", "block")
    .of(&[value("offset", "integer"), value("count", "integer")])
    .after("LIMIT")
    .optional();
const CONDITION: Argument = value("condition", "oneof")
    .of(&[word("NX"), word("XX"), word("GT"), word("LT")])
    .optional();
const MEMBERS: Argument = value("members", "block")
    .of(&[value("nummembers", "integer"), MEMBER.repeated()])
    .after("MEMBERS");

const fn expiry(time: &'static str, kind: &'static str) -> [Argument; 4] {
    [KEY, value(time, kind), CONDITION, MEMBERS]
}

pub type Hints = &'static [Argument];

pub const MEMBER_EXPIRE: Hints = &expiry("seconds", "integer");
pub const MEMBER_PEXPIRE: Hints = &expiry("milliseconds", "integer");
pub const MEMBER_EXPIREAT: Hints = &expiry("unix-time-seconds", "unix-time");
pub const MEMBER_PEXPIREAT: Hints = &expiry("unix-time-milliseconds", "unix-time");
pub const OF_MEMBERS: Hints = &[KEY, MEMBERS];

pub const ZAROUND: Hints = &[
    KEY,
    MEMBER,
    value("before", "integer"),
    value("after", "integer"),
    REV,
    WITHSCORES,
];
pub const ZQUANTILE: Hints = &[KEY, value("quantile", "double").repeated()];
pub const ZPOPBYSCORE: Hints = &[KEY, MIN, MAX, REV, COUNT];
pub const BZPOPDUE: Hints = &[
    TIMEOUT,
    NUMKEYS,
    KEY.repeated(),
    COUNT,
    word("MS").optional(),
    value("seconds", "double").after("LEASE").optional(),
];
pub const ZMOVE: Hints = &[SOURCE, DESTINATION, END, SCORE];
pub const BZMOVE: Hints = &[SOURCE, DESTINATION, END, TIMEOUT, SCORE];
pub const ZSUM: Hints = &[
    KEY,
    value("range", "block")
        .of(&[
            value("start", "string"),
            value("stop", "string"),
            word("BYSCORE").optional(),
        ])
        .optional(),
];
pub const ZSCAN: Hints = &[
    KEY,
    value("cursor", "integer"),
    value("pattern", "pattern").after("MATCH").optional(),
    COUNT,
    word("NOSCORES").optional(),
];

pub const ZCOMBINE: Hints = &[
    NUMKEYS,
    KEY.repeated(),
    WEIGHTS,
    AGGREGATE,
    BYSCORE,
    REV,
    PAGE,
    WITHSCORES,
];
pub const ZDIFF: Hints = &[NUMKEYS, KEY.repeated(), BYSCORE, REV, PAGE, WITHSCORES];
pub const ZSTORE: Hints = &[
    DESTINATION,
    NUMKEYS,
    SOURCES,
    WEIGHTS,
    AGGREGATE,
    BYSCORE,
    REV,
    PAGE,
];
pub const ZDIFFSTORE: Hints = &[DESTINATION, NUMKEYS, SOURCES, BYSCORE, REV, PAGE];
pub const SUNIONCARD: Hints = &[NUMKEYS, KEY.repeated(), word("APPROX").optional(), LIMIT];
pub const SDIFFCARD: Hints = &[NUMKEYS, KEY.repeated(), LIMIT];
