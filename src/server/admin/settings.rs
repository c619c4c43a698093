//! CONFIG GET, SET and REWRITE.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::access::Users;
use crate::command::{Error, Glob, Outcome};
use crate::config::{Config, PASSWORD_VARIABLE, change_refused};
use crate::memory;
use crate::resp::{Args, Reply};
use crate::server::session::Session;
use crate::server::tls::connector;
use crate::server::{Server, descriptors};
use crate::storage::{temporary_for, write_atomically};

pub fn get(server: &Server, patterns: Args<'_>, reply: &mut Reply) {
    let is_glob = |pattern: &&[u8]| pattern.iter().any(|byte| b"*?[".contains(byte));
    let lowered: Vec<_> = patterns
        .iter()
        .filter(is_glob)
        .map(<[u8]>::to_ascii_lowercase)
        .collect();
    let matched = Config::names()
        .map(str::as_bytes)
        .filter(|name| lowered.iter().any(|pattern| Glob(pattern).matches(name)));
    let config = server.engine.config.load();
    let mut entries: Vec<(&[u8], Vec<u8>)> = Vec::new();
    // Whole names go first, to come back as they were spelt, which is how the client looks them up.
    let mut add = |name| {
        if let Some(value) = config.get(name)
            && !(entries.iter()).any(|(known, _)| known.eq_ignore_ascii_case(name))
        {
            entries.push((name, value));
        }
    };
    patterns.iter().for_each(&mut add);
    for name in matched {
        add(name);
    }
    reply.map(entries.len());
    for (name, value) in entries {
        reply.bulk(name);
        reply.bulk(value);
    }
}

pub fn set(session: &Session, pairs: Args<'_>) -> Outcome {
    let server = &session.server;
    if pairs.len() % 2 == 1 {
        return Err(Error::Syntax);
    }
    let pairs: Vec<_> = (0..pairs.len())
        .step_by(2)
        .map(|at| (pairs.at(at), pairs.at(at + 1)))
        .collect();
    let _changing = server.config_change.lock();
    let old = server.engine.config.load();
    let refuse = |text: String| Error::line(format!("ERR {text}"));
    let new = old.with_changes(&pairs).map_err(refuse)?;
    if new.maxclients > old.maxclients && descriptors::make_room(&new).unwrap_or(0) < new.maxclients
    {
        let reason = "the limit on open files is too low for that many";
        return Err(refuse(change_refused(b"maxclients", reason)));
    }
    // A renewed certificate has the path of the old one, so naming a setting is enough.
    let is_about_tls = |name: &&[u8]| name.to_ascii_lowercase().starts_with(b"tls-");
    if let Some(name) = pairs.iter().map(|pair| pair.0).find(is_about_tls) {
        let connects = new.tls_replication.then(|| connector(&new)).transpose();
        let reload = |_| server.tls.as_ref().map_or(Ok(()), |tls| tls.reload(&new));
        let reloaded = connects.and_then(reload);
        reloaded.map_err(|reason| refuse(change_refused(name, reason)))?;
    }
    if pairs
        .iter()
        .any(|(name, _)| name.eq_ignore_ascii_case(b"requirepass"))
    {
        server.change_users(&session.client, |users| {
            users.require(new.requirepass.as_ref());
            Ok(())
        })?;
    }
    server.engine.config.store(Arc::new(new));
    Ok(())
}

/// Evicts down to a limit that has been lowered. What takes long goes on in the background.
pub async fn meet_memory_limit(server: &Server) {
    memory::share_out_spares(&server.engine.config.load());
    let engine = &*server.engine;
    let evict = async {
        while engine.is_over_memory_limit(&engine.config.load_full())
            && memory::make_room(engine).await
        {
            tokio::task::yield_now().await;
        }
    };
    let _ = tokio::time::timeout(Duration::from_millis(100), evict).await;
}

/// Held to replace a file. Two at once would share a temporary one, and the older might win.
pub static FILE_TURN: parking_lot::Mutex<()> = parking_lot::Mutex::new(());

/// The `user` lines that a file needs, unless those of `stored` will do.
fn user_lines(users: &Users, stored: &Config) -> Option<Vec<Vec<u8>>> {
    let describe = |users: &Users| Vec::from_iter(users.iter().map(|user| user.describe()));
    let (mut lines, loaded) = (describe(users), Users::load(stored));
    if stored.aclfile.is_some() || loaded.is_ok_and(|loaded| describe(&loaded) == lines) {
        return None;
    }
    // What `requirepass` says is said only there.
    let implied = Users::implied_by(stored).default_user().describe();
    lines.retain(|line| *line != implied);
    Some(lines)
}

/// The file is replaced in one step, or not at all.
fn rewrite_file(path: &Path, config: &Config, users: &Users) -> io::Result<()> {
    let path = path.canonicalize()?;
    let password = std::env::var_os(PASSWORD_VARIABLE).unwrap_or_default();
    let Some(text) = config.rewritten_file(&path, &password.into_vec(), |stored| {
        user_lines(users, stored)
    })?
    else {
        return Ok(());
    };
    let permissions = path.metadata()?.permissions();
    let write = |file: &mut File| {
        file.set_permissions(permissions)?;
        file.write_all(&text)?;
        // The next start must not be refused.
        Users::load(&Config::from_file(&temporary_for(&path))?)
            .map(drop)
            .map_err(io::Error::other)
    };
    write_atomically(&path, write).map(drop)
}

pub async fn rewrite(server: &Arc<Server>) -> Outcome {
    let path = (server.config_file.clone()).ok_or(Error::Invalid(
        "The server is running without a config file",
    ))?;
    let server = server.clone();
    let rewrite = move || {
        let _turn = FILE_TURN.lock();
        rewrite_file(
            &path,
            &server.engine.config.load_full(),
            &server.users.load_full(),
        )
    };
    let written = tokio::task::spawn_blocking(rewrite).await;
    written
        .unwrap_or_else(|stopped| Err(stopped.into()))
        .map_err(|error| {
            tracing::warn!("CONFIG REWRITE failed: {error}");
            Error::line(format!("ERR Rewriting config file: {error}"))
        })
}
