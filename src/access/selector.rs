//! A selector: commands, keys and channels that may be used together.

use super::commands::CommandRules;
use super::needs::{Rights, needs};
use super::{Checked, SYNTAX, has_separator};
use crate::command::{Flags, Glob, Interest, Spec, pattern_option};
use crate::resp::Args;

/// Why a request is refused. Of several selectors' reasons, the greatest is given.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// The index of the argument.
    Key(usize),
    Channel(usize),
    /// SORT's BY or GET, which may read any key.
    Pattern(&'static str),
}

#[derive(Clone)]
struct Pattern {
    text: Box<[u8]>,
    /// Whether its one special character is a star at its end, as in most.
    is_prefix: bool,
}

impl Pattern {
    fn new(text: &[u8]) -> Checked<Self> {
        let is_prefix = text
            .strip_suffix(b"*")
            .is_some_and(|start| !start.iter().any(|byte| b"*?[\\".contains(byte)));
        if has_separator(text) {
            Err(SYNTAX)
        } else {
            Ok(Self {
                text: text.into(),
                is_prefix,
            })
        }
    }

    fn is_all(&self) -> bool {
        *self.text == *b"*"
    }

    #[inline]
    fn matches(&self, name: &[u8]) -> bool {
        match self.is_prefix {
            true => name.starts_with(&self.text[..self.text.len() - 1]),
            false => Glob(&self.text).matches(name),
        }
    }
}

#[derive(Clone)]
pub struct Selector {
    commands: CommandRules,
    keys: Vec<(Pattern, Rights)>,
    channels: Vec<Pattern>,
}

impl Selector {
    pub(super) fn new(allows_all_channels: bool) -> Self {
        let channels = Pattern::new(b"*")
            .into_iter()
            .filter(|_| allows_all_channels)
            .collect();
        Self {
            commands: CommandRules::new(false),
            keys: Vec::new(),
            channels,
        }
    }

    fn has_all_keys(&self, needed: Rights) -> bool {
        self.keys
            .iter()
            .any(|(pattern, rights)| pattern.is_all() && rights.contains(needed))
    }

    fn has_all_channels(&self) -> bool {
        self.channels.iter().any(Pattern::is_all)
    }

    pub(super) fn allows_all(&self) -> bool {
        self.commands.allows_all() && self.has_all_keys(Rights::all()) && self.has_all_channels()
    }

    fn add_keys(&mut self, text: &[u8], rights: Rights) -> Checked {
        let pattern = Pattern::new(text)?;
        if pattern.is_all() && rights == Rights::all() {
            self.keys.clear();
        } else if self.has_all_keys(Rights::all()) {
            return Err(
                "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does \
                not have any effect. Try 'resetkeys' to start with an empty list of patterns",
            );
        }
        match self
            .keys
            .iter_mut()
            .find(|(known, _)| known.text == pattern.text)
        {
            Some((_, known)) => *known |= rights,
            None => self.keys.push((pattern, rights)),
        }
        // Otherwise its description would not load.
        if self.has_all_keys(Rights::all()) {
            self.keys.retain(|(pattern, _)| pattern.is_all());
        }
        Ok(())
    }

    fn add_channels(&mut self, text: &[u8]) -> Checked {
        let pattern = Pattern::new(text)?;
        if pattern.is_all() {
            self.channels.clear();
        } else if self.has_all_channels() {
            return Err(
                "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
                not have any effect. Try 'resetchannels' to start with an empty list of channels",
            );
        }
        if self.channels.iter().all(|known| known.text != pattern.text) {
            self.channels.push(pattern);
        }
        Ok(())
    }

    pub(super) fn apply(&mut self, rule: &[u8]) -> Checked {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" => self.add_keys(b"*", Rights::all())?,
            b"resetkeys" => self.keys.clear(),
            b"allchannels" => self.add_channels(b"*")?,
            b"resetchannels" => self.channels.clear(),
            b"allcommands" => self.commands.apply(b"+@all")?,
            b"nocommands" => self.commands.apply(b"-@all")?,
            // Valkey 9 writes this for every user.
            b"alldbs" => {}
            [b'+' | b'-', ..] => self.commands.apply(rule)?,
            [b'~', ..] => self.add_keys(&rule[1..], Rights::all())?,
            [b'&', ..] => self.add_channels(&rule[1..])?,
            [b'%', rest @ ..] => {
                let end = rest
                    .iter()
                    .position(|&byte| byte == b'~')
                    .unwrap_or(rest.len());
                let right = |letter: &u8| match letter {
                    b'r' => Ok(Rights::READ),
                    b'w' => Ok(Rights::WRITE),
                    _ => Err(SYNTAX),
                };
                let rights = rest[..end].iter().map(right).collect::<Checked<Rights>>()?;
                self.add_keys(
                    rule.get(end + 2..).unwrap_or_default(),
                    Some(rights).filter(|it| !it.is_empty()).ok_or(SYNTAX)?,
                )?;
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    /// A pattern to subscribe to must itself be one of the selector's.
    pub(super) fn allows_channel(&self, interest: Interest, name: &[u8]) -> bool {
        self.channels.iter().any(|allowed| match interest {
            Interest::Pattern => allowed.is_all() || *allowed.text == *name,
            Interest::Channel | Interest::ShardChannel => allowed.matches(name),
        })
    }

    #[inline]
    pub(super) fn check(&self, spec: &Spec, args: Args<'_>) -> Result<(), Denial> {
        if !self.commands.allows(spec, args) && !spec.flags.contains(Flags::BEFORE_LOGIN) {
            return Err(Denial::Command);
        }
        let mut checked = Ok(());
        spec.each_key(args, 0, |key| {
            let name = args.at(key.index);
            let allows = |(pattern, rights): &(Pattern, Rights)| {
                pattern.matches(name)
                    && (rights.is_all() || rights.contains(needs(spec, args, &key)))
            };
            if checked.is_ok() && !self.keys.iter().any(allows) {
                checked = Err(Denial::Key(key.index));
            }
        });
        checked?;
        if let Some((interest, names)) = spec.channels(args)
            && let Some(at) = names
                .iter()
                .position(|name| !self.allows_channel(interest, name))
        {
            return Err(Denial::Channel(at + 1));
        }
        match pattern_option(spec, args, |_| true) {
            Some(option) if !self.has_all_keys(Rights::READ) => Err(Denial::Pattern(option)),
            _ => Ok(()),
        }
    }

    /// Its commands, its keys and its channels.
    pub fn describe_parts(&self) -> [Vec<u8>; 3] {
        let keys = self.keys.iter().map(|(pattern, rights)| {
            let start = match *rights {
                Rights::READ => "%R~",
                Rights::WRITE => "%W~",
                _ => "~",
            };
            [start.as_bytes(), &pattern.text].concat()
        });
        let channels = self
            .channels
            .iter()
            .map(|pattern| [b"&", &*pattern.text].concat());
        [
            self.commands.describe(),
            Vec::from_iter(keys).join(&b' '),
            Vec::from_iter(channels).join(&b' '),
        ]
    }

    pub(super) fn describe(&self) -> Vec<u8> {
        let [commands, keys, channels] = self.describe_parts();
        let reset = if self.has_all_channels() {
            ""
        } else {
            "resetchannels"
        };
        let parts = [keys, reset.into(), channels, commands].into_iter();
        Vec::from_iter(parts.filter(|part| !part.is_empty())).join(&b' ')
    }
}
