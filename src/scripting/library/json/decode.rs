//! `cjson.decode`.

use std::borrow::Cow;

use super::expect_one_argument;
use crate::resp::parse_float;
use crate::scripting::state::JsonOptions;
use crate::scripting::vm::{Raise, Returns, Stack, Value};

pub fn decode(stack: &mut Stack<'_>) -> Returns {
    expect_one_argument(stack)?;
    let arguments = stack.arguments();
    let json = arguments.text(1)?;
    if matches!(json, [0, _, ..] | [_, 0, ..]) {
        return Err(Raise::message(
            "JSON parser does not support UTF-16 or UTF-32",
        ));
    }
    stack.meter().spend(json.len())?;
    let mut decoder = Decoder {
        options: stack.run_state().borrow().json,
        json,
        at: 0,
        token_at: 0,
    };
    let first = decoder.token();
    decoder.value(stack, first, 1)?;
    match decoder.token() {
        Token::End => Ok(1),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

enum Token<'j> {
    Mark(u8),
    String(Cow<'j, [u8]>),
    Scalar(Value<'static>),
    End,
    Invalid(&'static str),
}

struct Decoder<'j> {
    options: JsonOptions,
    json: &'j [u8],
    at: usize,
    /// Where the last token starts, or its fault is.
    token_at: usize,
}

impl<'j> Decoder<'j> {
    #[cold]
    fn unexpected(&self, expected: &str, token: &Token<'_>) -> Raise {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(fault) => fault,
        };
        let at = self.token_at + 1;
        Raise::message(format!(
            "Expected {expected} but found {found} at character {at}"
        ))
    }

    /// It recurses, so it keeps its frame small.
    fn value(&mut self, stack: &mut Stack<'_>, token: Token<'j>, depth: i64) -> Result<(), Raise> {
        let Some(closer) = self.begin(stack, token, depth)? else {
            return Ok(());
        };
        let (table, mut index) = (stack.top(), 0);
        while let Some(item) = self.next_item(stack, closer, index == 0)? {
            self.value(stack, item, depth + 1)?;
            index += 1;
            match closer {
                b'}' => stack.set_pair(table)?,
                _ => stack.set_item(table, index),
            }
        }
        Ok(())
    }

    /// Pushes a value, or an empty table and then returns the mark that will end it.
    fn begin(
        &self,
        stack: &mut Stack<'_>,
        token: Token<'_>,
        depth: i64,
    ) -> Result<Option<u8>, Raise> {
        stack.meter().spend(8)?;
        match token {
            Token::String(text) => stack.push_bytes(text).map(|()| None),
            Token::Scalar(value) => stack.push(value).map(|()| None),
            Token::Mark(b'{' | b'[')
                if depth > self.options.decode_depth.min(JsonOptions::MAX_DEPTH) =>
            {
                let at = self.at;
                Err(Raise::message(format!(
                    "Found too many nested data structures ({depth}) at character {at}"
                )))
            }
            Token::Mark(b'{') => stack.push_table(0, 0).map(|_| Some(b'}')),
            Token::Mark(b'[') => {
                let array = stack.push_table(0, 0)?;
                if self.options.marks_arrays {
                    let metatable = stack.push_table(0, 1)?;
                    stack.push(Value::Boolean(true))?;
                    stack.set_field(metatable, super::ARRAY_MARK)?;
                    stack.set_metatable(array);
                }
                Ok(Some(b']'))
            }
            other => Err(self.unexpected("value", &other)),
        }
    }

    /// The first token of a table's next value, with its key pushed if it has one.
    fn next_item(
        &mut self,
        stack: &Stack<'_>,
        closer: u8,
        is_first: bool,
    ) -> Result<Option<Token<'j>>, Raise> {
        let token = match self.token() {
            Token::Mark(mark) if mark == closer => return Ok(None),
            first if is_first => first,
            Token::Mark(b',') => self.token(),
            other if closer == b'}' => return Err(self.unexpected("comma or object end", &other)),
            other => return Err(self.unexpected("comma or array end", &other)),
        };
        match closer {
            b'}' => self.key(stack, token).map(Some),
            _ => Ok(Some(token)),
        }
    }

    /// Pushes the key, and returns the first token of its value.
    fn key(&mut self, stack: &Stack<'_>, token: Token<'_>) -> Result<Token<'j>, Raise> {
        let Token::String(key) = token else {
            return Err(self.unexpected("object key string", &token));
        };
        stack.push_bytes(key)?;
        match self.token() {
            Token::Mark(b':') => Ok(self.token()),
            other => Err(self.unexpected("colon", &other)),
        }
    }

    fn token(&mut self) -> Token<'j> {
        while matches!(self.json.get(self.at), Some(b' ' | b'\t' | b'\n' | b'\r')) {
            self.at += 1;
        }
        self.token_at = self.at;
        let (token, len) = match &self.json[self.at..] {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Scalar(Value::Boolean(true)), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Scalar(Value::Boolean(false)), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Scalar(Value::Null), 4),
            rest => self.number(rest),
        };
        self.at += len;
        token
    }

    /// The longest start of `rest` that C would read as a number.
    fn number(&self, rest: &[u8]) -> (Token<'j>, usize) {
        let sign = usize::from(matches!(rest[0], b'+' | b'-'));
        let has = |at: usize, word: &[u8]| {
            (rest.get(at..at + word.len())).is_some_and(|own| own.eq_ignore_ascii_case(word))
        };
        let skip = |at: usize, is_digit: fn(&u8) -> bool| {
            at + rest[at..].iter().take_while(|byte| is_digit(byte)).count()
        };
        let word = [&b"infinity"[..], b"inf", b"nan"]
            .into_iter()
            .find(|word| has(sign, word));
        let is_hex = has(sign, b"0x") && rest.get(sign + 2).is_some_and(u8::is_ascii_hexdigit);
        let mut len = skip(sign, u8::is_ascii_digit);
        let is_strict =
            rest[0] != b'+' && word.is_none() && !is_hex && !(has(sign, b"0") && len > sign + 1);
        if let Some(word) = word {
            len = sign + word.len();
        } else if is_hex {
            len = skip(sign + 2, u8::is_ascii_hexdigit);
        } else if len == 0 {
            return (Token::Invalid("invalid token"), 0);
        } else {
            if has(len, b".") {
                len = skip(len + 1, u8::is_ascii_digit);
            }
            let digits = len + 1 + usize::from(has(len + 1, b"+") || has(len + 1, b"-"));
            if has(len, b"e") && rest.get(digits).is_some_and(u8::is_ascii_digit) {
                len = skip(digits, u8::is_ascii_digit);
            }
        }
        let number = match is_hex {
            true => parse_float(&rest[..len]),
            false => str::from_utf8(&rest[..len])
                .ok()
                .and_then(|text| text.parse().ok()),
        };
        match number.filter(|_| is_strict || self.options.decodes_invalid_numbers) {
            Some(number) => (Token::Scalar(Value::Number(number)), len),
            None => (Token::Invalid("invalid number"), 0),
        }
    }

    fn string(&mut self) -> Token<'j> {
        let mut unescaped = Vec::new();
        self.at += 1;
        loop {
            let rest = &self.json[self.at..];
            let plain = &rest[..memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len())];
            self.at += plain.len();
            let fault = match rest.get(plain.len()) {
                Some(b'"') => {
                    self.at += 1;
                    return Token::String(match unescaped.is_empty() {
                        true => Cow::Borrowed(plain),
                        false => Cow::Owned([&unescaped, plain].concat()),
                    });
                }
                Some(b'\\') => match unescape(&rest[plain.len()..]) {
                    Ok((character, len)) => {
                        unescaped.extend_from_slice(plain);
                        unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                        self.at += len;
                        continue;
                    }
                    Err(fault) => fault,
                },
                _ => "unexpected end of string",
            };
            self.token_at = self.at;
            return Token::Invalid(fault);
        }
    }
}

/// The character that `escape` starts with, and the bytes that it takes.
fn unescape(escape: &[u8]) -> Result<(char, usize), &'static str> {
    let unit = |at: usize| {
        let digits = escape.get(at..at + 6)?.strip_prefix(b"\\u")?;
        (digits.iter()).try_fold(0, |unit, &digit| {
            Some(unit << 4 | char::from(digit).to_digit(16)? as u16)
        })
    };
    let character = match escape.get(1) {
        Some(&own @ (b'"' | b'\\' | b'/')) => own.into(),
        Some(b'b') => '\x08',
        Some(b't') => '\t',
        Some(b'n') => '\n',
        Some(b'f') => '\x0c',
        Some(b'r') => '\r',
        Some(b'u') => {
            let character = char::decode_utf16([0, 6].into_iter().map_while(unit)).next();
            let character = character
                .and_then(Result::ok)
                .ok_or("invalid unicode escape code")?;
            return Ok((character, 6 * character.len_utf16()));
        }
        _ => return Err("invalid escape code"),
    };
    Ok((character, 2))
}
