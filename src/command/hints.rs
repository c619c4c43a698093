//! The arguments of our own commands, for COMMAND DOCS. redis-cli builds its hints from them.

use crate::command::{Flags, Spec};
use crate::resp::Reply;

#[derive(Clone, Copy)]
pub struct Argument {
    name: &'static str,
    kind: &'static str,
    token: Option<&'static str>,
    flag: Option<&'static str>,
    parts: &'static [Argument],
}

const fn value(name: &'static str, kind: &'static str) -> Argument {
    Argument {
        name,
        kind,
        token: None,
        flag: None,
        parts: &[],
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
const CONDITION: Argument = value("condition", "oneof")
    .of(&[word("NX"), word("XX"), word("GT"), word("LT")])
    .optional();
const MEMBERS: Argument = value("members", "block")
    .of(&[value("nummembers", "integer"), MEMBER.repeated()])
    .after("MEMBERS");

const fn expiry(time: &'static str, kind: &'static str) -> [Argument; 4] {
    [KEY, value(time, kind), CONDITION, MEMBERS]
}

/// Empty for Redis's commands, which its manual describes.
pub fn of(spec: &Spec) -> Vec<Argument> {
    if !spec.flags.contains(Flags::EXTENSION) {
        return Vec::new();
    }
    // The commands on deadlines differ between sets and sorted sets only in their first letter.
    match &spec.name[1..] {
        "around" => vec![
            KEY,
            MEMBER,
            value("before", "integer"),
            value("after", "integer"),
            REV,
            word("WITHSCORES").optional(),
        ],
        "quantile" => vec![KEY, value("quantile", "double").repeated()],
        "popbyscore" => vec![
            KEY,
            value("min", "double"),
            value("max", "double"),
            REV,
            COUNT,
        ],
        "zpopdue" => vec![
            value("timeout", "double"),
            value("numkeys", "integer"),
            KEY.repeated(),
            COUNT,
            word("MS").optional(),
        ],
        "expire" => expiry("seconds", "integer").into(),
        "pexpire" => expiry("milliseconds", "integer").into(),
        "expireat" => expiry("unix-time-seconds", "unix-time").into(),
        "pexpireat" => expiry("unix-time-milliseconds", "unix-time").into(),
        "ttl" | "pttl" | "expiretime" | "pexpiretime" | "persist" => vec![KEY, MEMBERS],
        _ => Vec::new(),
    }
}

pub fn reply(reply: &mut Reply, arguments: &[Argument]) {
    reply.array(arguments.len());
    for argument in arguments {
        let Argument {
            name,
            kind,
            token,
            flag,
            parts,
        } = *argument;
        let extras = [
            kind == "key",
            token.is_some(),
            flag.is_some(),
            !parts.is_empty(),
        ];
        reply.map(2 + extras.into_iter().filter(|&has| has).count());
        for text in ["name", name, "type", kind] {
            reply.bulk(text);
        }
        if kind == "key" {
            reply.bulk("key_spec_index");
            reply.int(0);
        }
        if let Some(token) = token {
            reply.bulk("token");
            reply.bulk(token);
        }
        if let Some(flag) = flag {
            reply.bulk("flags");
            reply.set(1);
            reply.simple(flag);
        }
        if !parts.is_empty() {
            reply.bulk("arguments");
            self::reply(reply, parts);
        }
    }
}
