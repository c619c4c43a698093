//! Scripts by their SHA-1 digests, within bounds on their bytes and on the number that EVAL leaves.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use dashmap::DashMap;
use parking_lot::Mutex;

use super::vm::Bytecode;
use crate::command::Error;

/// A program that writes its arguments into its scripts sends no end of them.
const MAX_EVICTABLE: usize = 500;
const MAX_EVICTABLE_BYTES: usize = 8 << 20;

/// In lower-case hexadecimal.
pub type Digest = [u8; 40];

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        /// It starts with `#!lua`, and so is taken to write unless it says otherwise.
        const DECLARED = 1 << 0;
        const NO_WRITES = 1 << 1;
        const ALLOW_OOM = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT = 1 << 4;
    }
}

pub struct Script {
    pub digest: Digest,
    pub flags: ScriptFlags,
    /// Set once it has used an undeclared key of another shard than the one that ran it.
    pub crosses_shards: AtomicBool,
    /// Whether it has been asked for since eviction last passed it.
    was_used: AtomicBool,
    /// Without the `#!` line, but with its line break.
    pub(super) source: Box<[u8]>,
    /// Set by the first thread to compile it.
    pub(super) bytecode: OnceLock<Bytecode>,
}

pub(super) fn digest_of(bytes: &[u8]) -> Digest {
    let digest = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, bytes);
    std::array::from_fn(|at| {
        let byte = digest.as_ref()[at / 2];
        b"0123456789abcdef"[usize::from(if at % 2 == 0 { byte >> 4 } else { byte & 15 })]
    })
}

fn parse_shebang(line: &[u8]) -> Result<ScriptFlags, Error> {
    let mut words = line
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty());
    let engine = words.next().unwrap_or_default();
    if engine != b"#!lua" {
        return Err(Error::quoting(
            "Unexpected engine in script shebang: ",
            engine,
            "",
        ));
    }
    let mut flags = ScriptFlags::DECLARED;
    for option in words {
        let names = option
            .strip_prefix(b"flags=")
            .ok_or_else(|| Error::quoting("Unknown lua shebang option: ", option, ""))?;
        for name in names
            .split(|&byte| byte == b',')
            .filter(|_| !names.is_empty())
        {
            flags |= match name {
                b"no-writes" => ScriptFlags::NO_WRITES,
                b"allow-oom" => ScriptFlags::ALLOW_OOM,
                b"no-cluster" => ScriptFlags::NO_CLUSTER,
                b"allow-cross-slot-keys" => ScriptFlags::ALLOW_CROSS_SLOT,
                b"allow-stale" => ScriptFlags::empty(),
                _ => {
                    return Err(Error::quoting(
                        "Unexpected flag in script shebang: ",
                        name,
                        "",
                    ));
                }
            };
        }
    }
    Ok(flags)
}

impl Script {
    /// It is not compiled yet.
    pub fn new(body: &[u8]) -> Result<Arc<Self>, Error> {
        Self::with_digest(body, digest_of(body))
    }

    fn with_digest(body: &[u8], digest: Digest) -> Result<Arc<Self>, Error> {
        let (flags, source) = if body.starts_with(b"#!") {
            let end =
                memchr::memchr(b'\n', body).ok_or(Error::Invalid("Invalid script shebang"))?;
            (parse_shebang(&body[..end])?, &body[end..])
        } else {
            (ScriptFlags::empty(), body)
        };
        Ok(Arc::new(Self {
            digest,
            flags,
            crosses_shards: AtomicBool::new(false),
            was_used: AtomicBool::new(false),
            source: source.into(),
            bytecode: OnceLock::new(),
        }))
    }

    /// An estimate, with its bytecode.
    fn size_bytes(&self) -> usize {
        256 + 3 * self.source.len()
    }
}

#[derive(Default)]
struct Ledger {
    bytes: usize,
    /// The scripts that only EVAL has brought, oldest first. Their clients can send them again.
    evictable: VecDeque<Digest>,
}

#[derive(Default)]
pub struct Scripts {
    by_digest: DashMap<Digest, Arc<Script>, foldhash::fast::RandomState>,
    /// Held for every change.
    ledger: Mutex<Ledger>,
}

impl Scripts {
    #[inline]
    pub fn find(&self, digest: &[u8]) -> Option<Arc<Script>> {
        let mut digest = Digest::try_from(digest).ok()?;
        digest.make_ascii_lowercase();
        let script = self.by_digest.get(&digest)?.clone();
        if !script.was_used.load(Relaxed) {
            script.was_used.store(true, Relaxed);
        }
        Some(script)
    }

    /// The script of an EVAL, which is kept if there is room.
    pub fn find_or_add(&self, body: &[u8], max_bytes: usize) -> Result<Arc<Script>, Error> {
        let digest = digest_of(body);
        if let Some(script) = self.find(&digest) {
            return Ok(script);
        }
        let (script, ledger) = (Script::with_digest(body, digest)?, &mut *self.ledger.lock());
        if !self.by_digest.contains_key(&digest) && self.insert(ledger, &script, max_bytes) {
            while self.has_too_many_evictable(ledger) && self.evict(ledger) {}
            ledger.evictable.push_back(digest);
        }
        Ok(script)
    }

    fn has_too_many_evictable(&self, ledger: &Ledger) -> bool {
        let sizes = ledger
            .evictable
            .iter()
            .filter_map(|digest| Some(self.by_digest.get(digest)?.size_bytes()));
        ledger.evictable.len() == MAX_EVICTABLE
            || (ledger.bytes > MAX_EVICTABLE_BYTES && sizes.sum::<usize>() > MAX_EVICTABLE_BYTES)
    }

    /// Keeps a script until the next flush.
    pub fn load(&self, script: &Arc<Script>, max_bytes: usize) -> Result<(), Error> {
        let ledger = &mut *self.ledger.lock();
        if self.by_digest.contains_key(&script.digest) {
            ledger.evictable.retain(|other| *other != script.digest);
        } else if !self.insert(ledger, script, max_bytes) {
            return Err(Error::line(
                "OOM the script does not fit script-cache-size. Try SCRIPT FLUSH.",
            ));
        }
        Ok(())
    }

    fn insert(&self, ledger: &mut Ledger, script: &Arc<Script>, max_bytes: usize) -> bool {
        let Some(room) = max_bytes.checked_sub(script.size_bytes()) else {
            return false;
        };
        while ledger.bytes > room {
            if !self.evict(ledger) {
                return false;
            }
        }
        ledger.bytes += script.size_bytes();
        self.by_digest.insert(script.digest, script.clone());
        true
    }

    /// Removes the oldest that can go. One that is in use gets a second chance.
    fn evict(&self, ledger: &mut Ledger) -> bool {
        let was_used = |digest: &Digest| {
            let script = self.by_digest.get(digest);
            script.is_some_and(|script| script.was_used.swap(false, Relaxed))
        };
        let passed = ledger
            .evictable
            .iter()
            .take_while(|&own| was_used(own))
            .count();
        ledger.evictable.rotate_left(passed);
        let oldest = ledger.evictable.pop_front();
        oldest
            .inspect(|digest| self.remove(ledger, digest))
            .is_some()
    }

    fn remove(&self, ledger: &mut Ledger, digest: &Digest) {
        if let Some((_, script)) = self.by_digest.remove(digest) {
            ledger.bytes -= script.size_bytes();
        }
    }

    /// For a script that does not compile.
    pub fn forget(&self, script: &Script) {
        let ledger = &mut *self.ledger.lock();
        if let Some(at) = ledger
            .evictable
            .iter()
            .rposition(|own| *own == script.digest)
        {
            ledger.evictable.remove(at);
        }
        self.remove(ledger, &script.digest);
    }

    pub fn flush(&self) {
        let ledger = &mut *self.ledger.lock();
        self.by_digest.clear();
        self.by_digest.shrink_to_fit();
        *ledger = Ledger::default();
    }

    pub fn count(&self) -> usize {
        self.by_digest.len()
    }

    pub fn size_bytes(&self) -> usize {
        self.ledger.lock().bytes
    }
}
