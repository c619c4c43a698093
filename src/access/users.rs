//! All users at one moment. A change makes a new set, so a bad rule changes nothing.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::has_separator;
use super::user::{BadRule, User};
use crate::command::Error;
use crate::config::{Config, Password, UserLine};

pub const DEFAULT_USER: &[u8] = b"default";

/// One line, which never holds a password.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsersError(String);

#[derive(Clone)]
pub struct Users(BTreeMap<Arc<[u8]>, Arc<User>>);

fn words(rules: &str) -> impl Iterator<Item = &[u8]> {
    rules.split(' ').map(str::as_bytes)
}

/// For a log. Only a rule on commands is repeated, as another may be a mistyped password.
fn explain(place: &str, problem: BadRule) -> UsersError {
    UsersError(match problem {
        BadRule::Rule(rule, reason) if matches!(rule[..], [b'+' | b'-', ..]) => {
            format!("{place}: {reason} ('{}')", rule.escape_ascii())
        }
        BadRule::Rule(_, reason) => format!("{place}: {reason}"),
        BadRule::Unmatched(_) => format!("{place}: Unmatched parenthesis in acl selector"),
    })
}

impl Users {
    /// Only the default user, who may do everything.
    pub fn implied_by(config: &Config) -> Self {
        let default = User::new(DEFAULT_USER, true).with(words("on nopass ~* +@all"), true);
        let mut users = Self(BTreeMap::new());
        default.into_iter().for_each(|user| users.put(user));
        users.require(config.requirepass.as_ref());
        users
    }

    /// Those of the `user` lines, or of `aclfile`.
    pub fn load(config: &Config) -> Result<Self, UsersError> {
        let (mut users, all_channels) = (Self::implied_by(config), config.acl_pubsub_default);
        let in_file = config.aclfile.as_deref().map(read_file).transpose()?;
        if let (Some(line), Some(_)) = (config.users.first(), &in_file) {
            return Err(UsersError(format!(
                "{}: user: users go either here or in aclfile, not in both",
                line.place
            )));
        }
        for UserLine { place, words } in in_file.as_ref().unwrap_or(&config.users) {
            let name = words.first().filter(|name| !has_separator(name));
            let name = name
                .ok_or_else(|| UsersError(format!("{place}: user: needs a name without spaces")))?;
            // Redis 6.0 wrote this line with no rule for channels, and meant all.
            let is_about_channels = |word: &Vec<u8>| {
                word.starts_with(b"&") || word.to_ascii_lowercase().starts_with(b"reset")
            };
            let has_all =
                name == DEFAULT_USER && in_file.is_none() && !words.iter().any(is_about_channels);
            let user = User::new(name, all_channels || has_all)
                .with(words[1..].iter().map(Vec::as_slice), all_channels);
            users.put(user.map_err(|problem| explain(&format!("{place}: user"), problem))?);
        }
        // A line from before there was a password must not leave the server open.
        if users.default_user().needs_no_password() {
            users.require(config.requirepass.as_ref());
        }
        Ok(users)
    }

    fn put(&mut self, user: User) {
        self.0.insert(user.name.clone(), Arc::new(user));
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.0.get(name)
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.0[DEFAULT_USER]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.0.values()
    }

    /// Gives the default user this password and no other, as `requirepass` does.
    pub fn require(&mut self, password: Option<&Password>) {
        let mut default = User::clone(self.default_user());
        default.require(password.map(Password::as_bytes));
        self.put(default);
    }

    pub fn set<'a>(
        &mut self,
        name: &[u8],
        rules: impl Iterator<Item = &'a [u8]>,
        config: &Config,
    ) -> Result<(), Error> {
        if has_separator(name) || name.is_empty() {
            return Err(Error::Invalid(
                "Usernames can't contain spaces or null characters",
            ));
        }
        let old = self.get(name).map_or_else(
            || User::new(name, config.acl_pubsub_default),
            |old| User::clone(old),
        );
        let new = old
            .with(rules, config.acl_pubsub_default)
            .map_err(|problem| match problem {
                BadRule::Rule(rule, reason) => Error::quoting(
                    "Error in ACL SETUSER modifier '",
                    &rule,
                    &format!("': {reason}"),
                ),
                BadRule::Unmatched(start) => Error::quoting(
                    "Unmatched parenthesis in acl selector starting at '",
                    &start,
                    "'.",
                ),
            })?;
        self.put(new);
        Ok(())
    }

    /// Returns whether there was one.
    pub fn remove(&mut self, name: &[u8]) -> Result<bool, Error> {
        match name {
            DEFAULT_USER => Err(Error::Invalid("The 'default' user cannot be removed")),
            _ => Ok(self.0.remove(name).is_some()),
        }
    }
}

fn read_file(path: &Path) -> Result<Vec<UserLine>, UsersError> {
    let text = crate::config::read_file(path)
        .map_err(|error| UsersError(format!("aclfile: cannot read {path:?}: {error}")))?;
    let (mut lines, mut names) = (Vec::new(), foldhash::HashSet::default());
    for (number, line) in (1..).zip(text.split(|&byte| byte == b'\n')) {
        let place = format!("{}:{number}", path.to_string_lossy().escape_debug());
        let mut words = line
            .split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty());
        match (words.next(), words.clone().next()) {
            (None | Some([b'#', ..]), _) => {}
            (Some(b"user"), Some(name)) if names.insert(name) => lines.push(UserLine {
                place,
                words: words.map(Vec::from).collect(),
            }),
            (Some(b"user"), Some(_)) => {
                return Err(UsersError(format!("{place}: Duplicate user found")));
            }
            _ => {
                return Err(UsersError(format!(
                    "{place} should start with user keyword followed by the username"
                )));
            }
        }
    }
    Ok(lines)
}
