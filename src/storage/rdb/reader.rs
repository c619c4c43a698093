//! Reads a dump one record at a time.

use std::io::Read;

use super::error::{Error, Problem};
use super::format::{Dialect, opcode};
use super::input::Input;
use super::skip;
use super::value::{RawValue, value_reader};

const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;
/// `redis-cli --rdb -` leaves the random mark that ended the transfer.
const TRANSFER_MARK_BYTES: u64 = 40;

#[derive(Debug, PartialEq)]
pub enum Item {
    Aux {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    Key {
        db: u64,
        name: Vec<u8>,
        expires_at_ms: Option<i64>,
        raw: RawValue,
    },
    /// A library of Lua functions, stepped over.
    Function,
}

pub struct Reader<R: Read> {
    input: Input<R>,
    dialect: Dialect,
    version: u16,
    db: u64,
    /// Applies to the next key.
    expires_at_ms: Option<i64>,
    ended: bool,
    is_verified: bool,
}

impl<R: Read> Reader<R> {
    /// Reads the header. `len_bytes` is the size of the file; `input` needs no buffer.
    pub fn new(input: R, len_bytes: u64) -> Result<Self, Error> {
        let mut input = Input::new(input, len_bytes);
        let (dialect, version) = input
            .array()
            .and_then(parse_header)
            .map_err(|problem| Error { offset: 0, problem })?;
        Ok(Self {
            input,
            dialect,
            version,
            db: 0,
            expires_at_ms: None,
            ended: false,
            is_verified: false,
        })
    }

    /// The next item, or `None` once the end has been reached and its checksum verified.
    pub fn next_item(&mut self) -> Result<Option<Item>, Error> {
        while !self.ended {
            match self.record() {
                Ok(None) => {}
                Ok(item) => return Ok(item),
                Err(problem) => {
                    let offset = self.offset();
                    return Err(Error { offset, problem });
                }
            }
        }
        Ok(None)
    }

    /// The bytes consumed so far.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// Whether the format has a place for a checksum, which may still be left at zero.
    pub fn has_checksum(&self) -> bool {
        self.version >= FIRST_VERSION_WITH_CHECKSUM
    }

    /// Redis ignores what follows the end. Without a checksum, though, damage can look like an end.
    pub fn is_end_doubtful(&self) -> bool {
        !self.is_verified && !matches!(self.input.bytes_left(), 0 | TRANSFER_MARK_BYTES)
    }

    /// Reads one record; not every record is an item.
    fn record(&mut self) -> Result<Option<Item>, Problem> {
        let input = &mut self.input;
        match input.byte()? {
            opcode::AUX => {
                let (name, value) = (input.string()?, input.string()?);
                return Ok(Some(Item::Aux { name, value }));
            }
            opcode::FUNCTION => return input.skip_string().map(|()| Some(Item::Function)),
            opcode::SELECT_DB => self.db = input.number()?,
            opcode::EXPIRY_MS => self.expires_at_ms = Some(i64::from_le_bytes(input.array()?)),
            opcode::EXPIRY_SECONDS => {
                self.expires_at_ms = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000);
            }
            opcode::VALKEY_SLOT_IMPORT if self.dialect == Dialect::Valkey => {
                return Err(Problem::SlotImport);
            }
            opcode::END => self.verify_end()?,
            code => match skip::hint_layout(code, self.dialect) {
                Some(layout) => skip::fields(input, layout)?,
                None => return self.key(code),
            },
        }
        Ok(None)
    }

    fn verify_end(&mut self) -> Result<(), Problem> {
        if self.has_checksum() {
            let computed = self.input.checksum();
            match u64::from_le_bytes(self.input.array()?) {
                stored if stored == computed => self.is_verified = true,
                // `rdbchecksum no`.
                0 => {}
                _ => return Err(Problem::Checksum),
            }
        }
        self.ended = true;
        Ok(())
    }

    fn key(&mut self, code: u8) -> Result<Option<Item>, Problem> {
        let input = &mut self.input;
        let (name, raw) = match value_reader(code, self.dialect) {
            Some(read_value) => (input.string()?, read_value(input, code)?),
            None => {
                let (type_name, layout) =
                    skip::value_layout(code).ok_or(Problem::UnknownType(code))?;
                let name = input.string()?;
                skip::fields(input, layout)?;
                (name, RawValue::Unsupported(type_name))
            }
        };
        let expires_at_ms = self.expires_at_ms.take();
        Ok(match raw {
            raw if raw.is_void() => None,
            raw => Some(Item::Key {
                db: self.db,
                name,
                expires_at_ms,
                raw,
            }),
        })
    }
}

/// New versions only add record types, so they are read up to the first unknown record.
fn parse_header(header: [u8; 9]) -> Result<(Dialect, u16), Problem> {
    let (dialect, digits) = match (
        header.strip_prefix(b"REDIS"),
        header.strip_prefix(b"VALKEY"),
    ) {
        (Some(digits), _) => (Dialect::Redis, digits),
        (_, Some(digits)) => (Dialect::Valkey, digits),
        _ => return Err(Problem::NotRdb),
    };
    match str::from_utf8(digits).map(str::parse) {
        Ok(Ok(version @ 1..)) => Ok((dialect, version)),
        _ => Err(Problem::NotRdb),
    }
}
