//! The libraries that Redis adds to Lua, and those of Lua's own that had to be rewritten.

mod bit;
mod json;
mod msgpack;
mod packing;
mod pattern;
mod random;
mod redis;
mod search;

use super::vm::{Native, Raise, Returns, Slot, Stack, Value};

pub fn add_natives(
    stack: &mut Stack<'_>,
    table: Slot,
    natives: &[(&str, Native)],
) -> Result<(), Raise> {
    natives.iter().try_for_each(|&(name, native)| {
        stack.push_native(native)?;
        stack.set_field(table, name)
    })
}

/// The seconds of CPU that the process has used.
fn clock(stack: &mut Stack<'_>) -> Returns {
    let used = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    stack
        .push(Value::Number(
            used.tv_sec as f64 + used.tv_nsec as f64 / 1e9,
        ))
        .map(|()| 1)
}

pub fn open_all(stack: &mut Stack<'_>, globals: Slot) -> Result<(), Raise> {
    let mut open = |name: &str, natives, constants: &[(&str, Value<'_>)]| {
        let mut table = stack.push_field(globals, name)?;
        if stack.get(table) == Value::Nil {
            table = stack.push_table(0, 0)?;
        }
        add_natives(stack, table, natives)?;
        for &(name, value) in constants {
            stack.push(value)?;
            stack.set_field(table, name)?;
        }
        stack.set_field(globals, name)
    };
    open("redis", redis::NATIVES, redis::CONSTANTS)?;
    open("cjson", json::NATIVES, &[("null", Value::Null)])?;
    open("cmsgpack", msgpack::NATIVES, &[])?;
    open("struct", packing::NATIVES, &[])?;
    open("os", &[("clock", clock)], &[])?;
    open("bit", bit::NATIVES, &[])?;
    open("math", random::NATIVES, &[])?;
    open("string", search::NATIVES, &[("dump", Value::Nil)])
}
