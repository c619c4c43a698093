//! The keyspace event of each command's changes. Most have their command's name.

use super::Spec;
use crate::keyspace::{Event, Kind};

pub(super) fn event_of(spec: &Spec) -> Event {
    let name = match spec.name {
        // Their handlers name what they do, if anyone is to hear of it.
        "rename"
        | "renamenx"
        | "move"
        | "xadd"
        | "xack"
        | "xackdel"
        | "xdelex"
        | "xclaim"
        | "xautoclaim"
        | "xgroup|createconsumer" => return Event::NONE,
        "copy" => return Event::generic("copy_to"),
        "restore" | "restore-asking" => return Event::generic("restore"),
        "sort" => return Kind::List.event("sortstore"),
        "geoadd" => "zadd",
        "georadius" | "georadiusbymember" => "georadiusstore",
        "zpopbyscore" => "zremrangebyscore",
        "smove" => "srem",
        "hmset" | "hsetnx" | "hsetex" => "hset",
        "hgetdel" => "hdel",
        "hgetex" => "hpersist",
        "lpushx" => "lpush",
        "rpushx" => "rpush",
        "getset" | "setex" | "psetex" | "setnx" | "mset" | "msetnx" | "msetex" | "bitop" => "set",
        "incr" | "decr" | "decrby" => "incrby",
        "bitfield" => "setbit",
        "pfmerge" => "pfadd",
        "xgroup|create" => "xgroup-create",
        "xgroup|setid" => "xgroup-setid",
        "xgroup|destroy" => "xgroup-destroy",
        "xgroup|delconsumer" => "xgroup-delconsumer",
        own => own,
    };
    match spec.group {
        "sorted-set" | "geo" => Kind::SortedSet.event(name),
        "set" => Kind::Set.event(name),
        "hash" => Kind::Hash.event(name),
        "list" => Kind::List.event(name),
        "stream" => Kind::Stream.event(name),
        "string" | "bitmap" | "hyperloglog" => Kind::String.event(name),
        _ => Event::generic(name),
    }
}
