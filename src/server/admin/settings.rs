//! CONFIG GET, SET and REWRITE.

use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use crate::command::{Error, Glob, Outcome};
use crate::config::PASSWORD_VARIABLE;
use crate::resp::{Args, Reply};
use crate::server::tls::connector;
use crate::server::{Server, descriptors};

pub fn get(server: &Server, patterns: Args<'_>, reply: &mut Reply) {
    let lowered: Vec<_> = patterns.iter().map(<[u8]>::to_ascii_lowercase).collect();
    let config = server.engine.config.load();
    let mut entries = config.entries();
    entries.retain(|(name, _)| {
        lowered
            .iter()
            .any(|pattern| Glob(pattern).matches(name.as_bytes()))
    });
    let aliases = patterns
        .iter()
        .filter_map(|name| Some((name, config.by_alias(name)?)));
    let aliases: std::collections::BTreeMap<_, _> = aliases.collect();
    reply.map(aliases.len() + entries.len());
    for (name, value) in aliases {
        reply.bulk(name);
        reply.bulk(value);
    }
    for (name, value) in entries {
        // A name comes back as it was spelt, which is how the client will look it up.
        let spelling = patterns
            .iter()
            .find(|pattern| pattern.eq_ignore_ascii_case(name.as_bytes()));
        reply.bulk(spelling.unwrap_or(name.as_bytes()));
        reply.bulk(value);
    }
}

pub fn set(server: &Server, pairs: Args<'_>) -> Outcome {
    if pairs.len() % 2 == 1 {
        return Err(Error::Syntax);
    }
    let pairs: Vec<_> = (0..pairs.len())
        .step_by(2)
        .map(|at| (pairs.at(at), pairs.at(at + 1)))
        .collect();
    let _changing = server.config_change.lock();
    let old = server.engine.config.load();
    let new = old
        .with_changes(&pairs)
        .map_err(|reason| Error::line(format!("ERR {reason}")))?;
    if new.maxclients > old.maxclients && descriptors::make_room(&new).unwrap_or(0) < new.maxclients
    {
        return Err(Error::Invalid(
            "CONFIG SET failed (possibly related to argument 'maxclients') - the limit on open files is too low for that many",
        ));
    }
    // A renewed certificate has the path of the old one, so naming a setting is enough.
    let is_about_tls = |name: &&[u8]| name.to_ascii_lowercase().starts_with(b"tls-");
    if let Some(name) = pairs.iter().map(|pair| pair.0).find(is_about_tls) {
        let connects = new.tls_replication.then(|| connector(&new)).transpose();
        let reload = |_| server.tls.as_ref().map_or(Ok(()), |tls| tls.reload(&new));
        connects.and_then(reload).map_err(|reason| {
            let name = name.escape_ascii();
            Error::line(format!(
                "ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}"
            ))
        })?;
    }
    server.engine.config.store(Arc::new(new));
    Ok(())
}

pub async fn rewrite(server: &Arc<Server>) -> Outcome {
    /// Two at once would share a temporary file, and the older settings might win.
    static TURN: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let path = (server.config_file.clone()).ok_or(Error::Invalid(
        "The server is running without a config file",
    ))?;
    let engine = server.engine.clone();
    let rewrite = move || {
        let (_turn, password) = (TURN.lock(), std::env::var_os(PASSWORD_VARIABLE));
        (engine.config.load_full()).rewrite_file(&path, &password.unwrap_or_default().into_vec())
    };
    let written = tokio::task::spawn_blocking(rewrite).await;
    written
        .unwrap_or_else(|stopped| Err(stopped.into()))
        .map_err(|error| {
            tracing::warn!("CONFIG REWRITE failed: {error}");
            Error::line(format!("ERR Rewriting config file: {error}"))
        })
}
