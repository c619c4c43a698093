//! `string.find`, `match`, `gmatch` and `gsub`.

use std::ops::Range;

use super::pattern::{Capture, Matcher};
use crate::resp::until_nul;
use crate::scripting::meter::Meter;
use crate::scripting::vm::{Arguments, Native, Raise, Returns, Slot, Stack, Value};

pub const NATIVES: &[(&str, Native)] = &[
    ("find", |stack| search(stack, true)),
    ("match", |stack| search(stack, false)),
    ("gmatch", gmatch),
    ("gfind", gmatch),
    ("gsub", gsub),
];

/// Where `gmatch`'s iterator keeps its state.
const TEXT: usize = 1;
const PATTERN: usize = 2;
const POSITION: usize = 3;

/// The pattern without its anchor, and whether it had one. In Lua 5.1 it ends at a NUL.
fn unanchored(pattern: &[u8]) -> (&[u8], bool) {
    let pattern = until_nul(pattern);
    (pattern.strip_prefix(b"^")).map_or((pattern, false), |rest| (rest, true))
}

fn first_match(
    matcher: &mut Matcher<'_>,
    starts: Range<usize>,
    pattern: &[u8],
) -> Result<Option<Range<usize>>, Raise> {
    for start in starts {
        if let Some(end) = matcher.match_at(start, pattern)? {
            return Ok(Some(start..end));
        }
    }
    Ok(None)
}

/// A pattern without captures has the whole match as its first.
fn capture<'t>(
    matcher: &Matcher<'_>,
    text: &'t [u8],
    whole: &Range<usize>,
    index: usize,
) -> Result<Value<'t>, Raise> {
    match matcher.captures.get(index) {
        None if index == 0 => Ok(Value::String(&text[whole.clone()])),
        None => Err(Raise::message("invalid capture index")),
        Some(Capture::Open(_)) => Err(Raise::message("unfinished capture")),
        Some(&Capture::Text(start, end)) => Ok(Value::String(&text[start..end])),
        Some(&Capture::Position(at)) => Ok(Value::Number((at + 1) as f64)),
    }
}

fn push_captures(
    stack: &Stack<'_>,
    matcher: &Matcher<'_>,
    text: &[u8],
    whole: &Range<usize>,
) -> Returns {
    let count = matcher.captures.len().max(1);
    (0..count).try_for_each(|index| stack.push(capture(matcher, text, whole, index)?))?;
    Ok(count as Slot)
}

fn search(stack: &mut Stack<'_>, gives_bounds: bool) -> Returns {
    let arguments = stack.arguments();
    let (text, pattern) = (arguments.text(1)?, arguments.text(2)?);
    let from = match arguments.integer_or(3, 1)? {
        from @ ..0 => text.len().saturating_sub(from.unsigned_abs() as usize),
        from => (from as usize).saturating_sub(1).min(text.len()),
    };
    stack
        .meter()
        .spend((text.len() - from) / 32 + pattern.len())?;
    let is_special = |byte| b"^$*+?.([%-".contains(byte);
    let mut matcher = Matcher::new(text, stack.meter());
    let found = if gives_bounds
        && (arguments.get(4).is_true() || !until_nul(pattern).iter().any(is_special))
    {
        memchr::memmem::find(&text[from..], pattern).map(|at| from + at..from + at + pattern.len())
    } else {
        let (pattern, is_anchored) = unanchored(pattern);
        let last = if is_anchored { from } else { text.len() };
        first_match(&mut matcher, from..last + 1, pattern)?
    };
    let Some(whole) = found else {
        return stack.push(Value::Nil).map(|()| 1);
    };
    if gives_bounds {
        stack.push(Value::Number((whole.start + 1) as f64))?;
        stack.push(Value::Number(whole.end as f64))?;
    }
    if !gives_bounds || !matcher.captures.is_empty() {
        push_captures(stack, &matcher, text, &whole)?;
    }
    Ok(stack.top() - arguments.count())
}

fn gmatch(stack: &mut Stack<'_>) -> Returns {
    let (arguments, state) = (stack.arguments(), stack.push_table(POSITION, 0)?);
    for (slot, index) in [(1, TEXT), (2, PATTERN)] {
        arguments.text(slot)?;
        stack.push_copy(slot)?;
        stack.set_item(state, index);
    }
    stack.push_closure(next_match).map(|()| 1)
}

fn next_match(stack: &mut Stack<'_>) -> Returns {
    let state = stack.push_upvalue()?;
    let (text, pattern) = (
        stack.push_item(state, TEXT)?,
        stack.push_item(state, PATTERN)?,
    );
    let from = stack
        .number(stack.push_item(state, POSITION)?)
        .unwrap_or(0.0) as usize;
    let held = stack.arguments();
    let (text, pattern) = (held.text(text)?, until_nul(held.text(pattern)?));
    let mut matcher = Matcher::new(text, stack.meter());
    let Some(whole) = first_match(&mut matcher, from..text.len() + 1, pattern)? else {
        return Ok(0);
    };
    stack.push(Value::Number(
        (whole.end + usize::from(whole.is_empty())) as f64,
    ))?;
    stack.set_item(state, POSITION);
    push_captures(stack, &matcher, text, &whole)
}

fn gsub(stack: &mut Stack<'_>) -> Returns {
    let arguments = stack.arguments();
    let (text, (pattern, is_anchored)) = (arguments.text(1)?, unanchored(arguments.text(2)?));
    let most = arguments.integer_or(4, i64::MAX)?;
    if !matches!(arguments.get(3), Value::Table | Value::Function) && arguments.text(3).is_err() {
        return Err(Raise::Argument(3, "string/function/table expected".into()));
    }
    let mut matcher = Matcher::new(text, stack.meter());
    // The text before `copied` is dealt with, and the search goes on at `from`.
    let (mut result, mut count, mut copied, mut from) = (Vec::new(), 0, 0, 0);
    let starts_end = if is_anchored { 1 } else { text.len() + 1 };
    while count < most
        && let Some(whole) = first_match(&mut matcher, from..starts_end, pattern)?
    {
        result.extend_from_slice(&text[copied..whole.start]);
        substitute(stack, &arguments, &matcher, &whole, &mut result)?;
        stack.truncate(arguments.count());
        (count, copied, from) = (
            count + 1,
            whole.end,
            whole.end + usize::from(whole.is_empty()),
        );
    }
    result.extend_from_slice(&text[copied..]);
    stack.push_bytes(result)?;
    stack.push(Value::Number(count as f64)).map(|()| 2)
}

fn append(meter: &Meter, result: &mut Vec<u8>, piece: &[u8]) -> Result<(), Raise> {
    meter.afford(result.len() + piece.len())?;
    result.extend_from_slice(piece);
    Ok(meter.spend(1 + piece.len() / 32)?)
}

fn substitute(
    stack: &mut Stack<'_>,
    arguments: &Arguments<'_>,
    matcher: &Matcher<'_>,
    whole: &Range<usize>,
    result: &mut Vec<u8>,
) -> Result<(), Raise> {
    let (text, meter, first) = (arguments.text(1)?, stack.meter(), arguments.count() + 1);
    if let Value::String(mut template) = arguments.get(3) {
        while let Some(at) = memchr::memchr(b'%', template) {
            append(meter, result, &template[..at])?;
            let piece = match template.get(at + 1).unwrap_or(&0) {
                b'0' => Value::String(&text[whole.clone()]),
                digit @ b'1'..=b'9' => capture(matcher, text, whole, usize::from(digit - b'1'))?,
                other => Value::String(std::slice::from_ref(other)),
            };
            stack.push(piece)?;
            append(meter, result, stack.text(first).unwrap_or_default())?;
            stack.pop();
            template = template.get(at + 2..).unwrap_or_default();
        }
        return append(meter, result, template);
    }
    // Each level of a recursion through here has a result of its own.
    meter.note_resize(0, result.len());
    let found = if arguments.get(3) == Value::Table {
        (stack.push(capture(matcher, text, whole, 0).unwrap_or(Value::Nil)))
            .and_then(|()| stack.push_index(3, first).map(|()| first + 1))
    } else {
        (stack.push_copy(3))
            .and_then(|()| push_captures(stack, matcher, text, whole))
            .and_then(|_| stack.call(first, None).map(|()| first))
    };
    meter.note_resize(result.len(), 0);
    let slot = found?;
    let piece = match stack.get(slot) {
        Value::Nil | Value::Boolean(false) => &text[whole.clone()],
        other => stack.text(slot).ok_or_else(|| {
            Raise::message(format!(
                "invalid replacement value (a {})",
                other.type_name()
            ))
        })?,
    };
    append(meter, result, piece)
}
