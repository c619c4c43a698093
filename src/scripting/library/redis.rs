//! `redis`: calling commands, and making replies.

use crate::resp::{Args, FloatText, Protocol, Span};
use crate::scripting::LogLevel;
use crate::scripting::cache::digest_of;
use crate::scripting::convert::{push_reply, push_tagged};
use crate::scripting::meter::Stop;
use crate::scripting::vm::{Native, Raise, Returns, Stack, Value};

pub const NATIVES: &[(&str, Native)] = &[
    ("call", call),
    ("pcall", |stack| run_command(stack).map(|_| 1)),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    ("sha1hex", sha1hex),
    ("log", log),
    ("setresp", setresp),
    ("set_repl", set_repl),
    ("replicate_commands", |stack| {
        stack.push(Value::Boolean(true)).map(|()| 1)
    }),
    ("acl_check_cmd", acl_check_cmd),
];

pub const CONSTANTS: &[(&str, Value<'_>)] = &[
    ("LOG_DEBUG", Value::Number(0.0)),
    ("LOG_VERBOSE", Value::Number(1.0)),
    ("LOG_NOTICE", Value::Number(2.0)),
    ("LOG_WARNING", Value::Number(3.0)),
    ("REPL_NONE", Value::Number(0.0)),
    ("REPL_AOF", Value::Number(1.0)),
    ("REPL_SLAVE", Value::Number(2.0)),
    ("REPL_REPLICA", Value::Number(2.0)),
    ("REPL_ALL", Value::Number(REPLICATE_ALL)),
    ("REDIS_VERSION", Value::String(b"7.4.0")),
    ("REDIS_VERSION_NUM", Value::Number(0x07_04_00 as f64)),
];

const REPLICATE_ALL: f64 = 3.0;
const MAX_LOG_LINE_BYTES: usize = 1024;

fn push_error(stack: &mut Stack<'_>, message: &str) -> Result<(), Raise> {
    push_tagged(stack, "err", |stack| {
        stack.push_bytes(format!("ERR {message}"))
    })
}

fn raise(stack: &mut Stack<'_>, message: &str) -> Returns {
    push_error(stack, message)?;
    Err(Raise::Top)
}

/// Pushes the reply, and returns whether it is an error.
fn run_command(stack: &mut Stack<'_>) -> Result<bool, Raise> {
    if stack.top() == 0 {
        push_error(
            stack,
            "Please specify at least one argument for this redis lib call",
        )?;
        return Ok(true);
    }
    let state = &mut *stack.run_state().borrow_mut();
    let (bytes, spans) = &mut state.request;
    bytes.clear();
    spans.clear();
    for slot in 1..=stack.top() {
        let start = bytes.len();
        match stack.get(slot) {
            Value::String(text) => {
                stack.meter().afford(start + text.len())?;
                bytes.extend_from_slice(text);
            }
            Value::Number(number) if number.is_nan() => bytes.extend_from_slice(b"nan"),
            Value::Number(number) if number.abs() < 4e18 && number as i64 as f64 == number => {
                bytes.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
            }
            Value::Number(number) => bytes.extend_from_slice(FloatText::new(number).bytes()),
            _ => {
                stack.truncate(0);
                push_error(
                    stack,
                    "Lua redis lib command arguments must be strings or integers",
                )?;
                return Ok(true);
            }
        }
        spans.push(Span::new(start..bytes.len()));
    }
    stack.truncate(0);
    stack.meter().spend(256)?;
    stack.with_host(|stack, host| {
        let reply = host.call(Args::new(bytes, spans), state.protocol);
        let mut reply = reply.ok_or_else(|| stack.meter().stop(Stop::Host))?;
        let is_error = reply.starts_with(b"-");
        push_reply(stack, &mut reply).map(|()| is_error)
    })
}

fn call(stack: &mut Stack<'_>) -> Returns {
    if run_command(stack)? {
        Err(Raise::Top)
    } else {
        Ok(1)
    }
}

fn error_reply(stack: &mut Stack<'_>) -> Returns {
    let arguments = stack.arguments();
    let (1, Value::String(text)) = (arguments.count(), arguments.get(1)) else {
        return push_error(stack, "wrong number or type of arguments").map(|()| 1);
    };
    let mut text = text.strip_prefix(b"-").unwrap_or(text);
    while let [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    // The first word is the error's code.
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    push_tagged(stack, "err", |stack| {
        stack.push_bytes([code, text].concat())
    })
    .map(|()| 1)
}

fn status_reply(stack: &mut Stack<'_>) -> Returns {
    match (stack.top(), stack.get(1)) {
        (1, Value::String(_)) => push_tagged(stack, "ok", |stack| stack.push_copy(1))?,
        _ => push_error(stack, "wrong number or type of arguments")?,
    }
    Ok(1)
}

fn sha1hex(stack: &mut Stack<'_>) -> Returns {
    if stack.top() != 1 {
        return raise(stack, "wrong number of arguments");
    }
    let text = stack.text(1).unwrap_or_default();
    stack.meter().spend(text.len())?;
    stack.push_bytes(digest_of(text)).map(|()| 1)
}

fn log(stack: &mut Stack<'_>) -> Returns {
    if stack.top() < 2 {
        return raise(stack, "redis.log() requires two arguments or more.");
    }
    let level = match stack.number(1).map(|level| level as i64) {
        None => return raise(stack, "First argument must be a number (log level)."),
        Some(0) => LogLevel::Debug,
        Some(1) => LogLevel::Verbose,
        Some(2) => LogLevel::Notice,
        Some(3) => LogLevel::Warning,
        Some(_) => return raise(stack, "Invalid debug level."),
    };
    let words = (2..=stack.top()).filter_map(|slot| stack.text(slot));
    let line = words.flat_map(|word| b" ".iter().chain(word)).skip(1);
    let line: Vec<u8> = line.take(MAX_LOG_LINE_BYTES).copied().collect();
    stack.with_host(|_, host| {
        host.log(level, &line);
        Ok(0)
    })
}

fn setresp(stack: &mut Stack<'_>) -> Returns {
    let protocol = match (stack.top(), stack.number(1)) {
        (1, Some(2.0)) => Protocol::Resp2,
        (1, Some(3.0)) => Protocol::Resp3,
        (1, _) => return raise(stack, "RESP version must be 2 or 3."),
        _ => return raise(stack, "redis.setresp() requires one argument."),
    };
    stack.run_state().borrow_mut().protocol = protocol;
    Ok(0)
}

/// Every effect is logged, whatever this asks for.
fn set_repl(stack: &mut Stack<'_>) -> Returns {
    match (stack.top(), stack.number(1)) {
        (1, Some(0.0..=REPLICATE_ALL)) => Ok(0),
        (1, _) => raise(
            stack,
            "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ),
        _ => raise(stack, "redis.set_repl() requires one argument."),
    }
}

fn acl_check_cmd(stack: &mut Stack<'_>) -> Returns {
    let (mut bytes, mut spans) = (Vec::new(), Vec::new());
    for slot in 1..=stack.top() {
        let Some(text) = stack.text(slot) else {
            return raise(
                stack,
                "Lua redis lib command arguments must be strings or integers",
            );
        };
        stack.meter().afford(bytes.len() + text.len())?;
        spans.push(Span::new(bytes.len()..bytes.len() + text.len()));
        bytes.extend_from_slice(text);
    }
    let args = Args::new(&bytes, &spans);
    match args.get(0).map(|_| crate::command::resolve(args)) {
        None => raise(
            stack,
            "Please specify at least one argument for this redis lib call",
        ),
        Some(Err(_)) => raise(stack, "Invalid command passed to redis.acl_check_cmd()"),
        Some(Ok(spec)) if !spec.accepts(args.len()) => {
            raise(stack, "Wrong number of args for redis.acl_check_cmd()")
        }
        Some(Ok(spec)) => stack.with_host(|stack, host| {
            stack
                .push(Value::Boolean(host.may_call(spec, args)))
                .map(|()| 1)
        }),
    }
}
