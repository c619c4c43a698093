//! REPLICAOF, PSYNC, REPLCONF, ROLE and WAIT.

use std::sync::Arc;
use std::time::Duration;

use crate::command::{Error, Outcome, Word, int, parse_wait};
use crate::config::{Address, Config, is_host};
use crate::replication::{LinkState, Request};
use crate::resp::{Args, Reply};
use crate::server::Server;
use crate::server::session::Session;

pub async fn replica_of(server: &Server, args: Args<'_>, reply: &mut Reply) -> Outcome {
    let primary = Address::parse(args.at(1), args.at(2)).map_err(Error::Invalid)?;
    let record = || {
        let _changing = server.config_change.lock();
        server.engine.config.store(Arc::new(Config {
            replicaof: primary.clone(),
            ..(**server.engine.config.load()).clone()
        }));
    };
    let has_changed = server
        .replication
        .set_primary(primary.clone(), record)
        .await;
    match primary {
        Some(_) if !has_changed => reply.simple("OK Already connected to specified master"),
        _ => reply.ok(),
    }
    Ok(())
}

/// The connection then hands itself over to replication, which answers.
pub fn sync(session: &mut Session, args: Args<'_>) -> Outcome {
    if session.server.replication.is_link_down() {
        return Err(Error::line(
            "NOMASTERLINK Can't SYNC while not connected with my master",
        ));
    }
    let resumes = match args.len() {
        1 => None,
        3 => Some((args.at(1).into(), int(args.at(2))?)),
        _ => return Err(Error::Invalid("PSYNC FAILOVER is not supported")),
    };
    let address = &session.client.address;
    let host = address
        .rsplit_once(':')
        .map_or(&**address, |(host, _)| host);
    session.sync_request = Some(Box::new(Request {
        introduction: session
            .introduction
            .take()
            .map_or_else(Default::default, |said| *said),
        host: host.trim_matches(['[', ']']).into(),
        resumes,
    }));
    session.is_closing = true;
    Ok(())
}

pub fn introduce(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Outcome {
    if args.len().is_multiple_of(2) {
        return Err(Error::Syntax);
    }
    let mut said = session.introduction.clone().unwrap_or_default();
    for (option, value) in (1..args.len())
        .step_by(2)
        .map(|at| (args.at(at), args.at(at + 1)))
    {
        match (Word::new(option).get(), Word::new(value).get()) {
            (b"listening-port", _) => {
                said.port = int(value)?.try_into().map_err(|_| Error::NotInteger)?
            }
            (b"ip-address", _) if is_host(value) => {
                said.host = Some(String::from_utf8_lossy(value).into())
            }
            (b"ip-address", _) => {
                return Err(Error::Invalid(
                    "REPLCONF ip-address is not a host name or an address",
                ));
            }
            (b"capa", b"eof") => said.takes_end_mark = true,
            (b"capa", b"psync2") => said.takes_new_id = true,
            (b"capa" | b"zshard" | b"version", _) => {}
            (b"rdb-only", _) => said.wants_only_dump = int(value)? != 0,
            (b"rdb-filter-only", b"" | b"functions") => said.wants_no_keys = true,
            // These mean something only on a link, and get no reply.
            (b"ack" | b"getack", _) => return Ok(()),
            _ => return Err(Error::quoting("Unrecognized REPLCONF option: ", option, "")),
        }
    }
    // Commands for keys that it was not given would make no sense to it.
    said.wants_only_dump |= said.wants_no_keys;
    session.introduction = Some(said);
    reply.ok();
    Ok(())
}

pub async fn role(server: &Server, reply: &mut Reply) {
    let summary = server.replication.exact_summary().await;
    let Some(link) = server.replication.link() else {
        let online: Vec<_> = summary.online().collect();
        reply.array(3);
        reply.bulk("master");
        reply.int(summary.offset as i64);
        reply.array(online.len());
        for replica in online {
            let (port, offset) = (
                replica.port.to_string(),
                replica.confirmed.get().to_string(),
            );
            reply.bulk_array(&[&replica.host, &port, &offset]);
        }
        return;
    };
    reply.array(5);
    reply.bulk("slave");
    reply.bulk(&link.primary.host);
    reply.count(link.primary.port.into());
    reply.bulk(match link.state {
        LinkState::Waiting | LinkState::Stopped => "connect",
        LinkState::Connecting => "connecting",
        LinkState::Syncing => "sync",
        LinkState::Connected => "connected",
    });
    let is_up = link.state == LinkState::Connected;
    reply.int(if is_up { summary.offset as i64 } else { -1 });
}

pub async fn wait(session: &Session, args: Args<'_>, reply: &mut Reply) -> Outcome {
    let server = &session.server;
    let (wanted, timeout) = parse_wait(args, server.engine.role().is_replica())?;
    let timeout = match timeout {
        _ if session.is_in_exec => Some(Duration::ZERO),
        Duration::ZERO => None,
        timeout => Some(timeout),
    };
    reply.count(server.replication.await_replicas(wanted, timeout).await?);
    Ok(())
}
