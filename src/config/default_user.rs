//! The `user default …` line that CONFIG REWRITE leaves in the file of a server without ACLs.

use std::collections::BTreeSet;

use ring::digest::{SHA256, digest};

use super::Password;

/// The SHA-256 of a password, in lower-case hexadecimal.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct PasswordHash(Vec<u8>);

impl PasswordHash {
    fn of(password: &[u8]) -> Self {
        let hash = digest(&SHA256, password);
        let digits = hash.as_ref().iter().map(|byte| format!("{byte:02x}"));
        Self(String::from_iter(digits).into())
    }

    pub fn is_of(&self, password: &Password) -> bool {
        *self == Self::of(password.as_bytes())
    }
}

/// How the default user logs in, after which it may do everything.
pub enum Login {
    Free,
    With(PasswordHash),
}

/// `None` if the arguments of `user` say more than `requirepass` can.
pub fn login(arguments: &[Vec<u8>]) -> Option<Login> {
    let (name, rules) = arguments.split_first()?;
    let (mut is_on, mut has_keys, mut has_commands) = (false, false, false);
    let (mut is_free, mut hashes) = (false, BTreeSet::new());
    for rule in rules {
        match rule.to_ascii_lowercase().as_slice() {
            b"on" => is_on = true,
            b"~*" | b"allkeys" => has_keys = true,
            b"+@all" | b"allcommands" => has_commands = true,
            b"nopass" => (is_free, hashes) = (true, BTreeSet::new()),
            [b'#', hash @ ..] => _ = hashes.insert(PasswordHash(hash.into())),
            [b'>', ..] => _ = hashes.insert(PasswordHash::of(&rule[1..])),
            b"alldbs" => {}
            // Redis 6.0 writes no rule for channels, so none is asked for, and none is enforced.
            [b'&', ..] | b"allchannels" | b"resetchannels" => {}
            // Every payload is checked.
            b"sanitize-payload" | b"skip-sanitize-payload" => {}
            _ => return None,
        }
    }
    if !(name == b"default" && is_on && has_keys && has_commands) {
        return None;
    }
    match hashes.pop_first() {
        None => is_free.then_some(Login::Free),
        Some(hash) => hashes.is_empty().then_some(Login::With(hash)),
    }
}
