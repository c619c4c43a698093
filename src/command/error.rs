//! Every error that a command can give, with its text on the wire.

use crate::keyspace::WrongType;
use crate::resp::{Args, Reply, until_nul};

/// Redis quotes at most this much of a client's text.
const QUOTED_BYTES: usize = 128;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Not a reply: the command is too much work for this thread, and has changed nothing.
    #[error("ERR the command is too heavy to run here")]
    Heavy,
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR value is not an integer or out of range")]
    NotInteger,
    #[error("ERR value is not a valid float")]
    NotFloat,
    #[error("ERR value is out of range, must be positive")]
    NotPositive,
    #[error("ERR value is out of range")]
    OutOfRange,
    #[error("ERR increment or decrement would overflow")]
    Overflow,
    #[error("ERR increment would produce NaN or Infinity")]
    NotFinite,
    #[error("ERR resulting score is not a number (NaN)")]
    NotANumber,
    #[error("ERR no such key")]
    NoSuchKey,
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(&'static str),
    #[error("ERR too many or too long arguments for '{0}' command")]
    Oversized(&'static str),
    #[error("ERR invalid expire time in '{0}' command")]
    ExpireTime(&'static str),
    #[error("ERR at least 1 input key is needed for '{0}' command")]
    NoInputKeys(&'static str),
    #[error("ERR reply is larger than max-reply-size")]
    ReplyTooLarge,
    #[error("ERR the command used a key that it did not declare")]
    UndeclaredKey,
    #[error("OOM command not allowed when used memory > 'maxmemory'.")]
    OutOfMemory,
    #[error("LOADING Redis is loading the dataset in memory")]
    Loading,
    #[error("MISCONF Errors writing to the AOF file: {0}")]
    LogFailed(String),
    #[error("READONLY You can't write against a read only replica.")]
    ReadOnly,
    #[error(
        "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)"
    )]
    Demoted,
    #[error("ERR This instance has cluster support disabled")]
    NoCluster,
    /// A whole line that says why this node of a cluster does not answer.
    #[error("{0}")]
    Redirect(String),
    /// An `ERR` that only one command gives.
    #[error("ERR {0}")]
    Invalid(&'static str),
    /// A whole line, with its own code, that may quote a client's bytes.
    #[error("{}", String::from_utf8_lossy(.0))]
    Line(Vec<u8>),
}

impl From<WrongType> for Error {
    fn from(_: WrongType) -> Self {
        Self::WrongType
    }
}

/// The start of a client's text, which ends at a NUL as it does in Redis.
fn quotable(text: &[u8], limit: usize) -> &[u8] {
    until_nul(&text[..text.len().min(limit)])
}

impl Error {
    pub fn busy() -> Self {
        Self::line(
            "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
        )
    }

    pub fn line(line: impl Into<String>) -> Self {
        Self::Line(line.into().into_bytes())
    }

    /// As the reason why a whole transaction is refused.
    pub fn for_exec(&self) -> Self {
        if let Self::Redirect(_) = self {
            return self.clone();
        }
        let reason = self.to_string();
        let reason = reason.strip_prefix("ERR ").unwrap_or(&reason);
        Self::line(format!(
            "EXECABORT Transaction discarded because of: {reason}"
        ))
    }

    pub fn quoting(before: &str, text: &[u8], after: &str) -> Self {
        Self::Line(
            [
                b"ERR ",
                before.as_bytes(),
                quotable(text, QUOTED_BYTES),
                after.as_bytes(),
            ]
            .concat(),
        )
    }

    /// A whole line, with two of a client's names between its parts.
    pub fn naming([start, middle, end]: [&str; 3], names: [&[u8]; 2]) -> Self {
        let [first, second] = names.map(|name| quotable(name, QUOTED_BYTES));
        Self::Line(
            [
                start.as_bytes(),
                first,
                middle.as_bytes(),
                second,
                end.as_bytes(),
            ]
            .concat(),
        )
    }

    /// For a subcommand whose arity allows more arguments than it takes.
    pub fn extra_arguments(args: Args<'_>) -> Self {
        let command = String::from_utf8_lossy(args.at(0)).to_uppercase();
        Self::quoting(
            "unknown subcommand or wrong number of arguments for '",
            args.at(1),
            &format!("'. Try {command} HELP."),
        )
    }

    pub(super) fn unknown_command(args: Args<'_>) -> Self {
        let mut listed = Vec::new();
        for arg in args.tail(1).iter() {
            if listed.len() >= QUOTED_BYTES {
                break;
            }
            listed.extend([b"'", quotable(arg, QUOTED_BYTES - listed.len()), b"' "].concat());
        }
        let name = quotable(args.at(0), QUOTED_BYTES);
        Self::Line(
            [
                b"ERR unknown command '",
                name,
                b"', with args beginning with: ",
                &listed,
            ]
            .concat(),
        )
    }

    pub fn message(&self) -> Vec<u8> {
        match self {
            Self::Line(line) => line.clone(),
            other => other.to_string().into_bytes(),
        }
    }

    pub fn write(&self, reply: &mut Reply) {
        reply.error(self.message());
    }
}
