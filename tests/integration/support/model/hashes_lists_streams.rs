//! The model's hashes, lists and streams. A stream's ids all have 1 for their milliseconds.

use std::collections::{BTreeMap, VecDeque};

use crate::support::Reply;

#[derive(Clone, Debug, Default, Hash, PartialEq, Eq)]
struct Stream {
    next_sequence: usize,
    entries: BTreeMap<usize, String>,
}

#[derive(Clone, Debug, Default, Hash, PartialEq, Eq)]
pub struct HashesListsStreams {
    /// In order of insertion.
    hashes: BTreeMap<String, Vec<[String; 2]>>,
    lists: BTreeMap<String, VecDeque<String>>,
    streams: BTreeMap<String, Stream>,
}

fn number(text: &str) -> usize {
    text.trim_start_matches("1-").parse().unwrap()
}

fn count(count: usize) -> Reply {
    Reply::Int(count as i64)
}

fn bulk(text: Option<impl ToString>) -> Reply {
    text.map_or(Reply::Nil('$'), Reply::bulk)
}

fn array(texts: impl IntoIterator<Item = impl ToString>) -> Reply {
    Reply::Array(texts.into_iter().map(Reply::bulk).collect())
}

impl HashesListsStreams {
    /// `None` for a command that is about some other type.
    pub fn apply(&mut self, command: &[&str]) -> Option<Reply> {
        let reply = (self.on_hash(command))
            .or_else(|| self.on_list(command))
            .or_else(|| self.on_stream(command));
        self.hashes.retain(|_, pairs| !pairs.is_empty());
        self.lists.retain(|_, list| !list.is_empty());
        reply
    }

    fn hash(&mut self, key: &str) -> &mut Vec<[String; 2]> {
        self.hashes.entry(key.into()).or_default()
    }

    fn field(&mut self, key: &str, field: &str) -> Option<&mut String> {
        let pair = self.hash(key).iter_mut().find(|pair| pair[0] == field);
        pair.map(|pair| &mut pair[1])
    }

    fn set_field(&mut self, key: &str, field: &str, value: &str) -> bool {
        let is_new = self
            .field(key, field)
            .map(|old| *old = value.into())
            .is_none();
        (self.hash(key)).extend(is_new.then(|| [field.into(), value.into()]));
        is_new
    }

    fn on_hash(&mut self, command: &[&str]) -> Option<Reply> {
        Some(match *command {
            ["HSET", key, ref pairs @ ..] => {
                let pairs = pairs.chunks(2);
                count(pairs.filter(|it| self.set_field(key, it[0], it[1])).count())
            }
            ["HINCRBY", key, field, by] => {
                let sum = self.field(key, field).map_or(0, |old| number(old)) + number(by);
                self.set_field(key, field, &sum.to_string());
                count(sum)
            }
            ["HDEL", key, field] => {
                let before = self.hash(key).len();
                self.hash(key).retain(|pair| pair[0] != field);
                count(before - self.hash(key).len())
            }
            ["HGET", key, field] => bulk(self.field(key, field)),
            ["HGETALL", key] => array(self.hash(key).concat()),
            _ => return None,
        })
    }

    fn list(&mut self, key: &str) -> &mut VecDeque<String> {
        self.lists.entry(key.into()).or_default()
    }

    /// A side is any word that starts with L or R.
    fn push(&mut self, key: &str, side: &str, element: &str) {
        let list = self.list(key);
        let index = if side.starts_with('L') { 0 } else { list.len() };
        list.insert(index, element.into());
    }

    fn pop(&mut self, key: &str, side: &str) -> Option<String> {
        match side.starts_with('L') {
            true => self.list(key).pop_front(),
            false => self.list(key).pop_back(),
        }
    }

    fn on_list(&mut self, command: &[&str]) -> Option<Reply> {
        Some(match *command {
            [side @ ("LPUSH" | "RPUSH"), key, ref elements @ ..] => {
                elements.iter().for_each(|it| self.push(key, side, it));
                count(self.list(key).len())
            }
            [side @ ("LPOP" | "RPOP"), key] => bulk(self.pop(key, side)),
            [name @ ("BLPOP" | "BRPOP"), ref keys @ .., _] => {
                let pop = |key: &&str| Some([key.to_string(), self.pop(key, &name[1..])?]);
                keys.iter().find_map(pop).map_or(Reply::Nil('*'), array)
            }
            ["LMPOP", _, ref keys @ .., side, "COUNT", most] => {
                let Some(key) = keys.iter().find(|key| !self.list(key).is_empty()) else {
                    return Some(Reply::Nil('*'));
                };
                let popped = std::iter::from_fn(|| self.pop(key, side)).take(number(most));
                Reply::Array(vec![Reply::bulk(key), array(popped)])
            }
            ["LMOVE" | "BLMOVE", source, destination, from, to, ..] => {
                bulk((self.pop(source, from)).inspect(|it| self.push(destination, to, it)))
            }
            ["LREM", key, "0", element] => {
                let before = self.list(key).len();
                self.list(key).retain(|other| other != element);
                count(before - self.list(key).len())
            }
            ["LINSERT", key, "BEFORE", pivot, element] => {
                let list = self.list(key);
                match list.iter().position(|other| other == pivot) {
                    Some(index) => list.insert(index, element.into()),
                    None => return Some(Reply::Int(-i64::from(!list.is_empty()))),
                }
                count(list.len())
            }
            ["LTRIM", key, "0", stop] => {
                self.list(key).truncate(number(stop) + 1);
                Reply::Simple("OK".into())
            }
            ["LLEN", key] => count(self.list(key).len()),
            ["LRANGE", key, "0", "-1"] => array(self.list(key).iter()),
            _ => return None,
        })
    }

    fn entries(&self, key: &str, from: usize) -> Vec<Reply> {
        let streams = self.streams.get(key).into_iter();
        let entry = |(sequence, value): (_, &String)| {
            let id = Reply::bulk(format!("1-{sequence}"));
            Reply::Array(vec![id, array(["f", value])])
        };
        (streams.flat_map(|stream| stream.entries.range(from..).map(entry))).collect()
    }

    fn on_stream(&mut self, command: &[&str]) -> Option<Reply> {
        Some(match *command {
            ["XADD", key, "MAXLEN", most, "1-*", "f", value] => {
                let stream = self.streams.entry(key.into()).or_default();
                stream.entries.insert(stream.next_sequence, value.into());
                while stream.entries.len() > number(most) {
                    stream.entries.pop_first();
                }
                stream.next_sequence += 1;
                Reply::bulk(format!("1-{}", stream.next_sequence - 1))
            }
            ["XDEL", key, id] => {
                let stream = self.streams.get_mut(key);
                count(
                    stream
                        .and_then(|it| it.entries.remove(&number(id)))
                        .iter()
                        .count(),
                )
            }
            ["XRANGE", key, "-", "+"] => Reply::Array(self.entries(key, 0)),
            ["XREAD", .., "STREAMS", first, second, first_id, second_id] => {
                let read = |(key, id)| {
                    let entries =
                        Some(self.entries(key, number(id) + 1)).filter(|it| !it.is_empty());
                    Some(Reply::Array(vec![Reply::bulk(key), Reply::Array(entries?)]))
                };
                let found = [(first, first_id), (second, second_id)].map(read);
                match found.into_iter().flatten().collect::<Vec<_>>() {
                    found if found.is_empty() => Reply::Nil('*'),
                    found => Reply::Array(found),
                }
            }
            _ => return None,
        })
    }
}
