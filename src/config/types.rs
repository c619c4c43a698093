//! Values with a structure of their own, each beside its written form.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::words::{self, Keywords, Parsed, Rejection};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BindAddress {
    pub ip: IpAddr,
    /// The server starts even if the machine lacks this address.
    pub optional: bool,
}

impl BindAddress {
    pub(super) fn parse_list(value: &[u8]) -> Parsed<Vec<Self>> {
        let mut addresses: Vec<Self> = Vec::new();
        for word in words::split(value) {
            let after_dash = word.strip_prefix(b"-");
            let ip = parse_ip(after_dash.unwrap_or(word))?;
            let optional = after_dash.is_some();
            match addresses.iter_mut().find(|known| known.ip == ip) {
                Some(known) => known.optional &= optional,
                None => addresses.push(Self { ip, optional }),
            }
        }
        if addresses.is_empty() {
            return Err("an address is needed; 'port 0' turns TCP off".into());
        }
        Ok(addresses)
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dash = if self.optional { "-" } else { "" };
        match self.ip {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => write!(f, "{dash}*"),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => write!(f, "{dash}::*"),
            ip => write!(f, "{dash}{ip}"),
        }
    }
}

pub(super) fn parse_ip(word: &[u8]) -> Parsed<IpAddr> {
    match word.to_ascii_lowercase().as_slice() {
        b"*" => Ok(Ipv4Addr::UNSPECIFIED.into()),
        b"::*" => Ok(Ipv6Addr::UNSPECIFIED.into()),
        b"localhost" => Ok(Ipv4Addr::LOCALHOST.into()),
        _ => Ok(words::from_text(word)
            .ok_or("each address must be an IP address, '*', '::*' or 'localhost'")?),
    }
}

/// Save a dump once `seconds` have passed with at least `changes` changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

impl SavePoint {
    pub(super) fn parse_list(value: &[u8]) -> Parsed<Vec<Self>> {
        let parse_pair = |pair: &[&[u8]]| {
            let number = |index: usize, min: u64| {
                words::integer(pair.get(index)?, min..=i64::MAX as u64).ok()
            };
            Some(Self {
                seconds: number(0, 1)?,
                changes: number(1, 0)?,
            })
        };
        let points: Option<_> = words::split(value).chunks(2).map(parse_pair).collect();
        Ok(points.ok_or("Invalid save parameters")?)
    }
}

impl fmt::Display for SavePoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.seconds, self.changes)
    }
}

/// The options of SHUTDOWN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shutdown {
    /// `None` saves if there are save points.
    pub saves: Option<bool>,
    /// A stop does not wait for replicas to catch up.
    is_now: bool,
    pub is_forced: bool,
}

impl Shutdown {
    /// Adds an option, given in lower case. Returns false if it is none, or contradicts another.
    pub fn add(&mut self, option: &[u8]) -> bool {
        match option {
            b"save" if self.saves != Some(false) => self.saves = Some(true),
            b"nosave" if self.saves != Some(true) => self.saves = Some(false),
            b"now" => self.is_now = true,
            b"force" => self.is_forced = true,
            _ => return false,
        }
        true
    }

    pub(super) fn parse(value: &[u8]) -> Parsed<Self> {
        let keywords = ["default", "save", "nosave", "now", "force"].map(|name| (name, name));
        let mut shutdown = Self::default();
        for word in value.trim_ascii().split(|&byte| byte == b' ') {
            let option = words::keyword(word, &keywords)?;
            if option != "default" && !shutdown.add(option.as_bytes()) {
                return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
            }
        }
        Ok(shutdown)
    }
}

impl fmt::Display for Shutdown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let options = [
            (*self == Self::default()).then_some("default"),
            self.saves
                .map(|saves| if saves { "save" } else { "nosave" }),
            self.is_now.then_some("now"),
            self.is_forced.then_some("force"),
        ];
        f.write_str(&Vec::from_iter(options.into_iter().flatten()).join(" "))
    }
}

/// When the log is synced to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fsync {
    Always,
    EverySec,
    No,
}

impl Fsync {
    pub(super) const KEYWORDS: &Keywords<Self> = &[
        ("everysec", Self::EverySec),
        ("always", Self::Always),
        ("no", Self::No),
    ];
}

/// Bounds on the bytes that a client has not read yet; 0 turns a bound off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_seconds: u64,
}

impl OutputLimit {
    /// The most bytes that may wait.
    pub fn max_bytes(self) -> usize {
        if self.hard == 0 {
            usize::MAX
        } else {
            self.hard
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ClientClass {
    Normal,
    Replica,
    Pubsub,
}

impl ClientClass {
    const KEYWORDS: &Keywords<Self> = &[
        ("normal", Self::Normal),
        ("replica", Self::Replica),
        ("slave", Self::Replica),
        ("pubsub", Self::Pubsub),
    ];
}

/// The limit for each class of client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl Default for OutputLimits {
    fn default() -> Self {
        Self {
            normal: OutputLimit::default(),
            replica: OutputLimit {
                hard: 256 * words::MB,
                soft: 64 * words::MB,
                soft_seconds: 60,
            },
            pubsub: OutputLimit {
                hard: 32 * words::MB,
                soft: 8 * words::MB,
                soft_seconds: 60,
            },
        }
    }
}

impl OutputLimits {
    /// Takes in groups of `class hard soft seconds`.
    pub(super) fn updated(mut self, value: &[u8]) -> Parsed<Self> {
        let words = words::split(value);
        let (groups @ [_, ..], []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        let bad_number = |_: Rejection| "Error in hard, soft or soft_seconds setting in buffer limit configuration.";
        for [class, hard, soft, seconds] in groups {
            let class = words::keyword(class, ClientClass::KEYWORDS)
                .map_err(|_| "Invalid client class specified in buffer limit configuration.")?;
            let limit = OutputLimit {
                hard: words::size(hard, 0..=usize::MAX).map_err(bad_number)?,
                soft: words::size(soft, 0..=usize::MAX).map_err(bad_number)?,
                soft_seconds: words::integer(seconds, 0..=i32::MAX as u64).map_err(bad_number)?,
            };
            match class {
                ClientClass::Normal => self.normal = limit,
                ClientClass::Pubsub => self.pubsub = limit,
                ClientClass::Replica => self.replica = limit,
            }
        }
        Ok(self)
    }
}

impl fmt::Display for OutputLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.hard, self.soft, self.soft_seconds)
    }
}

impl fmt::Display for OutputLimits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "normal {} slave {} pubsub {}",
            self.normal, self.replica, self.pubsub
        )
    }
}

/// Whether it may be a host's name or address, and so cannot break a line of INFO.
pub fn is_host(word: &[u8]) -> bool {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
    (1..256).contains(&word.len()) && word.iter().all(is_allowed)
}

/// It may be empty.
pub(super) fn host(word: &[u8]) -> Parsed<String> {
    match word.is_empty() || is_host(word) {
        true => words::text(word),
        false => Err("argument must be a host name or an address".into()),
    }
}

/// Where a primary listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// `None` for `no one`.
    pub fn parse(host: &[u8], port: &[u8]) -> Result<Option<Self>, &'static str> {
        if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
            return Ok(None);
        }
        let port = words::from_text(port).ok_or("Invalid master port")?;
        let host = words::from_text(host).filter(|_| is_host(host));
        Ok(Some(Self {
            host: host.ok_or("Invalid master host")?,
            port,
        }))
    }

    pub(super) fn parse_setting(value: &[u8]) -> Parsed<Option<Self>> {
        match words::split(value)[..] {
            [] => Ok(None),
            [host, port] => Ok(Self::parse(host, port)?),
            _ => Err("argument must be a host and a port".into()),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.host, self.port)
    }
}

/// A password, which `Debug` hides. Check logins in constant time, not with `==`.
#[derive(Clone, PartialEq)]
pub struct Password(Box<[u8]>);

impl Password {
    /// The empty password is no password.
    pub(super) fn new(bytes: &[u8]) -> Option<Self> {
        (!bytes.is_empty()).then(|| Self(bytes.into()))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(hidden)")
    }
}

/// What follows `user` in a file, which `Debug` hides.
#[derive(Clone, PartialEq)]
pub struct UserLine {
    /// Where it was written, for errors.
    pub place: String,
    pub words: Vec<Vec<u8>>,
}

impl fmt::Debug for UserLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "UserLine({})", self.place)
    }
}

/// Whether systemd is told when the server is ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supervised {
    No,
    Systemd,
    /// If it has asked to be.
    Auto,
}

impl Supervised {
    /// `None` is not implemented.
    pub(super) const KEYWORDS: &Keywords<Option<Self>> = &[
        ("upstart", None),
        ("systemd", Some(Self::Systemd)),
        ("auto", Some(Self::Auto)),
        ("no", Some(Self::No)),
    ];
}

/// Whether a TLS client must present a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientAuth {
    Required,
    Optional,
    Off,
}

impl ClientAuth {
    pub(super) const KEYWORDS: &Keywords<Self> = &[
        ("no", Self::Off),
        ("yes", Self::Required),
        ("optional", Self::Optional),
    ];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsVersion {
    V1_2,
    V1_3,
}

impl TlsVersion {
    /// Older versions may be listed beside a current one, but are never offered.
    pub(super) fn parse_list(value: &[u8]) -> Parsed<Vec<Self>> {
        const KEYWORDS: &Keywords<Option<TlsVersion>> = &[
            ("TLSv1", None),
            ("TLSv1.1", None),
            ("TLSv1.2", Some(TlsVersion::V1_2)),
            ("TLSv1.3", Some(TlsVersion::V1_3)),
        ];
        let names = words::split(value);
        let mut versions = Vec::new();
        for name in &names {
            versions.extend(words::keyword(name, KEYWORDS)?);
        }
        if versions.is_empty() && !names.is_empty() {
            return Err("only TLSv1.2 and TLSv1.3 are implemented".into());
        }
        Ok(versions)
    }
}

impl fmt::Display for TlsVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V1_2 => "TLSv1.2",
            Self::V1_3 => "TLSv1.3",
        })
    }
}
