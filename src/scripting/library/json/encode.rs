//! `cjson.encode`.

use std::io::Write;

use super::expect_one_argument;
use crate::scripting::state::JsonOptions;
use crate::scripting::vm::{Raise, Returns, Slot, Stack, Value};

pub fn encode(stack: &mut Stack<'_>) -> Returns {
    expect_one_argument(stack)?;
    let mut encoder = Encoder {
        options: stack.run_state().borrow().json,
        json: Vec::with_capacity(128),
    };
    encoder.value(stack, 1, 1)?;
    stack.push_bytes(encoder.json).map(|()| 1)
}

struct Encoder {
    options: JsonOptions,
    json: Vec<u8>,
}

fn refuse(value: Value<'_>, reason: &str) -> Raise {
    Raise::message(format!("Cannot serialise {}: {reason}", value.type_name()))
}

/// The length of a table whose metatable says that it is an array.
fn marked_length(stack: &mut Stack<'_>, table: Slot) -> Result<Option<usize>, Raise> {
    let top = stack.top();
    let is_marked = stack.push_metatable(table)?
        && stack
            .get(stack.push_field(top + 1, super::ARRAY_MARK)?)
            .is_true();
    stack.truncate(top);
    Ok(is_marked.then(|| stack.length(table)))
}

/// C's `%.{precision}g`, for a finite number.
fn write_general(to: &mut Vec<u8>, number: f64, precision: i32) {
    if number.fract() == 0.0 && number != 0.0 && number.abs() < 10f64.powi(precision) {
        return to.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
    }
    let trimmed = |text: &str| match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text.to_owned(),
    };
    let scientific = format!("{number:.*e}", precision as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let _ = match exponent.parse().unwrap_or(0) {
        exponent if (-4..precision).contains(&exponent) => {
            let decimals = (precision - 1 - exponent) as usize;
            write!(to, "{}", trimmed(&format!("{number:.decimals$}")))
        }
        exponent => write!(to, "{}e{exponent:+03}", trimmed(mantissa)),
    };
}

impl Encoder {
    fn raw(&mut self, text: &str) {
        self.json.extend_from_slice(text.as_bytes());
    }

    /// It recurses, so it keeps its frame small.
    fn value(&mut self, stack: &mut Stack<'_>, slot: Slot, depth: i64) -> Result<(), Raise> {
        match self.begin(stack, slot, depth)? {
            None => Ok(()),
            Some(0) => self.object(stack, slot, depth),
            Some(len) => self.array(stack, slot, len, depth),
        }
    }

    /// Writes a value, or for a table returns its length as an array.
    fn begin(
        &mut self,
        stack: &mut Stack<'_>,
        slot: Slot,
        depth: i64,
    ) -> Result<Option<usize>, Raise> {
        stack.meter().afford(self.json.len())?;
        stack.meter().spend(8)?;
        match stack.get(slot) {
            Value::String(text) => self.string(stack, text)?,
            Value::Number(number) => self.number(number)?,
            Value::Boolean(flag) => self.raw(if flag { "true" } else { "false" }),
            Value::Nil | Value::Null => self.raw("null"),
            Value::Table if depth > self.options.encode_depth.min(JsonOptions::MAX_DEPTH) => {
                return Err(Raise::message(format!(
                    "Cannot serialise, excessive nesting ({depth})"
                )));
            }
            Value::Table => match marked_length(stack, slot)? {
                Some(0) => self.raw("[]"),
                Some(len) => return Ok(Some(len)),
                None => return self.array_length(stack, slot).map(Some),
            },
            other @ (Value::Function | Value::Thread) => {
                return Err(refuse(other, "type not supported"));
            }
        }
        Ok(None)
    }

    fn number(&mut self, number: f64) -> Result<(), Raise> {
        if number.is_finite() {
            write_general(&mut self.json, number, self.options.precision as i32);
        } else if self.options.invalid_numbers_are_null {
            self.raw("null");
        } else if self.options.encodes_invalid_numbers {
            self.raw(&number.to_string().to_lowercase());
        } else {
            return Err(refuse(Value::Number(number), "must not be NaN or Inf"));
        }
        Ok(())
    }

    fn string(&mut self, stack: &Stack<'_>, text: &[u8]) -> Result<(), Raise> {
        self.raw("\"");
        for piece in text.chunks(4096) {
            stack.meter().afford(self.json.len())?;
            stack.meter().spend(piece.len())?;
            for &byte in piece {
                match byte {
                    b'"' | b'\\' | b'/' => self.json.extend([b'\\', byte]),
                    8 => self.raw("\\b"),
                    b'\t' => self.raw("\\t"),
                    b'\n' => self.raw("\\n"),
                    12 => self.raw("\\f"),
                    b'\r' => self.raw("\\r"),
                    ..b' ' | 0x7f => _ = write!(self.json, "\\u{byte:04x}"),
                    _ => self.json.push(byte),
                }
            }
        }
        self.raw("\"");
        Ok(())
    }

    /// 0 for a table that is to be an object.
    fn array_length(&self, stack: &mut Stack<'_>, table: Slot) -> Result<usize, Raise> {
        let (mut count, mut highest) = (0, 0);
        stack.each_pair(table, |stack, key, _| {
            count += 1;
            highest = match stack.get(key) {
                Value::Number(index @ 1.0..) if index.fract() == 0.0 => highest.max(index as i64),
                _ => 0,
            };
            Ok(highest > 0)
        })?;
        let JsonOptions {
            sparse_ratio,
            sparse_safe,
            ..
        } = self.options;
        match sparse_ratio > 0 && highest > count * sparse_ratio && highest > sparse_safe {
            false => Ok(highest as usize),
            true if self.options.converts_sparse_arrays => Ok(0),
            true => Err(refuse(Value::Table, "excessively sparse array")),
        }
    }

    fn array(
        &mut self,
        stack: &mut Stack<'_>,
        table: Slot,
        len: usize,
        depth: i64,
    ) -> Result<(), Raise> {
        for index in 1..=len {
            self.raw(if index == 1 { "[" } else { "," });
            let item = stack.push_item(table, index)?;
            self.value(stack, item, depth + 1)?;
            stack.pop();
        }
        self.raw("]");
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack<'_>, table: Slot, depth: i64) -> Result<(), Raise> {
        let mut separator = "";
        self.raw("{");
        stack.each_pair(table, |stack, key, value| {
            self.raw(std::mem::replace(&mut separator, ","));
            self.key(stack, key)?;
            self.value(stack, value, depth + 1).map(|()| true)
        })?;
        self.raw("}");
        Ok(())
    }

    fn key(&mut self, stack: &Stack<'_>, key: Slot) -> Result<(), Raise> {
        match stack.get(key) {
            Value::String(text) => self.string(stack, text)?,
            Value::Number(number) => {
                self.raw("\"");
                self.number(number)?;
                self.raw("\"");
            }
            other => return Err(refuse(other, "table key must be a number or string")),
        }
        self.raw(":");
        Ok(())
    }
}
