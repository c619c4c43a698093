use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::*;
use crate::resp::{Reply, Span};

/// Answers a command with its last argument, as an encoded reply.
#[derive(Default)]
struct Echo {
    reply: Vec<u8>,
    requests: Vec<String>,
}

impl Host for Echo {
    fn call(&mut self, args: Args<'_>, _: Protocol) -> Option<&[u8]> {
        let words: Vec<_> = args.iter().map(String::from_utf8_lossy).collect();
        self.requests.push(words.join(" "));
        self.reply = args.at(args.len() - 1).to_vec();
        (args.at(0) != b"stop").then_some(&self.reply)
    }

    fn log(&mut self, level: LogLevel, line: &[u8]) {
        self.requests
            .push(format!("{level:?} {}", line.escape_ascii()));
    }
}

fn limits() -> Limits {
    Limits {
        time: None,
        memory_bytes: 8 << 20,
        block_bytes: None,
        reply_bytes: 1 << 20,
        is_killed: None,
    }
}

fn run_with(source: &str, limits: &Limits, host: &mut Echo) -> (Ending, String) {
    let script = Script::new(source.as_bytes()).unwrap();
    let spans = [Span::new(0..3), Span::new(3..6)];
    let (args, mut reply) = (Args::new(b"keyarg", &spans), Reply::new(Protocol::Resp2));
    let ending = run(
        &script,
        (args.slice(0..1), args.tail(1)),
        host,
        limits,
        &mut reply,
    );
    (
        ending,
        String::from_utf8_lossy(reply.bytes()).replace("\r\n", " "),
    )
}

fn eval(source: &str) -> String {
    run_with(source, &limits(), &mut Echo::default()).1
}

#[track_caller]
fn assert_fails(source: &str, message: &str) {
    let reply = eval(source);
    assert!(
        reply.starts_with('-') && reply.contains(message),
        "{source}: {reply}"
    );
}

#[test]
fn arguments_reach_commands_and_replies_come_back() {
    let mut host = Echo::default();
    let source = r"redis.log(redis.LOG_NOTICE, 'a', 1)
        return redis.call('x', KEYS[1], ARGV[1], 1e15, 0.1, '*3\r\n:1\r\n$-1\r\n+OK\r\n')";
    assert_eq!(run_with(source, &limits(), &mut host).1, "*3 :1 $-1 +OK ");
    assert_eq!(host.requests[0], "Notice a 1");
    assert!(host.requests[1].starts_with("x key arg 1000000000000000 0.1 *3"));
}

#[test]
fn no_script_changes_what_the_next_one_sees() {
    for source in [
        "x = 1",
        "redis = nil",
        "redis.call = nil",
        "rawset(_G, 'x', 1)",
        "rawset(string, 'len', 1)",
        "table.insert(math, 1)",
        "setmetatable(_G, nil)",
        "getmetatable('').__index = {}",
        "getmetatable('').__index.len = 1",
        "loadstring('x = 1')()",
        "coroutine.wrap(function() loadstring('x = 1')() end)()",
        "for name, library in pairs(_G) do if name == 'cjson' then library.null = 1 end end",
    ] {
        assert_fails(source, "Attempt to modify a readonly table");
    }
    eval("local _, copy = pairs(string); copy.len = nil; KEYS.left = 1; cjson.encode_max_depth(1)");
    let source = "return {string.len('ab'), KEYS.left or 0, cjson.encode({{1}})}";
    assert_eq!(eval(source), "*3 :2 :0 $5 [[1]] ");
}

#[test]
fn files_modules_environments_and_bytecode_are_out_of_reach() {
    let names = "io debug package require dofile loadfile print getfenv setfenv newproxy module";
    for name in names.split(' ') {
        assert_fails(&format!("return {name}"), "nonexistent global variable");
    }
    assert_eq!(eval("return type(string.dump)"), "$3 nil ");
    assert_fails(r"assert(loadstring('\27Lua'))", "binary chunk");
    assert_fails("\x1bLua", "binary chunk");
}

#[test]
fn extreme_arguments_give_errors() {
    assert_fails("return unpack({}, -2^31, 2^31 - 1)", "too many results");
    assert_fails("return unpack({}, 0, 2^32 + 5)", "too many results");
    assert_fails("table.insert({}, -2^31, 1)", "out of bounds");
    assert_fails(
        "local function f() return 1 + f() end f()",
        "stack overflow",
    );
    assert_fails(
        "local function f() ('a'):gsub('a', f) end f()",
        "stack overflow",
    );
    assert_fails(
        "return (('a'):rep(999)):find(('a?'):rep(999))",
        "too complex",
    );
    assert_fails("return cjson.decode(('['):rep(1e5))", "too many nested");
    assert_fails(
        "local t = {} t.t = t return cjson.encode(t)",
        "excessive nesting",
    );
    assert_fails(
        r"return cmsgpack.unpack(('\145'):rep(1e5))",
        "Too many nested",
    );
    assert_fails(
        r"return cmsgpack.unpack('\221\255\255\255\255')",
        "Missing bytes",
    );
    assert_fails("return struct.pack('c99999999999', '')", "overflow");
    assert_fails("local t = {} t[1] = t return t", "stack limit");
    assert_fails("local s = ('a'):rep(1e6) return {s, s}", "max-reply-size");
    assert_eq!(
        eval("local t = {1} t[-2^31] = 7 return {t[-2^31], #t}"),
        "*2 :7 :1 "
    );
    assert_eq!(eval("return bit.tohex(255, -2^31)"), "$8 000000FF ");
    assert_eq!(eval("return (''):rep(2^31 - 1)"), "$0  ");
}

#[test]
fn compiling_while_the_collector_is_busy_keeps_chunk_names() {
    let source = "for i = 1, 2000 do
        local name = '=' .. ('n'):rep(20) .. i
        local chunk = loadstring(('local a = {} '):rep(20) .. 'error(1 .. \"\")', name)
        assert(select(2, pcall(chunk)) == name:sub(2) .. ':1: 1')
    end return 1";
    assert_eq!(eval(source), ":1 ");
}

/// `pairs` follows the hashes, so keys that collide come in one order wherever they differ.
#[test]
fn strings_that_differ_in_any_one_byte_hash_apart() {
    for (len, key) in [
        (200, "text"),
        (1029, "text"),
        (200, r"redis.call('x', '$200\r\n' .. text .. '\r\n')"),
        (200, "cjson.decode(cjson.encode(text))"),
        (200, "cmsgpack.unpack(cmsgpack.pack(text))"),
    ] {
        let source = format!(
            "local seen = {{}}
            for at = 1, {len} do
                local keys, order, before, after = {{}}, '', ('-'):rep(at - 1), ('-'):rep({len} - at)
                for letter in ('abcdefghijklmnopqrstuvwxyz'):gmatch('.') do
                    local text = before .. letter .. after
                    keys[{key}] = letter
                end
                for _, letter in pairs(keys) do order = order .. letter end
                if seen[order] then return {{seen[order], at}} end
                seen[order] = at
            end
            return 1"
        );
        assert_eq!(eval(&source), ":1 ", "{len} bytes from {key}");
    }
}

#[test]
fn pairs_gives_string_keys_in_the_order_of_redis() {
    // From Redis 8.6.
    for (len, order) in [
        (8, "bgdelnjphafcmkoi"),
        (200, "aofjnmlkpbiedchg"),
        (1024, "oajfnmlkbpeicdhg"),
    ] {
        let source = format!(
            "local keys, order = {{}}, ''
            for letter in ('abcdefghijklmnop'):gmatch('.') do
                keys['--' .. letter .. ('-'):rep({len} - 3)] = letter
            end
            for _, letter in pairs(keys) do order = order .. letter end
            return order"
        );
        assert_eq!(eval(&source), format!("$16 {order} "));
    }
}

#[test]
fn numbers_turn_into_text_and_back_as_in_redis() {
    let source = "local zero = 0
        return {ok = table.concat({0, -zero, 9, 10, -7, 1.5, 1e14 - 1, 1e14, 2^63, 1/0}, ' ')}";
    assert_eq!(
        eval(source),
        "+0 -0 9 10 -7 1.5 99999999999999 1e+14 9.2233720368548e+18 inf "
    );
    let source =
        "local texts = {'007', '', '1 ', '1e2', '0x10', '12a', ('9'):rep(15), ('9'):rep(20)}
        for at, text in ipairs(texts) do texts[at] = ('%.0f'):format(tonumber(text) or -1) end
        return {ok = table.concat(texts, ' ')}";
    assert_eq!(
        eval(source),
        "+7 -1 1 100 16 -1 999999999999999 100000000000000000000 "
    );
}

#[test]
fn short_runs_leave_no_garbage() {
    let source = "local bytes = collectgarbage('count') * 1024
        for i = 1, 20 do KEYS[i] = {ARGV[1] .. i, function() return i end} end
        return bytes";
    let used_bytes: Vec<_> = (0..40).map(|_| eval(source)).collect();
    assert!(
        used_bytes[30..].iter().all(|used| *used == used_bytes[30]),
        "{used_bytes:?}"
    );
}

#[test]
fn what_the_interpreter_keeps_outlives_the_garbage_of_runs() {
    let mut random = fastrand::Rng::with_seed(1);
    let sources = [
        "local t = {} for i = 1, 40 do t[i] = 'n' .. -i end table.sort(t) assert(t[1] == 'n-1')",
        "local t for i = 1, 5000 do t = {t, 'n' .. i} end assert(t[1][2] == 'n4999')",
        "local get = coroutine.wrap(function() local t = {7} coroutine.yield(function() return t end) end)()
        assert(get()[1] == 7)",
        "setmetatable(KEYS, {__mode = 'kv'})[{}] = {} assert(ARGV[1] == 'arg')",
        "assert(not pcall(function() _G['name' .. 1] = {} end))",
        "assert(loadstring('while false do end return \"text\"')() == 'te' .. 'xt')",
        "assert(setmetatable({}, {['__' .. 'index'] = {a = 1}}).a == 1)",
    ];
    for run in 0..2000 {
        // Most have been compiled before, and some are new.
        let (source, number) = (sources[random.usize(..sources.len())], run / 200);
        let reply = eval(&format!("{source} return 'done ' .. {number}"));
        assert_eq!(reply, format!("$6 done {number} "), "{source}");
    }
}

const ENDLESS: [&str; 10] = [
    "while true do end",
    "while true do pcall(function() while true do end end) end",
    "while true do xpcall(function() while true do end end, function() while true do end end) end",
    "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
    "local function f() for i = 1, 9 do pcall(coroutine.wrap(f)) end end f()",
    "while true do pcall(string.find, ('a'):rep(99), ('a*'):rep(30) .. 'b') end",
    "return (('a'):rep(99)):gsub(('.-'):rep(30) .. 'b', '')",
    "local t = {} for i = 1, 999 do t[i] = i end while true do table.sort(t) end",
    "load(math.random)",
    "while true do collectgarbage() end",
];

#[test]
fn endless_scripts_stop_whatever_they_catch() {
    let timed = Limits {
        time: Some(Duration::from_millis(5)),
        memory_bytes: 1 << 30,
        ..limits()
    };
    let killed = Limits {
        is_killed: Some(Arc::new(AtomicBool::new(true))),
        ..limits()
    };
    for source in ENDLESS {
        for (limits, stop) in [(&timed, Stop::Time), (&killed, Stop::Killed)] {
            let result = run_with(source, limits, &mut Echo::default());
            assert_eq!(result, (Ending::Stopped(stop), String::new()), "{source}");
        }
        assert_eq!(eval("return 1"), ":1 ");
    }
}

#[test]
fn greedy_scripts_stop_at_the_memory_limit() {
    for source in [
        "local s = 'a' while true do pcall(function() s = s .. s end) end",
        "local t = {} while true do t = {t} end",
        "pcall(string.rep, 'ab', 2^31)",
        "local s = ('a'):rep(1e5) return s:gsub('a', s)",
        "local t = {('a'):rep(1e5)} for i = 1, 14 do t = {t, t} end return cjson.encode(t)",
        "local t = {('a'):rep(1e5)} for i = 1, 14 do t = {t, t} end return cmsgpack.pack(t)",
    ] {
        let (ending, _) = run_with(source, &limits(), &mut Echo::default());
        assert_eq!(ending, Ending::Stopped(Stop::Memory), "{source}");
    }
}

#[test]
fn script_that_the_host_stops_calls_nothing_more() {
    let mut host = Echo::default();
    let source = r"pcall(redis.pcall, 'stop') redis.call('next', ':1\r\n')";
    assert_eq!(
        run_with(source, &limits(), &mut host).0,
        Ending::Stopped(Stop::Host)
    );
    assert_eq!(host.requests, ["stop"]);
}

#[test]
fn full_cache_evicts_what_eval_brought_and_keeps_what_was_loaded() {
    let (scripts, max_bytes) = (Scripts::default(), 1000);
    let script = |number: usize| Script::new(format!("return {number}").as_bytes()).unwrap();
    let is_kept = |number| scripts.find(&script(number).digest).is_some();
    scripts.load(&script(0), max_bytes).unwrap();
    for number in 1..10 {
        scripts
            .find_or_add(format!("return {number}").as_bytes(), max_bytes)
            .unwrap();
    }
    assert_eq!(
        (0..10)
            .filter(|&number| is_kept(number))
            .collect::<Vec<_>>(),
        [0, 8, 9]
    );
    scripts.load(&script(8), max_bytes).unwrap();
    scripts.load(&script(1), max_bytes).unwrap();
    assert!(scripts.load(&script(2), max_bytes).is_err());
    assert!(is_kept(8) && scripts.size_bytes() <= max_bytes);
}
