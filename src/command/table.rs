//! The command table. One row drives routing, COMMAND, the metrics and the manual's list.

use std::sync::LazyLock;

use super::common::time::Time;
use super::common::{member_expire, members};
use super::geo::Form;
use super::key_spec::Access::{Exclusive, Shared};
use super::keys::{dump, expire, migrate, slots, sort, survey};
use super::sorted_set::range::{By, End};
use super::sorted_set::{leaderboard, pop, range};
use super::{
    Find, Flags, Handler, Interest, KeySpec, MessageKind, Prefetch, SessionCommand, Spec, hints,
};
use super::{functions, geo, hash, keyless, keys, list, pubsub, set, sorted_set, stream, string};
use crate::collections::algebra::Operation;
use crate::collections::{Direction, Side};
use crate::keyspace::{Event, Kind};

const fn span(first: usize, last: isize) -> Find {
    Find::Range {
        first,
        last,
        step: 1,
    }
}

type Keys = &'static [KeySpec];
const NO_KEYS: Keys = &[];
const READS_ONE: Keys = &[KeySpec(span(1, 1), Shared)];
const READS_SECOND: Keys = &[KeySpec(span(2, 2), Shared)];
const READS_ALL: Keys = &[KeySpec(span(1, -1), Shared)];
const READS_COUNTED: Keys = &[KeySpec(Find::Counted(1), Shared)];
const READS_STREAMS: Keys = &[KeySpec(Find::Streams, Shared)];
const CHANGES_ONE: Keys = &[KeySpec(span(1, 1), Exclusive)];
const CHANGES_SECOND: Keys = &[KeySpec(span(2, 2), Exclusive)];
const READS_TWO: Keys = &[KeySpec(span(1, 2), Shared)];
const CONSUMES_STREAMS: Keys = &[KeySpec(Find::Streams, Exclusive)];
const CHANGES_COUNTED_PAIRS: Keys = &[KeySpec(Find::CountedPairs(1), Exclusive)];
const STORES_AFTER_WORD: Keys = &[CHANGES_SECOND[0], KeySpec(span(3, -1), Shared)];
const CHANGES_TWO: Keys = &[KeySpec(span(1, 2), Exclusive)];
const CHANGES_ALL: Keys = &[KeySpec(span(1, -1), Exclusive)];
const CHANGES_PAIRS: Keys = &[KeySpec(
    Find::Range {
        first: 1,
        last: -1,
        step: 2,
    },
    Exclusive,
)];
const STORES_ONE: Keys = &[CHANGES_ONE[0], READS_SECOND[0]];
const STORES_ALL: Keys = &[CHANGES_ONE[0], KeySpec(span(2, -1), Shared)];
const STORES_COUNTED: Keys = &[CHANGES_ONE[0], KeySpec(Find::Counted(2), Shared)];
const POPS_COUNTED: Keys = &[KeySpec(Find::Counted(1), Exclusive)];
const AWAITS_LISTED: Keys = &[KeySpec(span(1, -2), Exclusive)];
const AWAITS_COUNTED: Keys = &[KeySpec(Find::Counted(2), Exclusive)];
const SORTS: Keys = &[
    READS_ONE[0],
    KeySpec(Find::SortDestination(sort::destination), Exclusive),
];
const MIGRATES: Keys = &[KeySpec(Find::Migrated(migrate::keys), Exclusive)];
const SCRIPT_READS: Keys = &[KeySpec(Find::Counted(2), Shared)];
const SCRIPT_CHANGES: Keys = &[KeySpec(Find::Counted(2), Exclusive)];
/// The log names COPY's source and not its contents, so the source must be held until logged.
const COPIES: Keys = &[CHANGES_ONE[0], KeySpec(Find::CopyDestination, Exclusive)];
const MOVES: Keys = &[CHANGES_ONE[0], KeySpec(Find::MoveDestination, Exclusive)];
const MAY_STORE_FROM_6: Keys = &may_store(6);
const MAY_STORE_FROM_5: Keys = &may_store(5);

const fn may_store(from: usize) -> [KeySpec; 3] {
    const fn after(word: &'static str, from: usize) -> KeySpec {
        KeySpec(Find::GeoDestination { word, from }, Exclusive)
    }
    [READS_ONE[0], after("STORE", from), after("STOREDIST", from)]
}

/// Rows of `name, arity, keys, [flags], handler, summary`, and perhaps what to prefetch and `=> hints`.
macro_rules! table {
    ($($group:literal { $($name:literal, $arity:literal, $keys:ident, [$($flag:ident)*], $kind:ident $(($handler:expr))?, $summary:literal $(, $prefetch:ident)? $(=> $hints:ident)?;)* })*) => {
        vec![$($(Spec {
            name: $name,
            arity: $arity,
            keys: $keys,
            flags: Flags::empty() $(| Flags::$flag)*,
            handler: Handler::$kind $(($handler))?,
            prefetch: [$(Prefetch::$prefetch,)? Prefetch::Nothing][0],
            group: $group,
            summary: $summary,
            hints: [$(hints::$hints,)? &[]][0],
            event: Event::NONE, id: 0,
        },)*)*]
    };
}

pub static COMMANDS: LazyLock<Vec<Spec>> = LazyLock::new(|| {
    let mut rows = rows();
    for (id, row) in rows.iter_mut().enumerate() {
        (row.id, row.event) = (id, super::events::event_of(row));
        row.flags
            .set(Flags::WRITE, matches!(row.handler, Handler::Write(_)));
        row.flags.set(Flags::SUBCOMMAND, row.name.contains('|'));
    }
    rows
});

#[rustfmt::skip]
fn rows() -> Vec<Spec> {
    table! {
        "sorted-set" {
            "zadd", -4, CHANGES_ONE, [GROWS BY_NAME FAST], Write(sorted_set::zadd),
                "Adds members or changes their scores.", Add;
            "zincrby", 4, CHANGES_ONE, [GROWS BY_NAME FAST TELLS], Write(sorted_set::zincrby),
                "Adds to a member's score.", Increment;
            "zrem", -3, CHANGES_ONE, [BY_NAME FAST], Write(sorted_set::zrem),
                "Removes members.", Rank;
            "zcard", 2, READS_ONE, [BY_NAME FAST BLIND], Read(|keys, call| members::cardinality(keys, call, Kind::SortedSet)),
                "Counts the members.";
            "zscore", 3, READS_ONE, [BY_NAME FAST], Read(sorted_set::zscore),
                "Gives a member's score.", Member;
            "zmscore", -3, READS_ONE, [BY_NAME FAST], Read(sorted_set::zmscore),
                "Gives the scores of several members.", Member;
            "zrank", -3, READS_ONE, [FAST], Read(sorted_set::zrank),
                "Gives a member's rank from the lowest score.", Rank;
            "zrevrank", -3, READS_ONE, [FAST], Read(sorted_set::zrevrank),
                "Gives a member's rank from the highest score.", Rank;
            "zcount", 4, READS_ONE, [FAST], Read(|keys, call| range::count(keys, call, By::Score)),
                "Counts the members in a range of scores.", Score;
            "zlexcount", 4, READS_ONE, [FAST], Read(|keys, call| range::count(keys, call, By::Member)),
                "Counts the members in a range of names.";
            "zrange", -4, READS_ONE, [], Read(|keys, call| range::read(keys, call, None)),
                "Lists members by rank, score or name.", Range;
            "zrevrange", -4, READS_ONE, [], Read(|keys, call| range::read(keys, call, Some((By::Rank, End::Max)))),
                "Lists members by rank, highest first.", IndexFromMax;
            "zrangebyscore", -4, READS_ONE, [], Read(|keys, call| range::read(keys, call, Some((By::Score, End::Min)))),
                "Lists members by score.", Score;
            "zrevrangebyscore", -4, READS_ONE, [], Read(|keys, call| range::read(keys, call, Some((By::Score, End::Max)))),
                "Lists members by score, highest first.", Score;
            "zrangebylex", -4, READS_ONE, [], Read(|keys, call| range::read(keys, call, Some((By::Member, End::Min)))),
                "Lists members by name.";
            "zrevrangebylex", -4, READS_ONE, [], Read(|keys, call| range::read(keys, call, Some((By::Member, End::Max)))),
                "Lists members by name, last first.";
            "zrangestore", -5, STORES_ONE, [GROWS], Write(range::zrangestore),
                "Stores a range under another key.";
            "zremrangebyrank", 4, CHANGES_ONE, [], Write(|keys, call| range::remove(keys, call, By::Rank)),
                "Removes a range of ranks.";
            "zremrangebyscore", 4, CHANGES_ONE, [], Write(|keys, call| range::remove(keys, call, By::Score)),
                "Removes a range of scores.";
            "zremrangebylex", 4, CHANGES_ONE, [], Write(|keys, call| range::remove(keys, call, By::Member)),
                "Removes a range of names.";
            "zunion", -3, READS_COUNTED, [], Read(|keys, call| sorted_set::zcombine(keys, call, Operation::Union)),
                "Lists the union of sorted sets." => ZCOMBINE;
            "zunionstore", -4, STORES_COUNTED, [GROWS], Write(|keys, call| sorted_set::zstore(keys, call, Operation::Union)),
                "Stores the union of sorted sets." => ZSTORE;
            "zinter", -3, READS_COUNTED, [INTERSECTS], Read(|keys, call| sorted_set::zcombine(keys, call, Operation::Intersection)),
                "Lists the intersection of sorted sets." => ZCOMBINE;
            "zinterstore", -4, STORES_COUNTED, [GROWS], Write(|keys, call| sorted_set::zstore(keys, call, Operation::Intersection)),
                "Stores the intersection of sorted sets." => ZSTORE;
            "zdiff", -3, READS_COUNTED, [], Read(|keys, call| sorted_set::zcombine(keys, call, Operation::Difference)),
                "Lists the difference of sorted sets." => ZDIFF;
            "zdiffstore", -4, STORES_COUNTED, [GROWS], Write(|keys, call| sorted_set::zstore(keys, call, Operation::Difference)),
                "Stores the difference of sorted sets." => ZDIFFSTORE;
            "zintercard", -3, READS_COUNTED, [INTERSECTS], Read(sorted_set::zintercard),
                "Counts the intersection of sorted sets.";
            "zpopmin", -2, CHANGES_ONE, [FAST TELLS], Write(|keys, call| pop::zpop(keys, call, End::Min)),
                "Pops the members with the lowest scores.", PopMin;
            "zpopmax", -2, CHANGES_ONE, [FAST TELLS], Write(|keys, call| pop::zpop(keys, call, End::Max)),
                "Pops the members with the highest scores.", PopMax;
            "zmpop", -4, POPS_COUNTED, [TELLS], Write(pop::zmpop),
                "Pops from the first key that has members.";
            "bzpopmin", -3, AWAITS_LISTED, [BLOCKS FAST TELLS], Write(|keys, call| pop::bzpop(keys, call, End::Min)),
                "Pops the lowest member, waiting for one if need be.";
            "bzpopmax", -3, AWAITS_LISTED, [BLOCKS FAST TELLS], Write(|keys, call| pop::bzpop(keys, call, End::Max)),
                "Pops the highest member, waiting for one if need be.";
            "bzmpop", -5, AWAITS_COUNTED, [BLOCKS TELLS], Write(pop::bzmpop),
                "Pops from the first key that has members, waiting if need be.";
            "zrandmember", -2, READS_ONE, [], Read(sorted_set::zrandmember),
                "Picks members at random.";
            "zscan", -3, READS_ONE, [], Read(sorted_set::zscan),
                "Walks the members with a cursor." => ZSCAN;
            "zaround", -5, READS_ONE, [EXTENSION], Read(leaderboard::zaround),
                "Lists a member and its neighbours.", Rank => ZAROUND;
            "zquantile", -3, READS_ONE, [FAST EXTENSION], Read(leaderboard::zquantile),
                "Gives the scores at quantiles." => ZQUANTILE;
            "zsum", -2, READS_ONE, [EXTENSION], Read(range::zsum),
                "Adds up the scores, of all members or of a range." => ZSUM;
            "zpopbyscore", -4, CHANGES_ONE, [EXTENSION TELLS], Write(pop::zpopbyscore),
                "Pops members within a range of scores." => ZPOPBYSCORE;
            "bzpopdue", -4, AWAITS_COUNTED, [BLOCKS EXTENSION TELLS], Write(pop::bzpopdue),
                "Pops members whose time has come, waiting if need be." => BZPOPDUE;
            "zmove", -4, CHANGES_TWO, [EXTENSION TELLS], Write(sorted_set::zmove),
                "Moves the lowest or highest member to another sorted set." => ZMOVE;
            "bzmove", -5, CHANGES_TWO, [BLOCKS EXTENSION TELLS], Write(sorted_set::bzmove),
                "Moves the lowest or highest member to another sorted set, or waits for one." => BZMOVE;
            "zexpire", -6, CHANGES_ONE, [GROWS FAST EXTENSION BY_NAME], Write(|keys, call| member_expire::expire(keys, call, Kind::SortedSet, Time::Seconds)),
                "Sets members' deadlines in seconds from now." => MEMBER_EXPIRE;
            "zpexpire", -6, CHANGES_ONE, [GROWS FAST EXTENSION BY_NAME], Write(|keys, call| member_expire::expire(keys, call, Kind::SortedSet, Time::Milliseconds)),
                "Sets members' deadlines in milliseconds from now." => MEMBER_PEXPIRE;
            "zexpireat", -6, CHANGES_ONE, [GROWS FAST EXTENSION BY_NAME], Write(|keys, call| member_expire::expire(keys, call, Kind::SortedSet, Time::UnixSeconds)),
                "Sets members' deadlines in Unix seconds." => MEMBER_EXPIREAT;
            "zpexpireat", -6, CHANGES_ONE, [GROWS FAST EXTENSION BY_NAME], Write(|keys, call| member_expire::expire(keys, call, Kind::SortedSet, Time::UnixMilliseconds)),
                "Sets members' deadlines in Unix milliseconds." => MEMBER_PEXPIREAT;
            "zttl", -5, READS_ONE, [FAST EXTENSION BY_NAME], Read(|keys, call| member_expire::ttl(keys, call, Kind::SortedSet, Time::Seconds)),
                "Gives members' deadlines in seconds from now." => OF_MEMBERS;
            "zpttl", -5, READS_ONE, [FAST EXTENSION BY_NAME], Read(|keys, call| member_expire::ttl(keys, call, Kind::SortedSet, Time::Milliseconds)),
                "Gives members' deadlines in milliseconds from now." => OF_MEMBERS;
            "zexpiretime", -5, READS_ONE, [FAST EXTENSION BY_NAME], Read(|keys, call| member_expire::ttl(keys, call, Kind::SortedSet, Time::UnixSeconds)),
                "Gives members' deadlines in Unix seconds." => OF_MEMBERS;
            "zpexpiretime", -5, READS_ONE, [FAST EXTENSION BY_NAME], Read(|keys, call| member_expire::ttl(keys, call, Kind::SortedSet, Time::UnixMilliseconds)),
                "Gives members' deadlines in Unix milliseconds." => OF_MEMBERS;
            "zpersist", -5, CHANGES_ONE, [FAST EXTENSION BY_NAME], Write(|keys, call| member_expire::persist(keys, call, Kind::SortedSet)),
                "Clears members' deadlines." => OF_MEMBERS;
        }
        "set" {
            "sadd", -3, CHANGES_ONE, [GROWS BY_NAME FAST], Write(set::sadd),
                "Adds members.", Member;
            "srem", -3, CHANGES_ONE, [BY_NAME FAST], Write(set::srem),
                "Removes members.", Member;
            "scard", 2, READS_ONE, [BY_NAME FAST BLIND], Read(|keys, call| members::cardinality(keys, call, Kind::Set)),
                "Counts the members.";
            "smembers", 2, READS_ONE, [], Read(set::smembers),
                "Lists the members.";
            "sismember", 3, READS_ONE, [BY_NAME FAST BLIND], Read(set::sismember),
                "Says whether a member is there.", Member;
            "smismember", -3, READS_ONE, [BY_NAME FAST], Read(set::smismember),
                "Says which of several members are there.", Member;
            "smove", 4, CHANGES_TWO, [FAST TELLS], Write(set::smove),
                "Moves a member to another set.";
            "spop", -2, CHANGES_ONE, [FAST TELLS], Write(set::spop),
                "Pops members at random.";
            "srandmember", -2, READS_ONE, [], Read(set::srandmember),
                "Picks members at random.";
            "sscan", -3, READS_ONE, [], Read(set::sscan),
                "Walks the members with a cursor.";
            "sunion", -2, READS_ALL, [], Read(|keys, call| set::scombine(keys, call, Operation::Union)),
                "Lists the union of sets.";
            "sunionstore", -3, STORES_ALL, [GROWS], Write(|keys, call| set::sstore(keys, call, Operation::Union)),
                "Stores the union of sets.";
            "sinter", -2, READS_ALL, [INTERSECTS], Read(|keys, call| set::scombine(keys, call, Operation::Intersection)),
                "Lists the intersection of sets.";
            "sinterstore", -3, STORES_ALL, [GROWS], Write(|keys, call| set::sstore(keys, call, Operation::Intersection)),
                "Stores the intersection of sets.";
            "sdiff", -2, READS_ALL, [], Read(|keys, call| set::scombine(keys, call, Operation::Difference)),
                "Lists the difference of sets.";
            "sdiffstore", -3, STORES_ALL, [GROWS], Write(|keys, call| set::sstore(keys, call, Operation::Difference)),
                "Stores the difference of sets.";
            "sintercard", -3, READS_COUNTED, [INTERSECTS], Read(|keys, call| set::scount(keys, call, Operation::Intersection)),
                "Counts the intersection of sets.";
            "sunioncard", -3, READS_COUNTED, [], Read(|keys, call| set::scount(keys, call, Operation::Union)),
                "Counts the union of sets." => SUNIONCARD;
            "sdiffcard", -3, READS_COUNTED, [], Read(|keys, call| set::scount(keys, call, Operation::Difference)),
                "Counts the difference of sets." => SDIFFCARD;
            "sexpire", -6, CHANGES_ONE, [GROWS FAST EXTENSION BY_NAME], Write(|keys, call| member_expire::expire(keys, call, Kind::Set, Time::Seconds)),
                "Sets members' deadlines in seconds from now." => MEMBER_EXPIRE;
            "spexpire", -6, CHANGES_ONE, [GROWS FAST EXTENSION BY_NAME], Write(|keys, call| member_expire::expire(keys, call, Kind::Set, Time::Milliseconds)),
                "Sets members' deadlines in milliseconds from now." => MEMBER_PEXPIRE;
            "sexpireat", -6, CHANGES_ONE, [GROWS FAST EXTENSION BY_NAME], Write(|keys, call| member_expire::expire(keys, call, Kind::Set, Time::UnixSeconds)),
                "Sets members' deadlines in Unix seconds." => MEMBER_EXPIREAT;
            "spexpireat", -6, CHANGES_ONE, [GROWS FAST EXTENSION BY_NAME], Write(|keys, call| member_expire::expire(keys, call, Kind::Set, Time::UnixMilliseconds)),
                "Sets members' deadlines in Unix milliseconds." => MEMBER_PEXPIREAT;
            "sttl", -5, READS_ONE, [FAST EXTENSION BY_NAME], Read(|keys, call| member_expire::ttl(keys, call, Kind::Set, Time::Seconds)),
                "Gives members' deadlines in seconds from now." => OF_MEMBERS;
            "spttl", -5, READS_ONE, [FAST EXTENSION BY_NAME], Read(|keys, call| member_expire::ttl(keys, call, Kind::Set, Time::Milliseconds)),
                "Gives members' deadlines in milliseconds from now." => OF_MEMBERS;
            "sexpiretime", -5, READS_ONE, [FAST EXTENSION BY_NAME], Read(|keys, call| member_expire::ttl(keys, call, Kind::Set, Time::UnixSeconds)),
                "Gives members' deadlines in Unix seconds." => OF_MEMBERS;
            "spexpiretime", -5, READS_ONE, [FAST EXTENSION BY_NAME], Read(|keys, call| member_expire::ttl(keys, call, Kind::Set, Time::UnixMilliseconds)),
                "Gives members' deadlines in Unix milliseconds." => OF_MEMBERS;
            "spersist", -5, CHANGES_ONE, [FAST EXTENSION BY_NAME], Write(|keys, call| member_expire::persist(keys, call, Kind::Set)),
                "Clears members' deadlines." => OF_MEMBERS;
        }
        "geo" {
            "geoadd", -5, CHANGES_ONE, [GROWS], Write(geo::geoadd),
                "Adds places or moves them.";
            "geopos", -2, READS_ONE, [BY_NAME], Read(geo::geopos),
                "Gives the coordinates of places.";
            "geohash", -2, READS_ONE, [BY_NAME], Read(geo::geohash),
                "Gives the geohashes of places.";
            "geodist", -4, READS_ONE, [BY_NAME], Read(geo::geodist),
                "Gives the distance between two places.";
            "geosearch", -7, READS_ONE, [], Read(|keys, call| geo::search(keys, call, Form::Search)),
                "Lists the places in a circle or a box.";
            "geosearchstore", -8, STORES_ONE, [GROWS], Write(|keys, call| geo::search_and_store(keys, call, Form::Search)),
                "Stores the places in a circle or a box.";
            "georadius", -6, MAY_STORE_FROM_6, [GROWS], Write(|keys, call| geo::search_and_store(keys, call, Form::Radius)),
                "Lists or stores the places near a point.";
            "georadius_ro", -6, READS_ONE, [], Read(|keys, call| geo::search(keys, call, Form::Radius)),
                "Lists the places near a point.";
            "georadiusbymember", -5, MAY_STORE_FROM_5, [GROWS], Write(|keys, call| geo::search_and_store(keys, call, Form::RadiusByMember)),
                "Lists or stores the places near another.";
            "georadiusbymember_ro", -5, READS_ONE, [], Read(|keys, call| geo::search(keys, call, Form::RadiusByMember)),
                "Lists the places near another.";
        }
        "hash" {
            "hset", -4, CHANGES_ONE, [GROWS BY_NAME FAST], Write(hash::hset),
                "Sets fields.", Member;
            "hmset", -4, CHANGES_ONE, [GROWS BY_NAME FAST], Write(hash::hmset),
                "Sets fields, and answers OK.", Member;
            "hsetnx", 4, CHANGES_ONE, [GROWS BY_NAME FAST], Write(hash::hsetnx),
                "Sets a field if it is absent.", Member;
            "hdel", -3, CHANGES_ONE, [BY_NAME FAST], Write(hash::hdel),
                "Removes fields.", Member;
            "hincrby", 4, CHANGES_ONE, [GROWS BY_NAME FAST TELLS], Write(hash::hincrby),
                "Adds an integer to a field.", Member;
            "hincrbyfloat", 4, CHANGES_ONE, [GROWS BY_NAME FAST TELLS], Write(hash::hincrbyfloat),
                "Adds a number to a field.", Member;
            "hget", 3, READS_ONE, [BY_NAME FAST], Read(hash::hget),
                "Gives a field's value.", Member;
            "hmget", -3, READS_ONE, [BY_NAME FAST], Read(hash::hmget),
                "Gives the values of several fields.", Member;
            "hexists", 3, READS_ONE, [BY_NAME FAST BLIND], Read(hash::hexists),
                "Says whether a field is there.", Member;
            "hstrlen", 3, READS_ONE, [BY_NAME FAST BLIND], Read(hash::hstrlen),
                "Gives the length of a field's value.", Member;
            "hlen", 2, READS_ONE, [BY_NAME FAST BLIND], Read(|keys, call| members::cardinality(keys, call, Kind::Hash)),
                "Counts the fields.";
            "hkeys", 2, READS_ONE, [], Read(|keys, call| hash::list(keys, call, hash::Part::Fields)),
                "Lists the fields.";
            "hvals", 2, READS_ONE, [], Read(|keys, call| hash::list(keys, call, hash::Part::Values)),
                "Lists the values.";
            "hgetall", 2, READS_ONE, [], Read(|keys, call| hash::list(keys, call, hash::Part::Both)),
                "Lists the fields with their values.";
            "hrandfield", -2, READS_ONE, [], Read(hash::hrandfield),
                "Picks fields at random.";
            "hscan", -3, READS_ONE, [], Read(hash::hscan),
                "Walks the fields with a cursor.";
            "hexpire", -6, CHANGES_ONE, [BY_NAME FAST], Write(|keys, call| hash::expire::hexpire(keys, call, Time::Seconds)),
                "Sets fields' deadlines in seconds from now.";
            "hpexpire", -6, CHANGES_ONE, [BY_NAME FAST], Write(|keys, call| hash::expire::hexpire(keys, call, Time::Milliseconds)),
                "Sets fields' deadlines in milliseconds from now.";
            "hexpireat", -6, CHANGES_ONE, [BY_NAME FAST], Write(|keys, call| hash::expire::hexpire(keys, call, Time::UnixSeconds)),
                "Sets fields' deadlines in Unix seconds.";
            "hpexpireat", -6, CHANGES_ONE, [BY_NAME FAST], Write(|keys, call| hash::expire::hexpire(keys, call, Time::UnixMilliseconds)),
                "Sets fields' deadlines in Unix milliseconds.";
            "httl", -5, READS_ONE, [BY_NAME FAST], Read(|keys, call| member_expire::ttl(keys, call, Kind::Hash, Time::Seconds)),
                "Gives fields' deadlines in seconds from now.";
            "hpttl", -5, READS_ONE, [BY_NAME FAST], Read(|keys, call| member_expire::ttl(keys, call, Kind::Hash, Time::Milliseconds)),
                "Gives fields' deadlines in milliseconds from now.";
            "hexpiretime", -5, READS_ONE, [BY_NAME FAST], Read(|keys, call| member_expire::ttl(keys, call, Kind::Hash, Time::UnixSeconds)),
                "Gives fields' deadlines in Unix seconds.";
            "hpexpiretime", -5, READS_ONE, [BY_NAME FAST], Read(|keys, call| member_expire::ttl(keys, call, Kind::Hash, Time::UnixMilliseconds)),
                "Gives fields' deadlines in Unix milliseconds.";
            "hpersist", -5, CHANGES_ONE, [BY_NAME FAST], Write(|keys, call| member_expire::persist(keys, call, Kind::Hash)),
                "Clears fields' deadlines.";
            "hgetex", -5, CHANGES_ONE, [BY_NAME FAST TELLS], Write(hash::expire::hgetex),
                "Gives fields' values, and sets or clears their deadlines.";
            "hsetex", -6, CHANGES_ONE, [GROWS BY_NAME FAST], Write(hash::expire::hsetex),
                "Sets fields and their deadlines.";
            "hgetdel", -5, CHANGES_ONE, [BY_NAME FAST TELLS], Write(hash::expire::hgetdel),
                "Gives fields' values and removes them.";
        }
        "list" {
            "lpush", -3, CHANGES_ONE, [GROWS FAST], Write(|keys, call| list::push(keys, call, Side::Left)),
                "Adds elements at the left.";
            "lpushx", -3, CHANGES_ONE, [GROWS FAST], Write(|keys, call| list::push_if_exists(keys, call, Side::Left)),
                "Adds elements at the left of a list that exists.";
            "lpop", -2, CHANGES_ONE, [FAST TELLS], Write(|keys, call| list::pop::pop(keys, call, Side::Left)),
                "Takes elements from the left.";
            "blpop", -3, AWAITS_LISTED, [BLOCKS TELLS], Write(|keys, call| list::pop::bpop(keys, call, Side::Left)),
                "Takes an element from the left, or waits for one.";
            "rpush", -3, CHANGES_ONE, [GROWS FAST], Write(|keys, call| list::push(keys, call, Side::Right)),
                "Adds elements at the right.";
            "rpushx", -3, CHANGES_ONE, [GROWS FAST], Write(|keys, call| list::push_if_exists(keys, call, Side::Right)),
                "Adds elements at the right of a list that exists.";
            "rpop", -2, CHANGES_ONE, [FAST TELLS], Write(|keys, call| list::pop::pop(keys, call, Side::Right)),
                "Takes elements from the right.";
            "brpop", -3, AWAITS_LISTED, [BLOCKS TELLS], Write(|keys, call| list::pop::bpop(keys, call, Side::Right)),
                "Takes an element from the right, or waits for one.";
            "lmpop", -4, POPS_COUNTED, [TELLS], Write(list::pop::lmpop),
                "Takes elements from the first list that has any.";
            "blmpop", -5, AWAITS_COUNTED, [BLOCKS TELLS], Write(list::pop::blmpop),
                "Takes elements from the first list that has any, or waits.";
            "lmove", 5, CHANGES_TWO, [GROWS TELLS], Write(list::pop::lmove),
                "Moves an element to another list.";
            "blmove", 6, CHANGES_TWO, [GROWS BLOCKS TELLS], Write(list::pop::blmove),
                "Moves an element to another list, or waits for one.";
            "rpoplpush", 3, CHANGES_TWO, [GROWS TELLS], Write(list::pop::rpoplpush),
                "Moves the last element to the start of another list.";
            "brpoplpush", 4, CHANGES_TWO, [GROWS BLOCKS TELLS], Write(list::pop::brpoplpush),
                "Moves the last element to the start of another list, or waits for one.";
            "llen", 2, READS_ONE, [FAST BLIND], Read(|keys, call| members::cardinality(keys, call, Kind::List)),
                "Counts the elements.";
            "lindex", 3, READS_ONE, [], Read(list::lindex),
                "Gives the element at an index.";
            "lrange", 4, READS_ONE, [], Read(list::lrange),
                "Lists a range of elements.";
            "lpos", -3, READS_ONE, [], Read(list::lpos),
                "Finds the indexes of an element.";
            "lset", 4, CHANGES_ONE, [GROWS], Write(list::lset),
                "Replaces the element at an index.";
            "linsert", 5, CHANGES_ONE, [GROWS], Write(list::linsert),
                "Inserts an element beside another.";
            "lrem", 4, CHANGES_ONE, [], Write(list::lrem),
                "Removes elements by value.";
            "ltrim", 4, CHANGES_ONE, [], Write(list::ltrim),
                "Keeps only a range of elements.";
        }
        "stream" {
            "xadd", -5, CHANGES_ONE, [GROWS FAST], Write(stream::write::xadd),
                "Adds an entry, and may trim.";
            "xtrim", -4, CHANGES_ONE, [], Write(stream::write::xtrim),
                "Removes the oldest entries.";
            "xdel", -3, CHANGES_ONE, [FAST], Write(stream::write::xdel),
                "Removes entries by id.";
            "xsetid", -3, CHANGES_ONE, [GROWS FAST], Write(stream::write::xsetid),
                "Sets a stream's last id.";
            "xlen", 2, READS_ONE, [FAST BLIND], Read(|keys, call| members::cardinality(keys, call, Kind::Stream)),
                "Counts the entries.";
            "xrange", -4, READS_ONE, [], Read(|keys, call| stream::read::range(keys, call, Direction::Rising)),
                "Lists entries by id.";
            "xrevrange", -4, READS_ONE, [], Read(|keys, call| stream::read::range(keys, call, Direction::Falling)),
                "Lists entries by id, latest first.";
            "xread", -4, READS_STREAMS, [BLOCKS], Read(stream::read::xread),
                "Lists the entries after an id in several streams, and may wait for some.";
            "xdelex", -5, CHANGES_ONE, [FAST], Write(|keys, call| stream::write::remove(keys, call, false)),
                "Removes entries by id, minding the consumer groups.";
            "xgroup", -2, NO_KEYS, [], Container,
                "Manages a stream's consumer groups.";
            "xgroup|create", -5, CHANGES_SECOND, [GROWS], Write(|keys, call| stream::groups::place(keys, call, true)),
                "Makes a group.";
            "xgroup|setid", -5, CHANGES_SECOND, [], Write(|keys, call| stream::groups::place(keys, call, false)),
                "Sets how far a group has read.";
            "xgroup|destroy", 4, CHANGES_SECOND, [], Write(stream::groups::destroy),
                "Removes a group.";
            "xgroup|createconsumer", 5, CHANGES_SECOND, [GROWS], Write(stream::groups::create_consumer),
                "Adds a consumer to a group.";
            "xgroup|delconsumer", 5, CHANGES_SECOND, [], Write(stream::groups::delete_consumer),
                "Removes a consumer and its pending entries.";
            "xgroup|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
            "xreadgroup", -7, CONSUMES_STREAMS, [BLOCKS], Write(stream::consume::xreadgroup),
                "Gives a consumer its group's next entries, and may wait for some.";
            "xack", -4, CHANGES_ONE, [FAST], Write(stream::groups::xack),
                "Acknowledges pending entries.";
            "xackdel", -6, CHANGES_ONE, [FAST], Write(|keys, call| stream::write::remove(keys, call, true)),
                "Acknowledges pending entries and removes them.";
            "xpending", -3, READS_ONE, [], Read(stream::inspect::xpending),
                "Lists or counts a group's pending entries.";
            "xclaim", -6, CHANGES_ONE, [FAST], Write(stream::claim::xclaim),
                "Passes pending entries to another consumer.";
            "xautoclaim", -6, CHANGES_ONE, [FAST], Write(stream::claim::xautoclaim),
                "Passes the entries that have been pending long to another consumer.";
            "xinfo", -2, NO_KEYS, [], Container,
                "Inspects a stream.";
            "xinfo|stream", -3, READS_SECOND, [], Read(stream::inspect::xinfo_stream),
                "Describes a stream.";
            "xinfo|groups", 3, READS_SECOND, [], Read(stream::inspect::xinfo_groups),
                "Describes a stream's consumer groups.";
            "xinfo|consumers", 4, READS_SECOND, [], Read(stream::inspect::xinfo_consumers),
                "Describes a group's consumers.";
            "xinfo|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
        }
        "string" {
            "get", 2, READS_ONE, [FAST], Read(string::get),
                "Gives a string.";
            "mget", -2, READS_ALL, [FAST], Read(string::mget),
                "Gives several strings.";
            "strlen", 2, READS_ONE, [FAST BLIND], Read(string::strlen),
                "Gives a string's length.";
            "getdel", 2, CHANGES_ONE, [FAST TELLS], Write(string::getdel),
                "Gives a string and removes it.";
            "getex", -2, CHANGES_ONE, [FAST TELLS], Write(string::getex),
                "Gives a string, and sets or clears its deadline.";
            "getset", 3, CHANGES_ONE, [GROWS FAST TELLS], Write(string::getset),
                "Gives a string and replaces it.";
            "getrange", 4, READS_ONE, [], Read(string::getrange),
                "Gives part of a string.";
            "substr", 4, READS_ONE, [], Read(string::getrange),
                "Gives part of a string, as GETRANGE does.";
            "set", -3, CHANGES_ONE, [GROWS], Write(string::set),
                "Sets a string.";
            "setex", 4, CHANGES_ONE, [GROWS], Write(|keys, call| string::setex(keys, call, Time::Seconds)),
                "Sets a string that expires in seconds.";
            "psetex", 4, CHANGES_ONE, [GROWS], Write(|keys, call| string::setex(keys, call, Time::Milliseconds)),
                "Sets a string that expires in milliseconds.";
            "setnx", 3, CHANGES_ONE, [GROWS FAST], Write(string::setnx),
                "Sets a string if the key is free.";
            "mset", -3, CHANGES_PAIRS, [GROWS], Write(string::mset),
                "Sets several strings.";
            "msetnx", -3, CHANGES_PAIRS, [GROWS], Write(string::msetnx),
                "Sets several strings if all their keys are free.";
            "append", 3, CHANGES_ONE, [GROWS FAST], Write(string::append),
                "Adds to the end of a string.";
            "setrange", 4, CHANGES_ONE, [GROWS], Write(string::setrange),
                "Overwrites part of a string.";
            "incrbyfloat", 3, CHANGES_ONE, [GROWS FAST TELLS], Write(string::incrbyfloat),
                "Adds to a number that may have decimals.";
            "incr", 2, CHANGES_ONE, [GROWS FAST TELLS], Write(|keys, call| string::increment(keys, call, 1)),
                "Adds one to a counter.";
            "decr", 2, CHANGES_ONE, [GROWS FAST TELLS], Write(|keys, call| string::increment(keys, call, -1)),
                "Takes one from a counter.";
            "incrby", 3, CHANGES_ONE, [GROWS FAST TELLS], Write(|keys, call| string::increment(keys, call, 1)),
                "Adds to a counter.";
            "decrby", 3, CHANGES_ONE, [GROWS FAST TELLS], Write(|keys, call| string::increment(keys, call, -1)),
                "Takes from a counter.";
            "msetex", -4, CHANGES_COUNTED_PAIRS, [GROWS], Write(string::msetex),
                "Sets several strings with one deadline.";
            "delex", -2, CHANGES_ONE, [FAST], Write(string::condition::delex),
                "Removes a key, perhaps only if it has a given value.";
            "digest", 2, READS_ONE, [FAST], Read(string::condition::digest),
                "Gives a string's XXH3 hash.";
            "lcs", -3, READS_TWO, [], Read(string::lcs::lcs),
                "Finds the longest subsequence that two strings share.";
        }
        "bitmap" {
            "setbit", 4, CHANGES_ONE, [GROWS TELLS], Write(string::bitmap::setbit),
                "Sets or clears a bit.";
            "getbit", 3, READS_ONE, [FAST], Read(string::bitmap::getbit),
                "Gives a bit.";
            "bitcount", -2, READS_ONE, [], Read(string::bitmap::bitcount),
                "Counts the bits that are set.";
            "bitpos", -3, READS_ONE, [], Read(string::bitmap::bitpos),
                "Finds the first bit that is set, or clear.";
            "bitop", -4, STORES_AFTER_WORD, [GROWS], Write(string::bitmap::bitop),
                "Stores a combination of bitmaps.";
            "bitfield", -2, CHANGES_ONE, [GROWS], Write(string::bitfield::bitfield),
                "Reads and changes integers of any width.";
            "bitfield_ro", -2, READS_ONE, [FAST], Read(string::bitfield::bitfield_ro),
                "Reads integers of any width.";
        }
        "hyperloglog" {
            "pfadd", -2, CHANGES_ONE, [GROWS FAST], Write(string::hyperloglog::pfadd),
                "Adds elements to a HyperLogLog.";
            "pfcount", -2, READS_ALL, [], Read(string::hyperloglog::pfcount),
                "Estimates how many distinct elements have been added.";
            "pfmerge", -2, STORES_ALL, [GROWS TELLS], Write(string::hyperloglog::pfmerge),
                "Merges HyperLogLogs into one.";
        }
        "generic" {
            "sort", -2, SORTS, [STANDALONE GROWS FINDS_KEYS DANGEROUS], Write(sort::sort),
                "Sorts a list, set or sorted set, and may store the result.";
            "sort_ro", -2, READS_ONE, [STANDALONE FINDS_KEYS DANGEROUS], Read(sort::sort_ro),
                "Sorts a list, set or sorted set.";
            "del", -2, CHANGES_ALL, [BY_NAME], Write(keys::del),
                "Removes keys.";
            "unlink", -2, CHANGES_ALL, [BY_NAME FAST], Write(keys::del),
                "Removes keys, as DEL does.";
            "exists", -2, READS_ALL, [BY_NAME NO_TOUCH FAST BLIND], Read(keys::exists),
                "Counts the given keys that exist.";
            "touch", -2, READS_ALL, [BY_NAME TOUCHES FAST BLIND], Read(keys::exists),
                "Marks keys as used, and counts those that exist.";
            "type", 2, READS_ONE, [BY_NAME NO_TOUCH FAST BLIND], Read(keys::type_of),
                "Gives a key's type.";
            "rename", 3, CHANGES_TWO, [TELLS], Write(keys::rename),
                "Renames a key.";
            "renamenx", 3, CHANGES_TWO, [FAST TELLS], Write(keys::renamenx),
                "Renames a key if the new name is free.";
            "copy", -3, COPIES, [STANDALONE GROWS], Write(keys::copy),
                "Copies a key.";
            "move", 3, MOVES, [STANDALONE FAST TELLS], Write(keys::move_to_db),
                "Moves a key to another database.";
            "dump", 2, READS_ONE, [], Read(dump::dump),
                "Gives a value in the form that RESTORE takes.";
            "restore", -4, CHANGES_ONE, [GROWS DANGEROUS], Write(dump::restore),
                "Makes a key from what DUMP gave.";
            "restore-asking", -4, CHANGES_ONE, [GROWS DANGEROUS ASKING], Write(dump::restore),
                "Does the same in a slot that is arriving.";
            "migrate", -6, MIGRATES, [DANGEROUS TELLS MOVES_KEYS], Write(migrate::migrate),
                "Moves keys to another server.";
            "keys", 2, NO_KEYS, [WHOLE_KEYSPACE DANGEROUS], Read(survey::keys),
                "Lists the keys that match a pattern.";
            "scan", -2, NO_KEYS, [WHOLE_KEYSPACE], Read(survey::scan),
                "Walks the keys with a cursor.";
            "randomkey", 1, NO_KEYS, [WHOLE_KEYSPACE], Read(survey::randomkey),
                "Picks a key at random.";
            "expire", -3, CHANGES_ONE, [BY_NAME FAST], Write(|keys, call| expire::expire(keys, call, Time::Seconds)),
                "Sets a key's deadline in seconds from now.";
            "pexpire", -3, CHANGES_ONE, [BY_NAME FAST], Write(|keys, call| expire::expire(keys, call, Time::Milliseconds)),
                "Sets a key's deadline in milliseconds from now.";
            "expireat", -3, CHANGES_ONE, [BY_NAME FAST], Write(|keys, call| expire::expire(keys, call, Time::UnixSeconds)),
                "Sets a key's deadline in Unix seconds.";
            "pexpireat", -3, CHANGES_ONE, [BY_NAME FAST], Write(|keys, call| expire::expire(keys, call, Time::UnixMilliseconds)),
                "Sets a key's deadline in Unix milliseconds.";
            "ttl", 2, READS_ONE, [BY_NAME NO_TOUCH FAST], Read(|keys, call| expire::ttl(keys, call, Time::Seconds)),
                "Gives a key's deadline in seconds from now.";
            "pttl", 2, READS_ONE, [BY_NAME NO_TOUCH FAST], Read(|keys, call| expire::ttl(keys, call, Time::Milliseconds)),
                "Gives a key's deadline in milliseconds from now.";
            "expiretime", 2, READS_ONE, [BY_NAME NO_TOUCH FAST], Read(|keys, call| expire::ttl(keys, call, Time::UnixSeconds)),
                "Gives a key's deadline in Unix seconds.";
            "pexpiretime", 2, READS_ONE, [BY_NAME NO_TOUCH FAST], Read(|keys, call| expire::ttl(keys, call, Time::UnixMilliseconds)),
                "Gives a key's deadline in Unix milliseconds.";
            "persist", 2, CHANGES_ONE, [BY_NAME FAST], Write(expire::persist),
                "Clears a key's deadline.";
            "object", -2, NO_KEYS, [], Container,
                "Inspects a value.";
            "object|encoding", 3, READS_SECOND, [NO_TOUCH BLIND], Read(keys::object_encoding),
                "Names the value's encoding in Redis's terms.";
        "object|idletime", 3, READS_SECOND, [NO_TOUCH BLIND], Read(keys::object_idle_time), "Gives the seconds since a key was last used.";
        "object|freq", 3, READS_SECOND, [NO_TOUCH BLIND], Read(keys::object_frequency), "Gives the logarithm of how often a key is used.";
        "object|refcount", 3, READS_SECOND, [NO_TOUCH BLIND], Read(keys::object_references), "Gives 1 for a key that exists.";
            "object|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
        }
        "pubsub" {
            "subscribe", -2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Subscribe(Interest::Channel)),
                "Listens to channels.";
            "psubscribe", -2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Subscribe(Interest::Pattern)),
                "Listens to the channels that match patterns.";
            "unsubscribe", -1, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Unsubscribe(Interest::Channel)),
                "Stops listening to channels.";
            "punsubscribe", -1, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Unsubscribe(Interest::Pattern)),
                "Stops listening to patterns.";
            "publish", 3, NO_KEYS, [WHILE_LOADING PUBLISHES FAST], Read(|_, call| pubsub::publish(call, MessageKind::Plain)),
                "Sends a message to a channel.";
            "ssubscribe", -2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Subscribe(Interest::ShardChannel)),
                "Listens to shard channels.";
            "sunsubscribe", -1, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Unsubscribe(Interest::ShardChannel)),
                "Stops listening to shard channels.";
            "spublish", 3, NO_KEYS, [WHILE_LOADING PUBLISHES FAST], Read(|_, call| pubsub::publish(call, MessageKind::Sharded)),
                "Sends a message to a shard channel.";
            "pubsub", -2, NO_KEYS, [], Container,
                "Inspects channels.";
            "pubsub|channels", -2, NO_KEYS, [WHILE_LOADING], Read(|_, call| pubsub::channels(call, Interest::Channel)),
                "Lists the channels that have subscribers.";
            "pubsub|numsub", -2, NO_KEYS, [WHILE_LOADING], Read(|_, call| pubsub::numsub(call, Interest::Channel)),
                "Counts the subscribers of channels.";
            "pubsub|numpat", 2, NO_KEYS, [WHILE_LOADING], Read(pubsub::numpat),
                "Counts the patterns that have subscribers.";
            "pubsub|shardchannels", -2, NO_KEYS, [WHILE_LOADING], Read(|_, call| pubsub::channels(call, Interest::ShardChannel)),
                "Lists the shard channels that have subscribers.";
            "pubsub|shardnumsub", -2, NO_KEYS, [WHILE_LOADING], Read(|_, call| pubsub::numsub(call, Interest::ShardChannel)),
                "Counts the subscribers of shard channels.";
            "pubsub|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
        }
        "transactions" {
            "multi", 1, NO_KEYS, [WHILE_LOADING FAST], Session(SessionCommand::Multi),
                "Starts a transaction.";
            "exec", 1, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Exec),
                "Runs the queued commands as one.";
            "discard", 1, NO_KEYS, [WHILE_LOADING FAST], Session(SessionCommand::Discard),
                "Drops the queued commands.";
            "watch", -2, CHANGES_ALL, [WHILE_LOADING FAST BLIND], Session(SessionCommand::Watch),
                "Makes the next transaction depend on keys staying unchanged.";
            "unwatch", 1, NO_KEYS, [WHILE_LOADING FAST], Session(SessionCommand::Unwatch),
                "Forgets the watched keys.";
        }
        "connection" {
            "ping", -1, NO_KEYS, [FAST], Read(keyless::ping),
                "Answers PONG.";
            "echo", 2, NO_KEYS, [WHILE_LOADING FAST], Read(keyless::echo),
                "Answers with its argument.";
            "auth", -2, NO_KEYS, [BEFORE_LOGIN WHILE_LOADING FAST], Session(SessionCommand::Auth),
                "Logs in.";
            "hello", -1, NO_KEYS, [BEFORE_LOGIN WHILE_LOADING FAST], Session(SessionCommand::Hello),
                "Chooses the protocol, and may log in.";
            "quit", -1, NO_KEYS, [BEFORE_LOGIN WHILE_LOADING FAST], Session(SessionCommand::Quit),
                "Closes the connection.";
            "reset", 1, NO_KEYS, [BEFORE_LOGIN WHILE_LOADING FAST], Session(SessionCommand::Reset),
                "Returns the connection to its first state.";
            "select", 2, NO_KEYS, [STANDALONE WHILE_LOADING FAST], Session(SessionCommand::Select),
                "Chooses a database.";
            "client", -2, NO_KEYS, [], Container,
                "Inspects and controls connections.";
            "client|id", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::ClientId),
                "Gives the connection's id.";
            "client|setname", 3, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::ClientSetName),
                "Names the connection.";
            "client|getname", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::ClientGetName),
                "Gives the connection's name.";
            "client|setinfo", 4, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::ClientSetInfo),
                "Records the client library's name or version.";
            "client|info", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::ClientInfo),
                "Describes the connection.";
            "client|list", -2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::ClientList),
                "Describes all connections.";
            "client|kill", -3, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::ClientKill),
                "Closes connections.";
            "client|pause", -3, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::ClientPause),
                "Holds back writes, or all commands, for a while.";
            "client|unpause", 2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::ClientUnpause),
                "Ends a pause.";
            "client|unblock", -3, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::ClientUnblock),
                "Ends a blocked client's wait.";
            "client|reply", 3, NO_KEYS, [WHILE_LOADING NOT_IN_MULTI], Session(SessionCommand::ClientReply),
                "Turns replies on or off, or skips the next.";
            "client|no-evict", 3, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::ClientNoEvict),
                "Marks the connection as not to be evicted.";
            "client|no-touch", 3, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::ClientNoTouch),
                "Marks the connection as leaving access times alone.";
            "client|tracking", -3, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::ClientTracking),
                "Turns invalidations for a client's cache on or off.";
            "client|trackinginfo", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::ClientTrackingInfo),
                "Describes the connection's tracking.";
            "client|caching", 3, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::ClientCaching),
                "Says whether the next command's keys are tracked.";
            "client|getredir", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::ClientGetRedirect),
                "Gives the id of the connection that gets the invalidations.";
            "client|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
        }
        "scripting" {
            "eval", -3, SCRIPT_CHANGES, [SCRIPT FINDS_KEYS MAY_WRITE TELLS], Script,
                "Runs a Lua script.";
            "evalsha", -3, SCRIPT_CHANGES, [SCRIPT FINDS_KEYS MAY_WRITE TELLS], Script,
                "Runs a cached script.";
            "eval_ro", -3, SCRIPT_READS, [SCRIPT FINDS_KEYS], Script,
                "Runs a Lua script that does not write.";
            "evalsha_ro", -3, SCRIPT_READS, [SCRIPT FINDS_KEYS], Script,
                "Runs a cached script that does not write.";
            "script", -2, NO_KEYS, [], Container,
                "Manages scripts.";
            "script|load", 3, NO_KEYS, [], Session(SessionCommand::ScriptLoad),
                "Compiles and caches a script.";
            "script|exists", -3, NO_KEYS, [], Session(SessionCommand::ScriptExists),
                "Tells which scripts are cached.";
            "script|flush", -2, NO_KEYS, [], Session(SessionCommand::ScriptFlush),
                "Empties the script cache.";
            "script|kill", 2, NO_KEYS, [], Session(SessionCommand::ScriptKill),
                "Ends long scripts, and takes back their writes.";
            "script|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
            "function", -2, NO_KEYS, [], Container,
                "Holds the commands that say that there are no functions.";
            "function|list", -2, NO_KEYS, [], Read(functions::list),
                "Lists no functions.";
            "function|dump", 2, NO_KEYS, [], Read(functions::dump),
                "Gives a payload that has no functions.";
            "function|restore", -3, NO_KEYS, [], Read(functions::restore),
                "Takes a payload that has no functions.";
            "function|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists these subcommands.";
        }
        "server" {
            "dbsize", 1, NO_KEYS, [WHOLE_KEYSPACE FAST], Read(survey::dbsize),
                "Counts the keys of the database.";
            "flushdb", -1, NO_KEYS, [WHOLE_KEYSPACE DANGEROUS], Write(keys::flushdb),
                "Removes every key of the database.";
            "flushall", -1, NO_KEYS, [WHOLE_KEYSPACE FLUSHES_ALL DANGEROUS], Write(keys::flushall),
                "Removes every key of every database.";
            "swapdb", 3, NO_KEYS, [STANDALONE WHOLE_KEYSPACE FAST DANGEROUS], Write(keys::swapdb),
                "Exchanges two databases.";
            "trimslots", -5, NO_KEYS, [WHOLE_KEYSPACE DANGEROUS], Write(slots::trim),
                "Removes the keys of slots, for a primary that has given them away.";
            "time", 1, NO_KEYS, [WHILE_LOADING FAST], Read(keyless::time),
                "Gives the server's time.";
            "info", -1, NO_KEYS, [WHILE_LOADING DANGEROUS], Session(SessionCommand::Info),
                "Reports the server's state.";
            "memory", -2, NO_KEYS, [], Container,
                "Inspects memory use.";
            "memory|usage", -3, READS_SECOND, [NO_TOUCH BLIND], Read(keys::memory_usage),
                "Estimates the bytes that a key takes.";
            "memory|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
            "command", -1, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Command),
                "Describes all commands.";
            "command|count", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::CommandCount),
                "Counts the commands.";
            "command|info", -2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::CommandInfo),
                "Gives the arity, flags and keys of commands.";
            "command|docs", -2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::CommandDocs),
                "Gives the summaries of commands.";
            "command|list", -2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::CommandList),
                "Lists the names of commands.";
            "command|getkeys", -3, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::CommandGetKeys),
                "Finds the keys in a request.";
            "command|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
            "config", -2, NO_KEYS, [], Container,
                "Reads and changes settings.";
            "config|get", -3, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::ConfigGet),
                "Gives the settings that match patterns.";
            "config|set", -4, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::ConfigSet),
                "Changes settings.";
            "config|rewrite", 2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::ConfigRewrite),
                "Puts the settings in force into the configuration file.";
            "config|resetstat", 2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::ConfigResetStat),
                "Zeroes the statistics.";
            "config|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
            "acl", -2, NO_KEYS, [], Container,
                "Manages users.";
            "acl|setuser", -3, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::Acl),
                "Makes a user, or changes its rules.";
            "acl|getuser", 3, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::Acl),
                "Gives a user's rules.";
            "acl|deluser", -3, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::Acl),
                "Removes users, and closes their connections.";
            "acl|list", 2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::Acl),
                "Lists the users with their rules.";
            "acl|users", 2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::Acl),
                "Lists the users' names.";
            "acl|whoami", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Acl),
                "Names the connection's user.";
            "acl|cat", -2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Acl),
                "Lists the categories, or the commands in one.";
            "acl|genpass", -2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Acl),
                "Makes a random password.";
            "acl|dryrun", -4, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::Acl),
                "Says whether a user may run a command.";
            "acl|log", -2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::Acl),
                "Lists the latest refusals, or forgets them.";
            "acl|load", 2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::Acl),
                "Replaces the users by those of the ACL file.";
            "acl|save", 2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::Acl),
                "Writes the users to the ACL file.";
            "acl|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
            "monitor", 1, NO_KEYS, [ADMIN WHILE_LOADING NOT_IN_MULTI], Session(SessionCommand::Monitor),
                "Shows every command that the server takes.";
            "slowlog", -2, NO_KEYS, [], Container,
                "Inspects slow commands.";
            "slowlog|get", -2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::SlowlogGet),
                "Lists the latest slow commands.";
            "slowlog|len", 2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::SlowlogLen),
                "Counts the slow commands kept.";
            "slowlog|reset", 2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::SlowlogReset),
                "Forgets the slow commands.";
            "slowlog|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
            "latency", -2, NO_KEYS, [], Container,
                "Inspects how long commands take.";
            "latency|latest", 2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::LatencyLatest),
                "Gives the latest and the longest spike.";
            "latency|history", 3, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::LatencyHistory),
                "Lists the latest spikes.";
            "latency|reset", -2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::LatencyReset),
                "Forgets the spikes.";
            "latency|histogram", -2, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::LatencyHistogram),
                "Counts the calls of commands by their duration.";
            "latency|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists the subcommands.";
            "save", 1, NO_KEYS, [ADMIN NOT_IN_MULTI], Session(SessionCommand::Save),
                "Writes a dump, and answers when it is on disk.";
            "bgsave", -1, NO_KEYS, [ADMIN], Session(SessionCommand::BgSave),
                "Writes a dump in the background.";
            "lastsave", 1, NO_KEYS, [ADMIN WHILE_LOADING FAST], Session(SessionCommand::LastSave),
                "Gives the time of the last dump.";
            "bgrewriteaof", 1, NO_KEYS, [ADMIN], Session(SessionCommand::BgRewriteAof),
                "Compacts the log in the background.";
            "replicaof", 3, NO_KEYS, [STANDALONE ADMIN], Session(SessionCommand::ReplicaOf),
                "Follows a primary, or with NO ONE becomes one.";
            "slaveof", 3, NO_KEYS, [STANDALONE ADMIN], Session(SessionCommand::ReplicaOf),
                "The older name of REPLICAOF.";
            "psync", -3, NO_KEYS, [ADMIN NOT_IN_MULTI], Session(SessionCommand::Sync),
                "Starts or resumes a replica's link.";
            "sync", 1, NO_KEYS, [ADMIN NOT_IN_MULTI], Session(SessionCommand::Sync),
                "Starts a link with a dump, and with no offsets.";
            "replconf", -1, NO_KEYS, [ADMIN WHILE_LOADING], Session(SessionCommand::ReplConf),
                "Tells a primary about a replica.";
            "role", 1, NO_KEYS, [ADMIN WHILE_LOADING FAST], Session(SessionCommand::Role),
                "Says whether this is a primary or a replica, and its offset.";
            "wait", 3, NO_KEYS, [], Session(SessionCommand::Wait),
                "Waits until replicas have the writes so far.";
            "shutdown", -1, NO_KEYS, [ADMIN WHILE_LOADING NOT_IN_MULTI], Session(SessionCommand::Shutdown),
                "Stops the server.";
        }
        "cluster" {
            "cluster", -2, NO_KEYS, [], Container,
                "Holds the commands of cluster mode.";
            "cluster|info", 2, NO_KEYS, [], Session(SessionCommand::Cluster),
                "Says whether the cluster is up, and counts its slots, nodes and messages.";
            "cluster|myid", 2, NO_KEYS, [], Session(SessionCommand::Cluster),
                "Gives this node's id.";
            "cluster|myshardid", 2, NO_KEYS, [], Session(SessionCommand::Cluster),
                "Gives the id that this node shares with its primary or replicas.";
            "cluster|nodes", 2, NO_KEYS, [], Session(SessionCommand::Cluster),
                "Lists the nodes, a line for each.";
            "cluster|slots", 2, NO_KEYS, [], Session(SessionCommand::Cluster),
                "Lists the runs of slots, and the nodes that serve them.";
            "cluster|shards", 2, NO_KEYS, [], Session(SessionCommand::Cluster),
                "Lists each primary with its slots and replicas.";
            "cluster|links", 2, NO_KEYS, [], Session(SessionCommand::Cluster),
                "Lists the connections of the bus.";
            "cluster|replicas", 3, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Lists a primary's replicas.";
            "cluster|slaves", 3, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Is the old name of CLUSTER REPLICAS.";
            "cluster|count-failure-reports", 3, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Counts the primaries that suspect a node.";
            "cluster|meet", -4, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Joins this node with another.";
            "cluster|forget", 3, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Drops a node from the table.";
            "cluster|replicate", 3, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Makes this node a replica.";
            "cluster|failover", -2, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Makes this replica take over from its primary.";
            "cluster|reset", -2, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Leaves the cluster.";
            "cluster|addslots", -3, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Takes slots that nobody owns.";
            "cluster|addslotsrange", -4, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Takes runs of slots that nobody owns.";
            "cluster|delslots", -3, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Forgets who owns slots.";
            "cluster|delslotsrange", -4, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Forgets who owns runs of slots.";
            "cluster|flushslots", 2, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Gives up all of this node's slots.";
            "cluster|setslot", -4, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Starts, ends or cancels a slot's move.";
            "cluster|bumpepoch", 2, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Gives this node the greatest epoch.";
            "cluster|set-config-epoch", 3, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Sets a new node's epoch.";
            "cluster|saveconfig", 2, NO_KEYS, [ADMIN], Session(SessionCommand::Cluster),
                "Writes the table to its file.";
            "cluster|keyslot", 3, NO_KEYS, [], Read(slots::keyslot),
                "Gives a key's hash slot.";
            "cluster|countkeysinslot", 3, NO_KEYS, [WHOLE_KEYSPACE], Read(slots::count_keys),
                "Counts a slot's keys.";
            "cluster|getkeysinslot", 4, NO_KEYS, [WHOLE_KEYSPACE], Read(slots::get_keys),
                "Lists some of a slot's keys.";
            "cluster|help", 2, NO_KEYS, [WHILE_LOADING], Session(SessionCommand::Help),
                "Lists these subcommands.";
            "asking", 1, NO_KEYS, [FAST], Session(SessionCommand::Asking),
                "Lets the next command use a slot that is arriving.";
            "readonly", 1, NO_KEYS, [FAST WHILE_LOADING], Session(SessionCommand::ReadOnly(true)),
                "Lets this connection read from a replica.";
            "readwrite", 1, NO_KEYS, [FAST WHILE_LOADING], Session(SessionCommand::ReadOnly(false)),
                "Ends that.";
        }
    }
}
