//! A RESP reply, parsed strictly and without losing which wire type it had.

use std::fmt;
use std::io::{self, BufRead, ErrorKind};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Simple(String),
    Error(String),
    Int(i64),
    Bulk(Vec<u8>),
    Verbatim(Vec<u8>),
    Double(String),
    BigNumber(String),
    Boolean(bool),
    /// Holds the type byte: `$`, `*` or `_`.
    Nil(char),
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
    /// Keys and values alternate.
    Map(Vec<Reply>),
}

impl Reply {
    /// Reads one reply, and appends its bytes to `raw`.
    pub fn read(source: &mut impl BufRead, raw: &mut Vec<u8>) -> io::Result<Self> {
        let start = raw.len();
        source.read_until(b'\n', raw)?;
        if !raw[start..].ends_with(b"\n") {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let line = raw[start..].strip_suffix(b"\r\n").expect("a CRLF");
        assert!(!line.contains(&b'\r'), "a stray CR");
        let kind = char::from(line[0]);
        let rest = String::from_utf8_lossy(&line[1..]).into_owned();
        let length = || rest.parse::<usize>().expect("a length");
        let mut items = |count| -> io::Result<Vec<Self>> {
            (0..count).map(|_| Self::read(source, raw)).collect()
        };
        Ok(match kind {
            '+' => Self::Simple(rest),
            '-' => Self::Error(rest),
            ':' => Self::Int(rest.parse().expect("an integer")),
            ',' => Self::Double(rest),
            '(' => Self::BigNumber(rest),
            '#' if rest == "t" || rest == "f" => Self::Boolean(rest == "t"),
            '_' => Self::Nil(kind),
            '$' | '*' if rest == "-1" => Self::Nil(kind),
            '*' => Self::Array(items(length())?),
            '~' => Self::Set(items(length())?),
            '>' => Self::Push(items(length())?),
            '%' => Self::Map(items(2 * length())?),
            '$' => Self::Bulk(read_blob(source, length(), raw)?),
            '=' => Self::Verbatim(read_blob(source, length(), raw)?),
            _ => panic!("not a reply: {kind}{rest}"),
        })
    }

    pub fn bulk(text: impl ToString) -> Self {
        Self::Bulk(text.to_string().into_bytes())
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Self::Nil(_))
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_))
    }

    #[track_caller]
    pub fn int(&self) -> i64 {
        match self {
            Self::Int(value) => *value,
            other => panic!("expected an integer, got {other}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        match self {
            Self::Simple(text) | Self::Double(text) => text.clone(),
            Self::Bulk(bytes) | Self::Verbatim(bytes) => String::from_utf8_lossy(bytes).into(),
            other => panic!("expected a string, got {other}"),
        }
    }

    /// A score or a counter that holds a whole number. A missing one counts as 0.
    #[track_caller]
    pub fn number(&self) -> i64 {
        match self {
            Self::Nil(_) => 0,
            Self::Int(value) => *value,
            other => other.text().parse().expect("a whole number"),
        }
    }

    #[track_caller]
    pub fn items(&self) -> &[Reply] {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) | Self::Map(items) => items,
            other => panic!("expected a collection, got {other}"),
        }
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Self::text).collect()
    }

    /// The value that follows `name` in a map, or in RESP2's flat form of one.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Reply {
        let pair = self.items().chunks(2).find(|pair| pair[0].text() == name);
        &pair.unwrap_or_else(|| panic!("no {name} in {self}"))[1]
    }

    /// For replies whose order is unspecified.
    pub fn sorted(mut self) -> Self {
        if let Self::Array(items) | Self::Set(items) = &mut self {
            items.sort();
        }
        self
    }

    #[track_caller]
    pub fn check(&self, expected: &str) {
        assert!(self.matches(expected), "got {self}, expected {expected}");
    }

    /// Compares with the short form that `Display` gives. A trailing `...` matches any rest.
    pub fn matches(&self, expected: &str) -> bool {
        let actual = self.to_string();
        match expected.strip_suffix("...") {
            Some(prefix) => actual.starts_with(prefix),
            None => actual == expected,
        }
    }
}

fn read_blob(source: &mut impl BufRead, length: usize, raw: &mut Vec<u8>) -> io::Result<Vec<u8>> {
    let mut blob = vec![0; length + 2];
    source.read_exact(&mut blob)?;
    raw.extend_from_slice(&blob);
    assert!(blob.ends_with(b"\r\n"), "a string runs past its length");
    blob.truncate(length);
    Ok(blob)
}

/// The short form that tests compare with: `OK`, `-ERR why`, `1`, `'text'`, `,1.5`, `nil`, `[…]`.
impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let joined = |items: &[Reply]| {
            let items: Vec<_> = items.iter().map(Self::to_string).collect();
            items.join(" ")
        };
        match self {
            Self::Simple(text) => write!(f, "{text}"),
            Self::Error(text) => write!(f, "-{text}"),
            Self::Int(value) => write!(f, "{value}"),
            Self::Bulk(_) | Self::Verbatim(_) => write!(f, "'{}'", self.text()),
            Self::Double(text) => write!(f, ",{text}"),
            Self::BigNumber(text) => write!(f, "({text}"),
            Self::Boolean(value) => write!(f, "{value}"),
            Self::Nil(_) => write!(f, "nil"),
            Self::Array(items) => write!(f, "[{}]", joined(items)),
            Self::Set(items) => write!(f, "~[{}]", joined(items)),
            Self::Push(items) => write!(f, ">[{}]", joined(items)),
            Self::Map(items) => write!(f, "%[{}]", joined(items)),
        }
    }
}
