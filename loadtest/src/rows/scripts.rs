//! Lua scripts, as rate limiters and job queues send them.

use super::vocabulary::*;

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    row("scripts", "limiter-script", WINDOWS, Scripted(LIMITER, trips(LIMIT, 1, 100 * K, 96 * K)), &[Times(Cpu, 1.0)]),
    row("scripts", "bullmq-tagged", NOTHING, Jobs { queue: "{queue#}", count: 12 * K }, &[Times(Cpu, 1.0), AtMost(WholeKeyspaceRuns, 1.0), Show(ScriptRetries)]),
    row("scripts", "bullmq", NOTHING, Jobs { queue: "queue#", count: 12 * K }, &[Times(Cpu, 0.9), AtMost(WholeKeyspaceRuns, 1.0), Show(ScriptRetries)]),
];

const LIMITER: &str = "redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, ARGV[1]) \
    local count = redis.call('ZCARD', KEYS[1]) \
    if count >= tonumber(ARGV[4]) then return 0 end \
    redis.call('ZADD', KEYS[1], ARGV[2], ARGV[3]) \
    redis.call('EXPIRE', KEYS[1], 3600) \
    return count + 1";
const LIMIT: &[&str] = &[
    "EVALSHA 5615ada95d04c42b2f86cc802fb506709f7b4f43 1 window:{player} {ago} {time} {event} 100",
];

const WINDOWS: Setup = Setup {
    about: "100,000 windows of about 10 requests, for a script",
    ..super::application::WINDOWS
};
const NOTHING: Setup = data("four BullMQ queues", &[]);
