//! One user: how it logs in, and its selectors.

use std::sync::Arc;

use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use super::{Checked, Denial, SYNTAX, Selector};
use crate::command::{Interest, Spec};
use crate::resp::Args;

/// The SHA-256 of a password, in lower-case hexadecimal.
type PasswordHash = [u8; 64];

fn hash_of(password: &[u8]) -> PasswordHash {
    let hash = digest(&SHA256, password);
    std::array::from_fn(|at| {
        b"0123456789abcdef"[usize::from(hash.as_ref()[at / 2] >> (4 - at % 2 * 4) & 15)]
    })
}

fn parse_hash(text: &[u8]) -> Checked<PasswordHash> {
    let is_hash = |hash: &PasswordHash| {
        hash.iter()
            .all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
    };
    text.try_into().ok().filter(is_hash).ok_or(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters",
    )
}

/// Why a user's rules are wrong.
pub enum BadRule {
    Rule(Vec<u8>, &'static str),
    /// The start of a selector that has no end.
    Unmatched(Vec<u8>),
}

/// Joins the words of each selector.
fn join_selectors<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> Result<Vec<Vec<u8>>, BadRule> {
    let mut rules = Vec::new();
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            rule.push(b' ');
            rule.extend(
                words
                    .next()
                    .ok_or_else(|| BadRule::Unmatched(first.into()))?,
            );
        }
        rules.push(rule);
    }
    Ok(rules)
}

#[derive(Clone)]
pub struct User {
    pub name: Arc<[u8]>,
    is_enabled: bool,
    needs_no_password: bool,
    /// It is only shown, as every payload is checked.
    skips_sanitizing: bool,
    passwords: Vec<PasswordHash>,
    /// The first is the user's own.
    selectors: Vec<Selector>,
    is_restricted: bool,
}

impl User {
    pub(super) fn new(name: &[u8], starts_with_all_channels: bool) -> Self {
        Self {
            name: name.into(),
            is_enabled: false,
            needs_no_password: false,
            skips_sanitizing: false,
            passwords: Vec::new(),
            selectors: vec![Selector::new(starts_with_all_channels)],
            is_restricted: true,
        }
    }

    fn add_password(&mut self, hash: PasswordHash) {
        self.needs_no_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Checked {
        let at = self.passwords.iter().position(|known| *known == hash);
        self.passwords.remove(
            at.ok_or("The password you are trying to remove from the user does not exist")?,
        );
        Ok(())
    }

    /// Makes this the one password, or asks for none.
    pub(super) fn require(&mut self, password: Option<&[u8]>) {
        self.needs_no_password = password.is_none();
        self.passwords = Vec::from_iter(password.map(hash_of));
    }

    fn apply(&mut self, rule: &[u8], starts_with_all_channels: bool) -> Checked {
        match &rule.to_ascii_lowercase()[..] {
            b"" => {}
            switch @ (b"on" | b"off") => self.is_enabled = switch == b"on",
            b"nopass" => self.require(None),
            b"resetpass" => (self.needs_no_password, self.passwords) = (false, Vec::new()),
            b"sanitize-payload" => self.skips_sanitizing = false,
            b"skip-sanitize-payload" => self.skips_sanitizing = true,
            b"clearselectors" => self.selectors.truncate(1),
            b"reset" => *self = Self::new(&self.name, starts_with_all_channels),
            [b'>', ..] => self.add_password(hash_of(&rule[1..])),
            [b'#', ..] => self.add_password(parse_hash(&rule[1..])?),
            [b'<', ..] => self.remove_password(hash_of(&rule[1..]))?,
            [b'!', ..] => self.remove_password(parse_hash(&rule[1..])?)?,
            [b'(', .., b')'] => {
                let mut selector = Selector::new(starts_with_all_channels);
                let words = rule[1..rule.len() - 1].split(u8::is_ascii_whitespace);
                words
                    .filter(|word| !word.is_empty())
                    .try_for_each(|word| selector.apply(word))?;
                self.selectors.push(selector);
            }
            [b'(', ..] => return Err(SYNTAX),
            _ => self.selectors[0].apply(rule)?,
        }
        Ok(())
    }

    pub(super) fn with<'a>(
        mut self,
        words: impl Iterator<Item = &'a [u8]>,
        starts_with_all_channels: bool,
    ) -> Result<Self, BadRule> {
        for rule in join_selectors(words)? {
            self.apply(&rule, starts_with_all_channels)
                .map_err(|reason| BadRule::Rule(rule, reason))?;
        }
        self.is_restricted = !self.selectors.iter().any(Selector::allows_all);
        Ok(self)
    }

    /// Whether anyone is logged in as this user, with no password.
    pub fn is_open(&self) -> bool {
        self.is_enabled && self.needs_no_password
    }

    pub fn needs_no_password(&self) -> bool {
        self.needs_no_password
    }

    pub fn accepts(&self, password: &[u8]) -> bool {
        let attempt = hash_of(password);
        let is_right = self.passwords.iter().fold(false, |found, hash| {
            found | bool::from(hash.ct_eq(&attempt))
        });
        self.is_enabled && (is_right || self.needs_no_password)
    }

    #[inline]
    pub fn is_restricted(&self) -> bool {
        self.is_restricted
    }

    /// For a request that has the right number of arguments.
    #[inline]
    pub fn check(&self, spec: &Spec, args: Args<'_>) -> Result<(), Denial> {
        let mut denial = Denial::Command;
        for selector in &self.selectors {
            match selector.check(spec, args) {
                Ok(()) => return Ok(()),
                Err(own) => denial = denial.max(own),
            }
        }
        Err(denial)
    }

    pub fn allows_channel(&self, interest: Interest, name: &[u8]) -> bool {
        self.selectors
            .iter()
            .any(|selector| selector.allows_channel(interest, name))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let flags = [
            Some(if self.is_enabled { "on" } else { "off" }),
            self.needs_no_password.then_some("nopass"),
            Some(if self.skips_sanitizing {
                "skip-sanitize-payload"
            } else {
                "sanitize-payload"
            }),
        ];
        flags.into_iter().flatten().collect()
    }

    pub fn password_hashes(&self) -> &[impl AsRef<[u8]>] {
        &self.passwords
    }

    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// A line of ACL LIST, from which the same user loads.
    pub fn describe(&self) -> Vec<u8> {
        let mut parts = vec![
            b"user".to_vec(),
            self.name.to_vec(),
            self.flags().join(" ").into(),
        ];
        parts.extend(self.passwords.iter().map(|hash| [b"#", &hash[..]].concat()));
        parts.push(self.selectors[0].describe());
        parts.extend(
            self.selectors[1..]
                .iter()
                .map(|it| [b"(", &it.describe()[..], b")"].concat()),
        );
        parts.join(&b' ')
    }
}
