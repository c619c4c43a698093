//! CLIENT's subcommands.

use std::sync::Arc;

use crate::command::{Error, Options, Outcome, Word, int, parse_ms};
use crate::keyspace::now_ms;
use crate::resp::{Args, Reply, parse_int};
use crate::server::Server;
use crate::server::clients::Client;
use crate::server::pause::{Paused, Pauser};
use crate::server::session::{Replies, Session};

/// A label goes into lines of CLIENT LIST, which it must not be able to break.
fn label(text: &[u8]) -> Option<String> {
    text.iter()
        .all(u8::is_ascii_graphic)
        .then(|| String::from_utf8_lossy(text).into_owned())
}

pub fn parse_name(name: &[u8]) -> Result<String, Error> {
    label(name).ok_or(Error::Invalid(
        "Client names cannot contain spaces, newlines or special characters.",
    ))
}

pub fn set_name(session: &mut Session, name: &[u8]) -> Outcome {
    session.set_name(parse_name(name)?);
    Ok(())
}

pub fn set_info(session: &Session, args: Args<'_>) -> Outcome {
    let mut labels = session.client.labels.lock();
    let field = match Word::new(args.at(2)).get() {
        b"lib-name" => &mut labels.library_name,
        b"lib-ver" => &mut labels.library_version,
        _ => return Err(Error::quoting("Unrecognized option '", args.at(2), "'")),
    };
    let refusal = || {
        Error::quoting(
            "",
            args.at(2),
            " cannot contain spaces, newlines or special characters.",
        )
    };
    *field = label(args.at(3)).ok_or_else(refusal)?;
    Ok(())
}

pub fn parse_switch(arg: &[u8]) -> Result<bool, Error> {
    match Word::new(arg).get() {
        b"on" => Ok(true),
        b"off" => Ok(false),
        _ => Err(Error::Syntax),
    }
}

pub fn set_replies(session: &mut Session, mode: &[u8], reply: &mut Reply) -> Outcome {
    session.replies = match Word::new(mode).get() {
        b"on" => Replies::On,
        b"skip" if session.replies != Replies::Off => Replies::SkipNext,
        b"skip" | b"off" => Replies::Off,
        _ => return Err(Error::Syntax),
    };
    if session.replies == Replies::On {
        reply.ok();
    }
    Ok(())
}

fn keep_type(clients: &mut Vec<Arc<Client>>, name: &[u8]) -> Outcome {
    match Word::new(name).get() {
        b"normal" => clients.retain(|client| !client.is_subscriber() && !client.is_replica()),
        b"pubsub" => clients.retain(|client| client.is_subscriber()),
        b"slave" | b"replica" => clients.retain(|client| client.is_replica()),
        // The link to a primary is not among the clients.
        b"master" => clients.clear(),
        _ => return Err(Error::quoting("Unknown client type '", name, "'")),
    }
    Ok(())
}

pub fn list(server: &Server, args: Args<'_>, reply: &mut Reply) -> Outcome {
    let mut clients = server.clients.all();
    let mut options = Options::new(args.tail(2));
    if args.len() == 4 && options.take("type") {
        keep_type(&mut clients, options.value()?)?;
    } else if args.len() > 3 && options.take("id") {
        let ids: Option<foldhash::HashSet<i64>> = options.rest().iter().map(parse_int).collect();
        let ids = ids.ok_or(Error::Invalid("Invalid client ID"))?;
        clients.retain(|client| ids.contains(&(client.id as i64)));
    } else {
        options.finish()?;
    }
    reply.text(
        &clients
            .iter()
            .map(|client| client.describe(&server.engine.waiters))
            .collect::<String>(),
    );
    Ok(())
}

pub fn kill(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Outcome {
    let (mut clients, own_id) = (session.server.clients.all(), session.client.id);
    if args.len() == 3 {
        clients.retain(|client| client.address.as_bytes() == args.at(2));
        clients.first().ok_or(Error::Invalid("No such client"))?;
        reply.ok();
    } else {
        let mut skips_self = true;
        let mut options = Options::new(args.tail(2));
        while let Some(filter) = options.word() {
            let value = options.value()?;
            match (filter.get(), Word::new(value).get()) {
                (b"id", _) => {
                    let id = parse_int(value)
                        .filter(|&id| id > 0)
                        .ok_or(Error::Invalid("client-id should be greater than 0"))?;
                    clients.retain(|client| client.id == id as u64);
                }
                (b"maxage", _) => {
                    let seconds = parse_int(value)
                        .ok_or(Error::Invalid("maxage is not an integer or out of range"))?;
                    if seconds <= 0 {
                        return Err(Error::Invalid("maxage should be greater than 0"));
                    }
                    clients.retain(|client| {
                        (now_ms().saturating_sub(client.connected_at) / 1000) as i64 >= seconds
                    });
                }
                (b"type", _) => keep_type(&mut clients, value)?,
                (b"addr", _) => clients.retain(|client| client.address.as_bytes() == value),
                (b"laddr", _) => clients.retain(|client| client.local_address.as_bytes() == value),
                (b"user", _) if session.server.users.load().get(value).is_some() => {
                    clients.retain(|client| *client.user() == *value)
                }
                (b"user", _) => return Err(Error::quoting("No such user '", value, "'")),
                (b"skipme", answer @ (b"yes" | b"no")) => skips_self = answer == b"yes",
                _ => return Err(Error::Syntax),
            }
        }
        clients.retain(|client| !skips_self || client.id != own_id);
        let names_link = args.len() == 4
            && args.at(2).eq_ignore_ascii_case(b"type")
            && args.at(3).eq_ignore_ascii_case(b"master");
        reply.count(
            clients.len() + usize::from(names_link && session.server.replication.cut_link()),
        );
    }
    for client in clients {
        if client.id == own_id {
            session.is_closing = true;
        } else {
            client.kill();
            session.server.engine.waiters.unblock(client.id, None);
        }
    }
    Ok(())
}

pub fn unblock(server: &Server, args: Args<'_>, reply: &mut Reply) -> Outcome {
    if args.len() > 4 {
        return Err(Error::extra_arguments(args));
    }
    let error = match Word::new(args.get(3).unwrap_or(b"timeout")).get() {
        b"timeout" => None,
        b"error" => Some(Error::line("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
        _ => {
            return Err(Error::Invalid(
                "CLIENT UNBLOCK reason should be TIMEOUT or ERROR",
            ));
        }
    };
    reply.flag(
        server
            .engine
            .waiters
            .unblock(int(args.at(2))? as u64, error),
    );
    Ok(())
}

pub async fn pause(server: &Arc<Server>, args: Args<'_>) -> Outcome {
    if args.len() > 4 {
        return Err(Error::extra_arguments(args));
    }
    let paused = match Word::new(args.get(3).unwrap_or(b"all")).get() {
        b"write" => Paused::Writes,
        b"all" => Paused::Everything,
        _ => return Err(Error::Invalid("CLIENT PAUSE mode must be WRITE or ALL")),
    };
    server
        .pause_clients(Pauser::Operator, paused, parse_ms(args.at(2))?)
        .await;
    Ok(())
}
