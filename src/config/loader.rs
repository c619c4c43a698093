//! Builds a `Config` from directives, given in files or as flags. The last one wins, so
//! whether a directive is refused or has no effect is only known at the end.

use std::fmt;
use std::mem;
use std::path::{Path, PathBuf};

use super::other_directives::{self, Verdict, When};
use super::settings::{self, Arity, Change, Setting};
use super::words::{self, Rejection, quoted, quoted_path};
use super::{Config, ConfigError, Password, file};

const MAX_INCLUDE_DEPTH: usize = 16;

/// Where a directive was written.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    Flag,
    Line(&'a Path, usize),
}

impl Origin<'_> {
    fn error(self, message: impl fmt::Display) -> ConfigError {
        ConfigError(match self {
            Self::Flag => message.to_string(),
            Self::Line(path, number) => format!("{}, line {number}: {message}", quoted_path(path)),
        })
    }

    fn directive_error(self, name: &str, message: impl fmt::Display) -> ConfigError {
        match self {
            Self::Flag => self.error(format_args!("--{name}: {message}")),
            Self::Line(..) => self.error(format_args!("{name}: {message}")),
        }
    }
}

/// A directive that was not applied.
struct Unapplied {
    name: String,
    /// How the warning lists it.
    label: String,
    refusal: Option<(When, ConfigError)>,
}

#[derive(Default)]
pub struct Loader {
    config: Config,
    unapplied: Vec<Unapplied>,
    /// The first `save` of the file, and of the flags, replaces; later ones add.
    save_adds: bool,
    include_depth: usize,
}

impl Loader {
    pub fn load_file(&mut self, path: &Path, origin: Origin) -> Result<(), ConfigError> {
        let text = file::read(path).map_err(|error| {
            let path = quoted_path(path);
            origin.error(format_args!(
                "cannot read the configuration file {path}: {error}"
            ))
        })?;
        for (number, line) in file::lines(&text) {
            let origin = Origin::Line(path, number);
            let words = file::split_line(line).map_err(|reason| origin.error(reason))?;
            if let Some((name, arguments)) = words.split_first() {
                self.apply(name, arguments, origin)?;
            }
        }
        Ok(())
    }

    /// Marks the end of the file. An empty variable must not remove the file's password.
    pub fn begin_overrides(&mut self, env_password: &[u8]) {
        self.save_adds = false;
        if let Some(password) = Password::new(env_password) {
            self.config.requirepass = Some(password);
        }
    }

    pub fn apply(
        &mut self,
        name: &[u8],
        arguments: &[Vec<u8>],
        origin: Origin,
    ) -> Result<(), ConfigError> {
        if let Some(setting) = settings::find(name) {
            return self
                .apply_setting(setting, arguments, origin)
                .map_err(|reason| origin.directive_error(setting.name, reason));
        }
        let lower_name = String::from_utf8_lossy(name).to_ascii_lowercase();
        if lower_name == "include" {
            return self.include(arguments, origin);
        }
        if lower_name == "user" {
            let place = origin.error("").0.trim_end_matches(": ").to_owned();
            let words = match (origin, arguments) {
                (Origin::Flag, [rules]) => words::split(rules).into_iter().map(Vec::from).collect(),
                _ => arguments.into(),
            };
            self.config.users.push(super::UserLine { place, words });
            return Ok(());
        }
        let verdict =
            other_directives::judge(&lower_name, arguments).ok_or_else(|| unknown(name, origin))?;
        let refusal = match verdict {
            Verdict::NoEffect => None,
            Verdict::Refused(when, reason) => {
                let message = format!("cannot be ignored safely: {reason}");
                Some((when, origin.directive_error(&lower_name, message)))
            }
        };
        self.unapplied.retain(|earlier| earlier.name != lower_name);
        self.unapplied.push(Unapplied {
            label: lower_name.clone(),
            name: lower_name,
            refusal,
        });
        Ok(())
    }

    fn apply_setting(
        &mut self,
        setting: &Setting,
        arguments: &[Vec<u8>],
        origin: Origin,
    ) -> Result<(), String> {
        let value = value_of(setting, arguments, origin)?;
        let earlier_points = self.config.save.clone();
        let outcome = (setting.parse)(&mut self.config, &value);
        self.unapplied.retain(|other| other.name != setting.name);
        match outcome {
            Ok(()) if setting.change == Change::WithoutEffect => {
                let name = String::from(setting.name);
                self.unapplied.push(Unapplied {
                    label: name.clone(),
                    name,
                    refusal: None,
                });
            }
            Ok(()) => {}
            Err(Rejection::Unimplemented(reason)) => self.note_no_effect(setting.name, reason),
            // Only a lone word is repeated: more may have swallowed a mistyped password flag.
            Err(Rejection::Invalid(reason)) if words::split(&value).len() == 1 => {
                return Err(format!("{reason} (found {})", quoted(&value)));
            }
            Err(Rejection::Invalid(reason)) => return Err(reason),
        }
        if setting.name == "save"
            && mem::replace(&mut self.save_adds, true)
            && !self.config.save.is_empty()
        {
            self.config.save.splice(..0, earlier_points);
        }
        Ok(())
    }

    fn note_no_effect(&mut self, name: &str, detail: &str) {
        self.unapplied.push(Unapplied {
            name: name.into(),
            label: format!("{name} ({detail})"),
            refusal: None,
        });
    }

    fn include(&mut self, arguments: &[Vec<u8>], origin: Origin) -> Result<(), ConfigError> {
        let failed = |reason: &str| origin.directive_error("include", reason);
        let [pattern] = arguments else {
            return Err(failed("takes one path"));
        };
        if self.include_depth == MAX_INCLUDE_DEPTH {
            return Err(failed("nested too deeply; does a file include itself?"));
        }
        let paths = expand(&self.config.dir, pattern).map_err(|reason| failed(&reason))?;
        self.include_depth += 1;
        for path in paths {
            self.load_file(&path, origin)?;
        }
        self.include_depth -= 1;
        Ok(())
    }

    /// The settings, and at most one warning, which lists the directives without effect.
    pub fn finish(self) -> Result<(Config, Vec<String>), ConfigError> {
        let mut config = self.config;
        let mut labels = Vec::new();
        for unapplied in self.unapplied {
            match unapplied.refusal {
                Some((when, refusal)) if when.holds(&config) => return Err(refusal),
                _ => labels.push(unapplied.label),
            }
        }
        config.anchor_paths();
        let warning = (!labels.is_empty())
            .then(|| format!("These settings have no effect: {}", labels.join(", ")));
        Ok((config, Vec::from_iter(warning)))
    }
}

fn value_of(setting: &Setting, arguments: &[Vec<u8>], origin: Origin) -> Result<Vec<u8>, String> {
    let is_flag = matches!(origin, Origin::Flag);
    let mut later_words = arguments.iter().skip(1);
    match (setting.arity, arguments) {
        // Redis splits a lone word of such a setting once more, as in `--save '""'`.
        (Arity::Many, [word]) if file::has_quotes(word) => {
            Ok(file::split_quoted(word)?.join(&b' '))
        }
        (_, [word]) => Ok(word.clone()),
        (Arity::OneOrBare, []) if is_flag => Ok(b"yes".into()),
        // Redis reads a bare `save` as `save ""`.
        (_, []) if setting.name == "save" => Ok(Vec::new()),
        (_, []) => Err("needs a value".into()),
        _ if !is_flag && later_words.any(|word| word.starts_with(b"#")) => {
            Err("a comment must be on a line of its own".into())
        }
        (Arity::Many, _) => Ok(arguments.join(&b' ')),
        _ if is_flag => Err("takes one value; a configuration file goes before the flags".into()),
        _ => Err("takes one value; put quotes around one that holds spaces".into()),
    }
}

fn unknown(name: &[u8], origin: Origin) -> ConfigError {
    // What follows the name, as in `requirepass=word`, may be a password.
    let is_name_byte = |byte: &&u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
    let (shown, rest) = name.split_at(name.iter().take_while(is_name_byte).count());
    let next = String::from_utf8_lossy(rest).chars().next();
    let detail = next.map_or_else(String::new, |next| {
        format!(" followed by '{}'", next.escape_default())
    });
    origin.error(match origin {
        Origin::Flag => {
            let flag = quoted(&[b"--", shown].concat());
            format!("unknown flag {flag}{detail}; see --help")
        }
        Origin::Line(..) => format!("unknown directive {}{detail}", quoted(shown)),
    })
}

/// The files that an `include` names: a path, or the matches of a wildcard in name order.
fn expand(dir: &Path, pattern: &[u8]) -> Result<Vec<PathBuf>, String> {
    let path = words::path(pattern).ok_or("takes one path")?;
    if !pattern.iter().any(|byte| b"*?[".contains(byte)) {
        return Ok(vec![dir.join(path)]);
    }
    let pattern = Path::new(&glob::Pattern::escape(&dir.to_string_lossy())).join(path);
    let pattern = pattern.to_str().ok_or("a pattern must be UTF-8 text")?;
    let options = glob::MatchOptions {
        require_literal_leading_dot: true,
        ..glob::MatchOptions::new()
    };
    glob::glob_with(pattern, options)
        .map_err(|error| error.msg)?
        .collect::<Result<_, _>>()
        .map_err(|error| {
            format!(
                "cannot read {}: {}",
                quoted_path(error.path()),
                error.error()
            )
        })
}
