//! Which commands a selector allows.

use super::{CATEGORIES, Checked, SYNTAX, has_separator};
use crate::command::{self, COMMANDS, Spec};
use crate::resp::Args;

const UNKNOWN: &str = "Unknown command or category name in ACL";

/// Redis and Valkey have these, so a rule may name them.
const ABSENT: &str = "
    client|capa client|import-source cluster|migration cluster|slot-stats cluster|syncslots commandlog
    command|getkeysandflags debug failover fcall fcall_ro function|delete function|flush function|kill function|load
    function|stats hotkeys latency|doctor latency|graph lolwut
    memory|doctor memory|malloc-stats memory|purge memory|stats module pfdebug pfselftest script|debug script|show
    vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim waitaof
    xcfgset xidmprecord
";

#[derive(Clone)]
pub struct CommandRules {
    /// By row of the command table.
    allowed: Vec<bool>,
    /// Rows that are allowed with this first argument.
    first_args: Vec<(usize, Box<[u8]>)>,
    starts_from_all: bool,
    /// What has been said since, in lower case.
    rules: Vec<Vec<u8>>,
}

fn parent_of(name: &[u8]) -> &[u8] {
    name.split(|&byte| byte == b'|').next().unwrap_or(name)
}

impl CommandRules {
    pub fn new(allows_all: bool) -> Self {
        Self {
            allowed: vec![allows_all; COMMANDS.len()],
            first_args: Vec::new(),
            starts_from_all: allows_all,
            rules: Vec::new(),
        }
    }

    pub fn allows_all(&self) -> bool {
        self.allowed.iter().all(|&is_allowed| is_allowed)
    }

    #[inline]
    pub fn allows(&self, spec: &Spec, args: Args<'_>) -> bool {
        let is_first = |arg: &[u8]| {
            args.get(1)
                .is_some_and(|first| first.eq_ignore_ascii_case(arg))
        };
        self.allowed[spec.id]
            || self
                .first_args
                .iter()
                .any(|(id, arg)| *id == spec.id && is_first(arg))
    }

    fn set(&mut self, spec: &Spec, is_allowed: bool) {
        for row in spec.subcommands().map(|row| row.id).chain([spec.id]) {
            self.allowed[row] = is_allowed;
        }
        self.first_args.retain(|&(id, _)| id != spec.id);
    }

    fn add_first_arg(&mut self, name: &[u8]) -> Checked {
        let bar = name.iter().rposition(|&byte| byte == b'|').ok_or(UNKNOWN)?;
        match (
            command::find(&name[..bar]).ok_or(UNKNOWN)?,
            &name[bar + 1..],
        ) {
            (spec, _) if spec.is_subcommand() => {
                return Err("Allowing first-arg of a subcommand is not supported");
            }
            (_, arg) if arg.is_empty() || has_separator(arg) => return Err(SYNTAX),
            (spec, _) if spec.subcommands().next().is_some() => return Err(UNKNOWN),
            (spec, arg) => self.first_args.push((spec.id, arg.into())),
        }
        Ok(())
    }

    /// Takes a rule that starts with `+` or `-`.
    pub fn apply(&mut self, rule: &[u8]) -> Checked {
        let rule = rule.to_ascii_lowercase();
        let (is_allowed, name) = (rule[0] == b'+', &rule[1..]);
        let is_absent = || {
            !has_separator(name)
                && ABSENT
                    .split_whitespace()
                    .any(|it| [name, parent_of(name)].contains(&it.as_bytes()))
        };
        match (name, command::find(name)) {
            (b"@all", _) => {
                *self = Self::new(is_allowed);
                return Ok(());
            }
            ([b'@', category @ ..], _) => {
                let (_, has) = CATEGORIES
                    .iter()
                    .find(|(name, _)| name.as_bytes() == category)
                    .ok_or(UNKNOWN)?;
                // A command's subcommands go by their own categories.
                for spec in COMMANDS.iter().filter(|spec| has(spec)) {
                    self.allowed[spec.id] = is_allowed;
                    self.first_args.retain(|&(id, _)| id != spec.id);
                }
            }
            (_, Some(spec)) => self.set(spec, is_allowed),
            _ if is_absent() => {}
            _ if is_allowed => self.add_first_arg(name)?,
            _ => return Err(UNKNOWN),
        }
        self.rules
            .retain(|earlier| earlier[1..] != *name && parent_of(&earlier[1..]) != name);
        self.rules.push(rule);
        Ok(())
    }

    pub fn describe(&self) -> Vec<u8> {
        let start = if self.starts_from_all {
            b"+@all"
        } else {
            b"-@all"
        };
        [&[start.to_vec()][..], &self.rules].concat().join(&b' ')
    }
}
