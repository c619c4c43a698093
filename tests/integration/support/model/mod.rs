//! A plain single-threaded model of the commands that `workload` generates, with RESP2 replies.
//!
//! Scores are whole numbers and arguments are well formed. No time passes: a member's deadline
//! is either long past or far ahead, and a score below [`NOW`] is due.

mod hashes_lists_streams;

use std::collections::BTreeMap;

use super::{Reply, words};
use hashes_lists_streams::HashesListsStreams;

/// Any instant between the workload's past and its future.
const NOW: i64 = 1_000_000_000;
const NIL: Reply = Reply::Nil('$');
/// A nil that has been through Lua, which does not tell the two kinds apart.
pub const ANY_NIL: Reply = Reply::Nil('?');
const NIL_ARRAY: Reply = Reply::Nil('*');

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq)]
struct Member {
    score: i64,
    deadline_ms: Option<i64>,
}

impl Member {
    fn new(score: i64) -> Self {
        let deadline_ms = None;
        Self { score, deadline_ms }
    }
}

type Members = BTreeMap<String, Member>;
type Entry = (i64, String);

/// A plain set is held as a sorted set whose scores are all 1. Workloads keep the types apart.
#[derive(Clone, Debug, Default, Hash, PartialEq, Eq)]
pub struct Model {
    sets: BTreeMap<String, Members>,
    counters: BTreeMap<String, i64>,
    hashes_lists_streams: HashesListsStreams,
}

fn int(text: &str) -> i64 {
    text.parse().unwrap_or_else(|_| panic!("{text:?}"))
}

fn count(value: impl TryInto<i64>) -> Reply {
    Reply::Int(value.try_into().ok().unwrap())
}

fn ok() -> Reply {
    Reply::Simple("OK".into())
}

fn option<'a>(args: &[&'a str], name: &str) -> Option<&'a str> {
    let position = args.iter().position(|arg| *arg == name)?;
    Some(args[position + 1])
}

fn in_order(members: &Members, reverse: bool) -> Vec<Entry> {
    let mut entries: Vec<_> = members.iter().map(|(k, m)| (m.score, k.clone())).collect();
    entries.sort();
    if reverse {
        entries.reverse();
    }
    entries
}

fn pair((score, name): &Entry) -> [Reply; 2] {
    [Reply::bulk(name), Reply::bulk(score)]
}

fn with_scores(entries: &[Entry]) -> Reply {
    Reply::Array(entries.iter().flat_map(pair).collect())
}

fn names<'a>(names: impl Iterator<Item = &'a String>) -> Reply {
    Reply::Array(names.map(Reply::bulk).collect())
}

/// Whether a server's reply is the model's, where the order of a plain set is free.
pub fn agree(line: &str, expected: &Reply, actual: &Reply) -> bool {
    if *actual == ANY_NIL {
        return expected.is_nil();
    }
    if line.starts_with("SMEMBERS") || line.starts_with("SUNION ") {
        return *expected == actual.clone().sorted();
    }
    // Its nil is an array's if it has waited, and a string's in a transaction.
    if line.starts_with("BLMOVE") && expected.is_nil() {
        return actual.is_nil();
    }
    expected == actual
}

impl Model {
    /// Applies commands for as long as a server may have given these replies to them.
    pub fn accepts(&mut self, lines: &[String], replies: &[Reply]) -> bool {
        let mut results = lines.iter().zip(replies);
        results.all(|(line, reply)| agree(line, &self.apply(line), reply))
    }

    pub fn apply(&mut self, line: &str) -> Reply {
        let command = words(line);
        let reply = self
            .hashes_lists_streams
            .apply(&command)
            .unwrap_or_else(|| self.dispatch(&command));
        self.sets.retain(|_, members| !members.is_empty());
        reply
    }

    fn dispatch(&mut self, command: &[&str]) -> Reply {
        match *command {
            ["GET", key] => self.counter(key),
            ["MGET", ref keys @ ..] => Reply::Array(keys.iter().map(|k| self.counter(k)).collect()),
            ["SET" | "MSET", ref pairs @ ..] => {
                let pairs = pairs.chunks(2).map(|p| (p[0].into(), int(p[1])));
                self.counters.extend(pairs);
                ok()
            }
            ["INCR", key] => {
                let counter = self.counters.entry(key.into()).or_default();
                *counter += 1;
                Reply::Int(*counter)
            }
            ["EXISTS", ref keys @ ..] => {
                let exists = |k: &str| self.sets.contains_key(k) || self.counters.contains_key(k);
                count(keys.iter().filter(|key| exists(key)).count())
            }
            ["DEL", ref keys @ ..] => {
                let mut remove =
                    |k: &str| self.sets.remove(k).is_some() || self.counters.remove(k).is_some();
                count(keys.iter().filter(|key| remove(key)).count())
            }
            ["RENAME", from, to] => match self.sets.remove(from) {
                Some(members) => {
                    self.store(to, members);
                    ok()
                }
                None => Reply::Error("ERR no such key".into()),
            },
            ["COPY", from, to, "REPLACE"] => {
                let copy = self.sets.get(from).cloned();
                count(copy.map(|members| self.store(to, members)).is_some())
            }

            ["SADD", key, ref added @ ..] => {
                count(added.iter().filter(|name| self.add(key, name, 1)).count())
            }
            ["SREM" | "ZREM", key, ref removed @ ..] => {
                let set = self.set(key);
                count(removed.iter().filter_map(|name| set.remove(*name)).count())
            }
            ["SMOVE", from, to, name] => {
                let moved = self.set(from).remove(name).is_some();
                if moved {
                    self.add(to, name, 1);
                }
                count(moved)
            }
            ["SCARD" | "ZCARD", key] => count(self.set(key).len()),
            ["SISMEMBER", key, name] => count(self.set(key).contains_key(name)),
            ["SMEMBERS" | "SUNION", ref keys @ ..] => names(self.combine(keys, &[], 1).keys()),
            ["SUNIONSTORE", to, ref keys @ ..] => self.store_plain(to, keys, 1),
            ["SINTERSTORE", to, ref keys @ ..] => self.store_plain(to, keys, keys.len()),
            ["SINTERCARD" | "ZINTERCARD", _, ref keys @ ..] => {
                count(self.combine(keys, &[], keys.len()).len())
            }

            ["ZADD", key, ref args @ ..] => self.zadd(key, args),
            ["ZINCRBY", key, by, name] => {
                let member = self.set(key).entry(name.into()).or_insert(Member::new(0));
                member.score += int(by);
                Reply::bulk(member.score)
            }
            ["ZSCORE", key, name] => self
                .set(key)
                .get(name)
                .map_or(NIL, |m| Reply::bulk(m.score)),
            ["ZRANGE", key, "0", "-1", "WITHSCORES"] => with_scores(&self.entries(key, false)),
            ["ZRANGESTORE", to, from, "0", stop] => {
                let head = self.entries(from, false).into_iter();
                let head = head.take(int(stop) as usize + 1);
                self.store(to, head.map(|(s, name)| (name, Member::new(s))).collect())
            }
            ["ZRANK", key, name, ref options @ ..] => self.rank(key, name, false, options),
            ["ZREVRANK", key, name, ref options @ ..] => self.rank(key, name, true, options),
            [name @ ("ZUNION" | "ZINTER"), ref args @ ..] => {
                with_scores(&in_order(&self.algebra(name, args), false))
            }
            [name @ ("ZUNIONSTORE" | "ZINTERSTORE"), to, ref args @ ..] => {
                self.store(to, self.algebra(name, args))
            }
            ["ZPOPMIN", key, n] => with_scores(&self.pop(key, i64::MIN, i64::MAX, false, int(n))),
            ["BZPOPMIN", ref keys @ .., _] => match self.pop_first(keys, i64::MAX, 1) {
                Some((key, popped)) => Reply::Array([&[key][..], &pair(&popped[0])].concat()),
                None => NIL_ARRAY,
            },
            ["ZMPOP", _, ref keys @ .., "MIN", "COUNT", n] => self.mpop(keys, i64::MAX, n),

            ["BZPOPDUE", _, _, ref keys @ .., "COUNT", n] => self.mpop(keys, NOW, n),
            ["ZPOPBYSCORE", key, min, max, ref options @ ..] => {
                let bound = |text: &str, inwards| match text {
                    "-inf" => i64::MIN,
                    "+inf" => i64::MAX,
                    _ => (text.strip_prefix('(')).map_or_else(|| int(text), |t| int(t) + inwards),
                };
                let limit = option(options, "COUNT").map_or(1, int);
                let reverse = options.contains(&"REV");
                with_scores(&self.pop(key, bound(min, 1), bound(max, -1), reverse, limit))
            }
            ["ZAROUND", key, name, before, after, ref options @ ..] => {
                self.around(key, name, [before, after].map(|n| int(n) as usize), options)
            }
            ["ZQUANTILE", key, ref quantiles @ ..] => self.quantiles(key, quantiles),
            [name, key, ref args @ ..] => self.deadlines(&name[1..], key, args),
            _ => panic!("the model lacks {command:?}"),
        }
    }

    fn counter(&self, key: &str) -> Reply {
        self.counters.get(key).map_or(NIL, Reply::bulk)
    }

    fn set(&mut self, key: &str) -> &mut Members {
        self.sets.entry(key.into()).or_default()
    }

    fn entries(&mut self, key: &str, reverse: bool) -> Vec<Entry> {
        in_order(self.set(key), reverse)
    }

    /// Whether the member is new. An old one keeps its deadline.
    fn add(&mut self, key: &str, name: &str, score: i64) -> bool {
        let set = self.set(key);
        let is_new = !set.contains_key(name);
        set.entry(name.into()).or_insert(Member::new(0)).score = score;
        is_new
    }

    fn store(&mut self, key: &str, members: Members) -> Reply {
        *self.set(key) = members;
        count(self.set(key).len())
    }

    fn store_plain(&mut self, key: &str, sources: &[&str], quorum: usize) -> Reply {
        let members = self.combine(sources, &[], quorum).into_keys();
        self.store(key, members.map(|name| (name, Member::new(1))).collect())
    }

    fn zadd(&mut self, key: &str, args: &[&str]) -> Reply {
        let start = args.iter().position(|arg| arg.starts_with('m')).unwrap() - 1;
        let (options, pairs) = args.split_at(start);
        let has = |flag| options.contains(&flag);
        let mut counted = 0;
        for pair in pairs.chunks(2) {
            let (score, name) = (int(pair[0]), pair[1]);
            let old = self.set(key).get(name).map(|member| member.score);
            let allowed = match old {
                Some(old) => !has("NX") && score != old && (!has("GT") || score > old),
                None => !has("XX"),
            };
            if allowed && (self.add(key, name, score) || has("CH")) {
                counted += 1;
            }
        }
        for (name, reverse) in [("KEEPMAX", true), ("KEEPMIN", false)] {
            let keep = option(options, name).map_or(usize::MAX, |n| int(n) as usize);
            for (_, name) in self.entries(key, reverse).iter().skip(keep) {
                self.set(key).remove(name);
            }
        }
        Reply::Int(counted)
    }

    fn algebra(&self, name: &str, args: &[&str]) -> Members {
        let (keys, options) = args[1..].split_at(int(args[0]) as usize);
        let is_union = name.starts_with("ZUNION");
        self.combine(keys, options, if is_union { 1 } else { keys.len() })
    }

    /// The members that at least `quorum` of the keys hold. WEIGHTS must be the first option.
    fn combine(&self, keys: &[&str], options: &[&str], quorum: usize) -> Members {
        let aggregate = option(options, "AGGREGATE");
        let mut terms = BTreeMap::<String, Vec<i64>>::new();
        for (index, key) in keys.iter().enumerate() {
            let weight = option(options, "WEIGHTS").map_or(1, |_| int(options[index + 1]));
            for (name, member) in self.sets.get(*key).into_iter().flatten() {
                let counts = aggregate == Some("COUNT");
                let term = weight * if counts { 1 } else { member.score };
                terms.entry(name.clone()).or_default().push(term);
            }
        }
        terms.retain(|_, terms| terms.len() >= quorum);
        let total = |terms: Vec<i64>| match aggregate {
            Some("MAX") => terms.into_iter().max().unwrap(),
            _ => terms.into_iter().sum(),
        };
        let members = terms.into_iter();
        members.map(|(k, t)| (k, Member::new(total(t)))).collect()
    }

    fn pop(&mut self, key: &str, min: i64, max: i64, reverse: bool, limit: i64) -> Vec<Entry> {
        let mut popped = self.entries(key, reverse);
        popped.retain(|(score, _)| (min..=max).contains(score));
        popped.truncate(limit as usize);
        for (_, name) in &popped {
            self.set(key).remove(name);
        }
        popped
    }

    fn pop_first(&mut self, keys: &[&str], max: i64, limit: i64) -> Option<(Reply, Vec<Entry>)> {
        keys.iter().find_map(|key| {
            let popped = self.pop(key, i64::MIN, max, false, limit);
            (!popped.is_empty()).then(|| (Reply::bulk(key), popped))
        })
    }

    fn mpop(&mut self, keys: &[&str], max: i64, limit: &str) -> Reply {
        let Some((key, popped)) = self.pop_first(keys, max, int(limit)) else {
            return NIL_ARRAY;
        };
        let pairs = popped.iter().map(|entry| Reply::Array(pair(entry).into()));
        Reply::Array(vec![key, Reply::Array(pairs.collect())])
    }

    fn rank(&mut self, key: &str, name: &str, reverse: bool, options: &[&str]) -> Reply {
        let entries = self.entries(key, reverse);
        let with_score = options.contains(&"WITHSCORE");
        let Some(mut rank) = entries.iter().position(|entry| entry.1 == name) else {
            return if with_score { NIL_ARRAY } else { NIL };
        };
        let score = entries[rank].0;
        if options.contains(&"TIES") {
            rank = entries.iter().position(|entry| entry.0 == score).unwrap();
        }
        if with_score {
            return Reply::Array(vec![count(rank), Reply::bulk(score)]);
        }
        count(rank)
    }

    fn around(&mut self, key: &str, name: &str, reach: [usize; 2], options: &[&str]) -> Reply {
        let entries = self.entries(key, options.contains(&"REV"));
        let Some(rank) = entries.iter().position(|entry| entry.1 == name) else {
            return NIL_ARRAY;
        };
        let first = rank.saturating_sub(reach[0]);
        let window = &entries[first..entries.len().min(rank + reach[1] + 1)];
        let members = if options.contains(&"WITHSCORES") {
            with_scores(window)
        } else {
            names(window.iter().map(|entry| &entry.1))
        };
        Reply::Array(vec![count(first), members])
    }

    fn quantiles(&mut self, key: &str, quantiles: &[&str]) -> Reply {
        let entries = self.entries(key, false);
        if entries.is_empty() {
            return NIL_ARRAY;
        }
        let score = |q: &&str| {
            let position = (q.parse::<f64>().unwrap() * entries.len() as f64).ceil() as usize;
            Reply::bulk(entries[position.saturating_sub(1)].0)
        };
        Reply::Array(quantiles.iter().map(score).collect())
    }

    /// The ZEXPIRE and SEXPIRE families. `verb` is the command without its first letter.
    fn deadlines(&mut self, verb: &str, key: &str, args: &[&str]) -> Reply {
        let start = args.iter().position(|arg| *arg == "MEMBERS").unwrap();
        let set = self.set(key);
        let mut code = |name: &str| {
            let Some(member) = set.get_mut(name) else {
                return -2;
            };
            let old = member.deadline_ms;
            let new = match verb {
                "PEXPIRETIME" => return old.unwrap_or(-1),
                "PERSIST" => return member.deadline_ms.take().map_or(-1, |_| 1),
                "PEXPIREAT" => int(args[0]),
                "EXPIREAT" => int(args[0]) * 1000,
                _ => panic!("the model lacks {verb}"),
            };
            let allowed = match args[1] {
                "NX" => old.is_none(),
                "XX" => old.is_some(),
                "GT" => old.is_some_and(|old| new > old),
                "LT" => old.is_none_or(|old| new < old),
                _ => true,
            };
            if !allowed {
                return 0;
            }
            member.deadline_ms = Some(new);
            if new > NOW * 1000 {
                return 1;
            }
            set.remove(name);
            2
        };
        let codes = args[start + 2..].iter().map(|name| Reply::Int(code(name)));
        Reply::Array(codes.collect())
    }
}
