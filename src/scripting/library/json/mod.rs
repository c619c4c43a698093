//! `cjson`. Strings are bytes, and numbers and errors are printed as Redis prints them, which is
//! why no JSON crate fits.

mod decode;
mod encode;

use crate::scripting::state::JsonOptions;
use crate::scripting::vm::{Native, Raise, Returns, Slot, Stack, Value};

const MAX_INT: i64 = i32::MAX as i64;

/// The field of a metatable that makes its table an array, even an empty one.
const ARRAY_MARK: &str = "__is_cjson_array";

pub const NATIVES: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("encode_sparse_array", encode_sparse_array),
    ("encode_max_depth", |stack| {
        integer(stack, 1, 1..=MAX_INT, |json| &mut json.encode_depth)
    }),
    ("decode_max_depth", |stack| {
        integer(stack, 1, 1..=MAX_INT, |json| &mut json.decode_depth)
    }),
    ("encode_number_precision", |stack| {
        integer(stack, 1, 1..=JsonOptions::MAX_PRECISION, |json| {
            &mut json.precision
        })
    }),
    ("encode_keep_buffer", |stack| {
        switch(stack, |json| &mut json.keeps_buffer)
    }),
    ("decode_array_with_array_mt", |stack| {
        switch(stack, |json| &mut json.marks_arrays)
    }),
    ("encode_invalid_numbers", encode_invalid_numbers),
    ("decode_invalid_numbers", |stack| {
        switch(stack, |json| &mut json.decodes_invalid_numbers)
    }),
];

fn expect_one_argument(stack: &Stack<'_>) -> Result<(), Raise> {
    match stack.top() {
        1 => Ok(()),
        _ => Err(Raise::Argument(1, "expected 1 argument".into())),
    }
}

/// Sets an option if the argument is there, and pushes it.
fn integer(
    stack: &Stack<'_>,
    slot: Slot,
    range: std::ops::RangeInclusive<i64>,
    option: fn(&mut JsonOptions) -> &mut i64,
) -> Returns {
    let json = &mut stack.run_state().borrow_mut().json;
    if stack.get(slot) != Value::Nil {
        let value = stack.number(slot).map(|number| number as i64);
        *option(json) = value.filter(|value| range.contains(value)).ok_or_else(|| {
            let (min, max) = range.into_inner();
            Raise::Argument(slot, format!("expected integer between {min} and {max}"))
        })?;
    }
    stack.push(Value::Number(*option(json) as f64)).map(|()| 1)
}

fn switch(stack: &Stack<'_>, option: fn(&mut JsonOptions) -> &mut bool) -> Returns {
    let json = &mut stack.run_state().borrow_mut().json;
    match stack.get(1) {
        Value::Nil => {}
        Value::Boolean(true) | Value::String(b"on") => *option(json) = true,
        Value::Boolean(false) | Value::String(b"off") => *option(json) = false,
        _ => return Err(Raise::Argument(1, "invalid option".into())),
    }
    stack.push(Value::Boolean(*option(json))).map(|()| 1)
}

fn encode_sparse_array(stack: &mut Stack<'_>) -> Returns {
    (stack.top()..3).try_for_each(|_| stack.push(Value::Nil))?;
    switch(stack, |json| &mut json.converts_sparse_arrays)?;
    integer(stack, 2, 0..=MAX_INT, |json| &mut json.sparse_ratio)?;
    integer(stack, 3, 0..=MAX_INT, |json| &mut json.sparse_safe).map(|_| 3)
}

fn encode_invalid_numbers(stack: &mut Stack<'_>) -> Returns {
    let mut state = stack.run_state().borrow_mut();
    if stack.get(1) != Value::Nil {
        state.json.invalid_numbers_are_null = stack.get(1) == Value::String(b"null");
    }
    if state.json.invalid_numbers_are_null {
        return stack.push_bytes("null").map(|()| 1);
    }
    drop(state);
    switch(stack, |json| &mut json.encodes_invalid_numbers)
}
