//! Cuts a stream of Redis commands, from a primary or an append-only file, into units: a command,
//! a transaction, or something that changes no data.

use super::rewrite::rewrite;
use super::{ASIDE, IF_KNOWN};
use crate::command::{self, Flags, Handler, Word, parse_db};
use crate::engine::Commands;
use crate::keyspace::Db;
use crate::resp::{Args, Limits, OwnedArgs, Parser};
use crate::storage::empty_payload;

const LIMITS: Limits = Limits {
    max_bulk_bytes: i32::MAX as usize,
    is_logged_in: true,
};
/// A command must be shorter than a request can be.
const MAX_COMMAND_BYTES: usize = 3 << 30;

#[derive(Debug, thiserror::Error)]
pub enum IntakeError {
    #[error("it is not a stream of commands: {0}")]
    Malformed(String),
    #[error("zshard cannot run its command {name}: {reason}")]
    Unsupported { name: String, reason: String },
}

impl IntakeError {
    /// The name is cut down to what is safe in a log, in INFO and in a metric's label.
    pub fn unsupported(name: &[u8], reason: impl ToString) -> Self {
        let is_plain = |byte: &&u8| byte.is_ascii_alphanumeric() || b"._-".contains(byte);
        let name = name.iter().filter(is_plain).take(40);
        Self::Unsupported {
            name: name
                .map(|&byte| char::from(byte.to_ascii_uppercase()))
                .collect(),
            reason: reason.to_string().replace(char::is_control, " "),
        }
    }
}

#[derive(Default)]
pub struct Intake {
    parser: Parser,
    /// How much of the unfinished unit has been taken in.
    scanned: usize,
    unit: Unit,
}

#[derive(Default)]
pub struct Unit {
    pub commands: Commands,
    /// The database that is selected at its end.
    pub db: Db,
    pub asks_to_confirm: bool,
    is_open: bool,
}

impl Intake {
    pub fn new(db: Db) -> Self {
        let mut intake = Self::default();
        intake.unit.db = db;
        intake
    }

    /// The unit at the start of `input` and its length, once it is whole. Until then, call again
    /// with the same start and more bytes.
    pub fn next_unit(&mut self, input: &mut [u8]) -> Result<Option<(&Unit, usize)>, IntakeError> {
        const KEPT_BYTES: usize = 1 << 20;
        if self.scanned == 0 {
            if self.unit.commands.size_bytes() > KEPT_BYTES {
                self.unit.commands = Commands::default();
            }
            self.unit.commands.clear();
            self.unit.asks_to_confirm = false;
        }
        let input_bytes = input.len();
        let next = |start: usize| start..input_bytes.min(start + MAX_COMMAND_BYTES);
        while let Some(len) = self.take_one(&mut input[next(self.scanned)])? {
            self.scanned += len;
            if !self.unit.is_open {
                return Ok(Some((&self.unit, std::mem::take(&mut self.scanned))));
            }
        }
        if next(self.scanned).len() == MAX_COMMAND_BYTES {
            return Err(malformed("a command is longer than 3 GB"));
        }
        Ok(None)
    }

    fn take_one(&mut self, input: &mut [u8]) -> Result<Option<usize>, IntakeError> {
        const MAX_NOTE_BYTES: usize = 1024;
        match input.first() {
            None => Ok(None),
            Some(b'\r' | b'\n') => Ok(Some(1)),
            // An append-only file may have notes, such as times.
            Some(b'#') => match memchr::memchr(b'\n', &input[..input.len().min(MAX_NOTE_BYTES)]) {
                None if input.len() >= MAX_NOTE_BYTES => Err(malformed("a note has no end")),
                end => Ok(end.map(|end| end + 1)),
            },
            Some(b'*') => {
                let len = self.parser.parse(input, LIMITS).map_err(malformed)?;
                if let Some(len) = len {
                    self.unit.take(self.parser.args(&input[..len]))?;
                }
                Ok(len)
            }
            Some(&other) => Err(malformed(format!(
                "expected '*', got '{}'",
                char::from(other)
            ))),
        }
    }
}

fn malformed(reason: impl ToString) -> IntakeError {
    IntakeError::Malformed(reason.to_string().replace(char::is_control, " "))
}

impl Unit {
    fn take(&mut self, args: Args<'_>) -> Result<(), IntakeError> {
        let (Some(name), second) = (args.get(0), args.get(1).unwrap_or_default()) else {
            return Ok(());
        };
        let is = |word: &[u8]| second.eq_ignore_ascii_case(word);
        match Word::new(name).get() {
            b"multi" if !self.is_open => self.is_open = true,
            b"exec" if self.is_open => self.is_open = false,
            b"multi" | b"exec" => return Err(malformed("MULTI and EXEC do not match")),
            b"select" => {
                self.db = parse_db(second).map_err(|error| IntakeError::unsupported(name, error))?
            }
            b"replconf" => self.asks_to_confirm |= is(b"getack"),
            b"ping" => {
                if let Some(aside) = second.strip_prefix(ASIDE) {
                    self.take_aside(aside.into())?;
                }
            }
            b"eval" if second == IF_KNOWN.as_bytes() && args.len() > 4 => self.push(
                OwnedArgs::of([args.at(4), args.at(3)])
                    .and(args.tail(5).iter())
                    .args(),
            )?,
            // Scripts arrive as what they did, and nobody here has functions.
            b"script" => {}
            // These change only what zshard does not keep: a stored count, and producers' ids.
            b"pfcount" | b"pfdebug" | b"xcfgset" | b"xidmprecord" => {}
            b"function" if is(b"flush") => {}
            // Valkey tells its replicas of slots that move, and Redis of their state in a sync.
            b"cluster" => {}
            b"function"
                if is(b"restore")
                    && args
                        .get(2)
                        .is_some_and(|dumped| dumped.len() == empty_payload().len()) => {}
            lower_name => match rewrite(lower_name, args) {
                Some(rewritten) => self.push(rewritten.args())?,
                None => self.push(args)?,
            },
        }
        Ok(())
    }

    fn take_aside(&mut self, mut request: Vec<u8>) -> Result<(), IntakeError> {
        let mut parser = Parser::default();
        match parser.parse(&mut request, LIMITS) {
            Ok(Some(_)) if !parser.args(&request).is_empty() => self.push(parser.args(&request)),
            _ => Err(malformed("a command for zshard is cut short")),
        }
    }

    fn push(&mut self, args: Args<'_>) -> Result<(), IntakeError> {
        let refusal = |reason| IntakeError::unsupported(args.at(0), reason);
        let spec = command::resolve(args).map_err(|_| refusal("it has no such command"))?;
        if !matches!(spec.handler, Handler::Write(_)) && !spec.flags.contains(Flags::PUBLISHES) {
            return Err(refusal("it is not a plain write"));
        }
        if !spec.accepts(args.len()) {
            return Err(refusal("it has the wrong number of arguments"));
        }
        self.commands.push(spec, self.db, args);
        Ok(())
    }
}
