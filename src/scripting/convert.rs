//! A command's reply as a Lua value, and a Lua value as the script's reply.

use super::vm::{Raise, Slot, Stack, Value};
use crate::command::Error;
use crate::resp::{Protocol, Reply, parse_int, until_nul};

/// A table may hold itself.
const MAX_DEPTH: usize = 200;

/// Pushes `{name = value}`, where `push_value` pushes the value.
pub fn push_tagged(
    stack: &mut Stack<'_>,
    name: &str,
    push_value: impl FnOnce(&mut Stack<'_>) -> Result<(), Raise>,
) -> Result<(), Raise> {
    let table = stack.push_table(0, 1)?;
    stack.push_bytes(name)?;
    push_value(stack)?;
    stack.set_pair(table)
}

/// Pushes the first reply of `rest`, which the server has encoded itself.
pub fn push_reply(stack: &mut Stack<'_>, rest: &mut &[u8]) -> Result<(), Raise> {
    let malformed = || Raise::message("the command's reply is malformed");
    let end = (rest.iter().position(|&byte| byte == b'\r')).ok_or_else(malformed)?;
    let (&kind, line) = rest[..end].split_first().ok_or_else(malformed)?;
    *rest = rest.get(end + 2..).ok_or_else(malformed)?;
    let number = || parse_int(line).ok_or_else(malformed);
    let mut take = |len: i64| {
        let bytes = rest.get(..len as usize).ok_or_else(malformed)?;
        *rest = rest.get(bytes.len() + 2..).ok_or_else(malformed)?;
        Ok::<_, Raise>(bytes)
    };
    match kind {
        b'$' | b'*' if line == b"-1" => stack.push(Value::Boolean(false)),
        b'$' => stack.push_bytes(take(number()?)?),
        b':' => stack.push(Value::Number(number()? as f64)),
        b'*' => {
            let len = number()? as usize;
            let table = stack.push_table(len, 0)?;
            (1..=len).try_for_each(|index| {
                push_reply(stack, rest).map(|()| stack.set_item(table, index))
            })
        }
        b'+' => push_tagged(stack, "ok", |stack| stack.push_bytes(line)),
        b'-' => push_tagged(stack, "err", |stack| stack.push_bytes(line)),
        b'_' => stack.push(Value::Nil),
        b'#' => stack.push(Value::Boolean(line == b"t")),
        b',' => {
            let number = str::from_utf8(line).ok().and_then(|text| text.parse().ok());
            let number = Value::Number(number.ok_or_else(malformed)?);
            push_tagged(stack, "double", |stack| stack.push(number))
        }
        b'%' | b'~' => push_tagged(stack, if kind == b'%' { "map" } else { "set" }, |stack| {
            let len = number()? as usize;
            let table = stack.push_table(0, len)?;
            (0..len).try_for_each(|_| {
                push_reply(stack, rest)?;
                match kind {
                    b'%' => push_reply(stack, rest)?,
                    _ => stack.push(Value::Boolean(true))?,
                }
                stack.set_pair(table)
            })
        }),
        _ => Err(malformed()),
    }
}

struct Writer<'r> {
    reply: &'r mut Reply,
    /// The buffer may not grow past this.
    end_bytes: usize,
    /// The script has asked for RESP3, in which a boolean stays one.
    keeps_booleans: bool,
    error: Option<Error>,
}

/// Writes the value at `slot`. After an error, part of it may have been written.
pub fn write_reply(
    stack: &mut Stack<'_>,
    slot: Slot,
    max_bytes: usize,
    reply: &mut Reply,
) -> Result<Result<(), Error>, Raise> {
    let mut writer = Writer {
        end_bytes: reply.len().saturating_add(max_bytes),
        reply,
        keeps_booleans: stack.run_state().borrow().protocol == Protocol::Resp3,
        error: None,
    };
    let result = writer.write(stack, slot, 0);
    writer.error.map_or(result.map(Ok), |error| Ok(Err(error)))
}

impl Writer<'_> {
    fn fail(&mut self, error: Error) -> Result<(), Raise> {
        self.error = Some(error);
        Err(Raise::Top)
    }

    fn write(&mut self, stack: &mut Stack<'_>, slot: Slot, depth: usize) -> Result<(), Raise> {
        let start = self.reply.len();
        match stack.get(slot) {
            Value::String(bytes) => self.reply.bulk(bytes),
            Value::Number(number) => self.reply.int(truncate(number)),
            Value::Boolean(flag) if self.keeps_booleans && self.reply.is_resp3() => {
                self.reply.raw(if flag { b"#t\r\n" } else { b"#f\r\n" });
            }
            Value::Boolean(flag) if flag || self.keeps_booleans => self.reply.flag(flag),
            Value::Table if depth >= MAX_DEPTH => {
                return self.fail(Error::Invalid("reached lua stack limit"));
            }
            Value::Table => {
                let top = stack.top();
                if !self.write_tagged(stack, slot, depth)? {
                    stack.truncate(top);
                    self.write_array(stack, slot, depth)?;
                }
                stack.truncate(top);
            }
            Value::Nil | Value::Boolean(_) | Value::Function | Value::Thread | Value::Null => {
                self.reply.null();
            }
        }
        if self.reply.len() > self.end_bytes {
            return self.fail(Error::ReplyTooLarge);
        }
        Ok(stack.meter().spend(4 + (self.reply.len() - start) / 32)?)
    }

    fn write_array(
        &mut self,
        stack: &mut Stack<'_>,
        table: Slot,
        depth: usize,
    ) -> Result<(), Raise> {
        let mut len = 0;
        while stack.get(stack.push_item(table, len + 1)?) != Value::Nil {
            stack.pop();
            len += 1;
        }
        self.reply.array(len);
        for index in 1..=len {
            let item = stack.push_item(table, index)?;
            self.write(stack, item, depth + 1)?;
            stack.pop();
        }
        Ok(())
    }

    /// Returns false if the table has none of the fields that stand for a type of reply.
    fn write_tagged(
        &mut self,
        stack: &mut Stack<'_>,
        table: Slot,
        depth: usize,
    ) -> Result<bool, Raise> {
        for tag in [
            "err",
            "ok",
            "double",
            "big_number",
            "verbatim_string",
            "map",
            "set",
        ] {
            let field = stack.push_field(table, tag)?;
            match (tag, stack.get(field)) {
                ("err", Value::String(text)) => self.reply.error(until_nul(text)),
                ("ok", Value::String(text)) => self.reply.foreign_line(b'+', until_nul(text)),
                ("double", Value::Number(number)) => self.write_double(number),
                ("big_number", Value::String(text)) if self.reply.is_resp3() => {
                    self.reply.foreign_line(b'(', text);
                }
                ("big_number", Value::String(text)) => self.reply.bulk(text),
                ("verbatim_string", Value::Table) => {
                    let format = stack.get(stack.push_field(field, "format")?);
                    let text = stack.get(stack.push_field(field, "string")?);
                    let (Value::String(format), Value::String(text)) = (format, text) else {
                        continue;
                    };
                    self.write_verbatim(format, text);
                }
                ("map" | "set", Value::Table) => {
                    self.write_pairs(stack, field, tag == "map", depth)?
                }
                _ => {
                    stack.pop();
                    continue;
                }
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn write_double(&mut self, number: f64) {
        match (number.is_nan(), self.reply.is_resp3()) {
            (false, _) => self.reply.double(number),
            (true, true) => self.reply.raw(b",nan\r\n"),
            (true, false) => self.reply.bulk("nan"),
        }
    }

    fn write_verbatim(&mut self, format: &[u8], text: &[u8]) {
        if !self.reply.is_resp3() {
            return self.reply.bulk(text);
        }
        let format: [u8; 3] = std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' '));
        let header = format!("={}\r\n", text.len() + 4);
        self.reply
            .raw(&[header.as_bytes(), &format, b":", text, b"\r\n"].concat());
    }

    fn write_pairs(
        &mut self,
        stack: &mut Stack<'_>,
        table: Slot,
        is_map: bool,
        depth: usize,
    ) -> Result<(), Raise> {
        // The collector may empty a weak table meanwhile, so the count is put in afterwards.
        let (start, mut len) = (self.reply.len(), 0);
        stack.each_pair(table, |stack, key, value| {
            len += 1;
            self.write(stack, key, depth + 1)?;
            if is_map {
                self.write(stack, value, depth + 1)?;
            }
            Ok(true)
        })?;
        let items = self.reply.buffer().split_off(start);
        if is_map {
            self.reply.map(len);
        } else {
            self.reply.set(len);
        }
        self.reply.raw(&items);
        Ok(())
    }
}

/// As C casts on x86-64, where Redis mostly runs.
fn truncate(number: f64) -> i64 {
    if number.abs() < -(i64::MIN as f64) {
        number as i64
    } else {
        i64::MIN
    }
}
