//! The globals that a script sees.
//!
//! Scripts of all clients share an interpreter, so none may leave anything behind. Lua 5.1 has no
//! read-only tables: a script gets empty stand-ins whose locked metatables lead to the real ones,
//! and the functions that pass over metatables are guarded. So are those that could loop for long
//! within one instruction.

use super::library;
use super::vm::{Guard, Native, Raise, Returns, Slot, Stack, Value};

/// Files, the process's output, other functions' environments (CVE-2025-46818), and userdata.
const REMOVED: [&str; 6] = [
    "dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy",
];
const LIBRARIES: [&str; 10] = [
    "os",
    "string",
    "table",
    "math",
    "coroutine",
    "redis",
    "cjson",
    "cmsgpack",
    "struct",
    "bit",
];

const NATIVES: [(&str, Native); 4] = [
    ("pcall", pcall),
    ("loadstring", loadstring),
    ("load", load),
    ("collectgarbage", collectgarbage),
];

/// Each with its library, or with none for a global.
const GUARDS: [(&str, &str, Guard); 13] = [
    ("", "rawset", refuse_read_only),
    ("", "setmetatable", refuse_read_only),
    ("", "rawget", look_behind),
    ("", "next", look_behind),
    ("", "pairs", copy_from_behind),
    ("", "unpack", check_unpack),
    ("table", "insert", check_insert),
    ("table", "remove", check_length),
    ("table", "foreachi", check_length),
    ("table", "sort", check_sort),
    ("string", "rep", check_rep),
    ("coroutine", "create", |stack| Ok(stack.meter().check()?)),
    ("coroutine", "resume", |stack| check_resume(stack, 1)),
];

/// Where a stand-in's metatable keeps the real table.
const BEHIND: usize = 1;
const MAX_UNPACKED: f64 = 8000.0;
/// A longer sort compares through a Lua function, in which the meter's hook runs.
const MAX_UNMETERED_SORT: usize = 32;
const COMPARATOR: &[u8] = b"local less = ... \
    return less and function(a, b) return (less(a, b)) end or function(a, b) return a < b end";

pub fn build(stack: &mut Stack<'_>) -> Result<(), Raise> {
    let globals = stack.push_globals()?;
    for name in REMOVED {
        stack.push(Value::Nil)?;
        stack.set_field(globals, name)?;
    }
    library::add_natives(stack, globals, &NATIVES)?;
    library::open_all(stack, globals)?;
    for (library, name, guard) in GUARDS {
        let table = match library {
            "" => globals,
            _ => stack.push_field(globals, library)?,
        };
        stack.push_field(table, name)?;
        stack.guard(guard)?;
        stack.set_field(table, name)?;
    }
    let coroutine = stack.push_field(globals, "coroutine")?;
    stack.push_field(coroutine, "wrap")?;
    stack.push_closure(wrap)?;
    stack.set_field(coroutine, "wrap")?;

    for name in LIBRARIES {
        let library = stack.push_field(globals, name)?;
        push_stand_in(stack, library)?;
        stack.set_field(globals, name)?;
    }
    // What `getmetatable("")` gives.
    let shown = stack.push_table(0, 1)?;
    stack.push_field(globals, "string")?;
    stack.set_field(shown, "__index")?;
    stack.push_bytes("")?;
    stack.push_metatable(stack.top())?;
    let of_strings = stack.top();
    push_stand_in(stack, shown)?;
    stack.set_field(of_strings, "__metatable")?;

    let metatable = stack.push_table(0, 1)?;
    stack.push_native(missing_global)?;
    stack.set_field(metatable, "__index")?;
    stack.set_metatable(globals);
    let stand_in = push_stand_in(stack, globals)?;
    stack.set_globals(stand_in)?;
    stack.set_field(globals, "_G")
}

fn push_stand_in(stack: &mut Stack<'_>, real: Slot) -> Result<Slot, Raise> {
    let (stand_in, metatable) = (stack.push_table(0, 0)?, stack.push_table(1, 3)?);
    stack.push_copy(real)?;
    stack.set_item(metatable, BEHIND);
    stack.push_copy(real)?;
    stack.set_field(metatable, "__index")?;
    stack.push_native(|_| Err(read_only()))?;
    stack.set_field(metatable, "__newindex")?;
    stack.push(Value::Boolean(false))?;
    stack.set_field(metatable, "__metatable")?;
    stack.set_metatable(stand_in);
    let address = stack.address(stand_in);
    stack
        .run_state()
        .borrow_mut()
        .read_only_tables
        .push(address);
    Ok(stand_in)
}

fn read_only() -> Raise {
    Raise::message("Attempt to modify a readonly table")
}

fn missing_global(stack: &mut Stack<'_>) -> Returns {
    let name = stack.text(2).unwrap_or(b"?");
    let start = b"Script attempted to access nonexistent global variable '";
    Err(Raise::Message([start, name, b"'"].concat()))
}

/// Whether the first argument is a stand-in.
#[inline]
fn is_read_only(stack: &Stack<'_>) -> bool {
    stack.get(1) == Value::Table
        && (stack.run_state().borrow().read_only_tables).contains(&stack.address(1))
}

fn refuse_read_only(stack: &mut Stack<'_>) -> Result<(), Raise> {
    if is_read_only(stack) {
        Err(read_only())
    } else {
        Ok(())
    }
}

/// For a function that does not return the table.
fn look_behind(stack: &mut Stack<'_>) -> Result<(), Raise> {
    if is_read_only(stack) && stack.push_metatable(1)? {
        stack.push_item(stack.top(), BEHIND)?;
        stack.replace(1);
        stack.pop();
    }
    Ok(())
}

fn copy_from_behind(stack: &mut Stack<'_>) -> Result<(), Raise> {
    if is_read_only(stack) {
        look_behind(stack)?;
        let copy = stack.push_table(0, 0)?;
        stack.each_pair(1, |stack, key, value| {
            stack.push_copy(key)?;
            stack.push_copy(value)?;
            stack.set_pair(copy).map(|()| true)
        })?;
        stack.replace(1);
    }
    Ok(())
}

/// Lua works out the count in an `int`, which can overflow (CVE-2025-46817).
fn check_unpack(stack: &mut Stack<'_>) -> Result<(), Raise> {
    if stack.get(1) != Value::Table {
        return Ok(());
    }
    let first = stack.number(2).unwrap_or(1.0);
    let last = stack.number(3).unwrap_or_else(|| stack.length(1) as f64);
    let fits = |index: f64| index.abs() < f64::from(i32::MAX);
    if fits(first) && fits(last) && last - first < MAX_UNPACKED {
        Ok(stack.meter().spend((last - first) as usize)?)
    } else {
        Err(Raise::message("too many results to unpack"))
    }
}

/// Counts a loop over this many items. A table with holes can have a length far beyond its size.
fn check_span(stack: &Stack<'_>, items: f64) -> Result<(), Raise> {
    if items.is_nan() || items > (stack.meter().used_bytes() / 8) as f64 {
        return Err(Raise::Argument(1, "position out of bounds".into()));
    }
    Ok(stack.meter().spend(items as usize)?)
}

fn check_length(stack: &mut Stack<'_>) -> Result<(), Raise> {
    match stack.get(1) {
        Value::Table if stack.top() > 1 => check_span(stack, stack.length(1) as f64),
        _ => Ok(()),
    }
}

fn check_insert(stack: &mut Stack<'_>) -> Result<(), Raise> {
    refuse_read_only(stack)?;
    if stack.top() == 3
        && stack.get(1) == Value::Table
        && let Some(position) = stack.number(2)
    {
        let wraps = position > f64::from(i32::MAX);
        check_span(
            stack,
            if wraps {
                f64::NAN
            } else {
                stack.length(1) as f64 - position
            },
        )?;
    }
    Ok(())
}

fn check_sort(stack: &mut Stack<'_>) -> Result<(), Raise> {
    if stack.get(1) != Value::Table {
        return Ok(());
    }
    let len = stack.length(1);
    check_span(stack, len as f64)?;
    if len <= MAX_UNMETERED_SORT {
        return Ok(stack.meter().check()?);
    }
    if matches!(stack.get(2), Value::Nil | Value::Function) && !stack.is_lua_function(2) {
        stack.truncate(stack.top().min(2));
        let registry = stack.push_registry()?;
        if stack.get(stack.push_field(registry, "comparator")?) == Value::Nil {
            stack.pop();
            stack.compile(COMPARATOR, b"=sort")?;
            stack.push_copy(registry + 1)?;
            stack.set_field(registry, "comparator")?;
        }
        stack.replace(registry);
        stack.insert(2);
        stack.call(2, None)?;
    }
    Ok(())
}

fn check_rep(stack: &mut Stack<'_>) -> Result<(), Raise> {
    let (Some(len), Some(count)) = (stack.text(1).map(<[u8]>::len), stack.number(2)) else {
        return Ok(());
    };
    // Lua would loop to repeat nothing, and wraps a count that does not fit an `int`.
    if len == 0 || count < 1.0 || count.is_nan() {
        stack.push(Value::Number(0.0))?;
        stack.replace(2);
        return Ok(());
    }
    Ok(stack.meter().afford((len as f64 * count) as usize)?)
}

/// Coroutines that are each too short for the hook could still make each other without end.
fn check_resume(stack: &mut Stack<'_>, coroutine: Slot) -> Result<(), Raise> {
    stack.reserve_in(coroutine, stack.top());
    Ok(stack.meter().check()?)
}

fn wrap(stack: &mut Stack<'_>) -> Returns {
    if !stack.is_lua_function(1) {
        return Err(Raise::Argument(1, "Lua function expected".into()));
    }
    stack.push_upvalue()?;
    stack.insert(1);
    stack.call(1, None)?;
    stack.guard(|stack| {
        let coroutine = stack.push_upvalue()?;
        check_resume(stack, coroutine).map(|()| stack.pop())
    })?;
    Ok(1)
}

/// As in Redis, the error of a command is caught as a string.
fn pcall(stack: &mut Stack<'_>) -> Returns {
    if stack.top() == 0 {
        return Err(Raise::Argument(1, "value expected".into()));
    }
    stack.push(Value::Boolean(true))?;
    stack.insert(1);
    match stack.call(2, None) {
        Err(Raise::Top) => {}
        other => return other.map(|()| stack.top()),
    }
    if stack.get(2) == Value::Table {
        match stack.get(stack.push_field(2, "err")?) {
            Value::String(_) => stack.replace(2),
            _ => stack.pop(),
        }
    }
    stack.push(Value::Boolean(false))?;
    stack.replace(1);
    Ok(2)
}

fn compile(stack: &mut Stack<'_>, source: &[u8], name: &[u8]) -> Returns {
    match stack.compile(source, name) {
        Err(Raise::Top) => {
            stack.push(Value::Nil)?;
            stack.insert(stack.top() - 1);
            Ok(2)
        }
        other => other.map(|()| 1),
    }
}

fn loadstring(stack: &mut Stack<'_>) -> Returns {
    let arguments = stack.arguments();
    let source = arguments.text(1)?;
    compile(stack, source, arguments.text(2).unwrap_or(source))
}

fn load(stack: &mut Stack<'_>) -> Returns {
    let (arguments, mut source) = (stack.arguments(), Vec::new());
    if arguments.get(1) != Value::Function {
        return Err(arguments.mismatch(1, "function"));
    }
    let piece = arguments.count() + 1;
    loop {
        stack.push_copy(1)?;
        stack.call(piece, None)?;
        match stack.text(piece) {
            None | Some([]) => break,
            Some(text) => source.extend_from_slice(text),
        }
        stack.truncate(piece - 1);
        stack.meter().afford(source.len())?;
        stack.meter().spend(16)?;
    }
    compile(stack, &source, arguments.text(2).unwrap_or(b"=(load)"))
}

/// The collector's settings are shared with later scripts, so they stay as they are.
fn collectgarbage(stack: &mut Stack<'_>) -> Returns {
    let result = match stack.text(1).unwrap_or(b"collect") {
        b"count" => Value::Number(stack.meter().used_bytes() as f64 / 1024.0),
        b"step" => Value::Boolean(true),
        b"stop" | b"restart" | b"setpause" | b"setstepmul" => Value::Number(0.0),
        b"collect" => {
            stack.collect_garbage();
            stack.meter().check()?;
            Value::Number(0.0)
        }
        _ => return Err(Raise::Argument(1, "invalid option".into())),
    };
    stack.push(result).map(|()| 1)
}
