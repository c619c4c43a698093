//! AUTH and HELLO.

use super::client::parse_name;
use crate::access::{DEFAULT_USER, Reason};
use crate::command::{Error, Options, Outcome};
use crate::resp::{Args, Protocol, Reply, parse_int};
use crate::server::REDIS_VERSION;
use crate::server::session::Session;

fn log_in(session: &mut Session, args: Args<'_>, name: &[u8], attempt: &[u8]) -> Outcome {
    let server = session.server.clone();
    let Some(user) = server
        .users
        .load()
        .get(name)
        .filter(|user| user.accepts(attempt))
        .cloned()
    else {
        let context = if session.is_in_exec {
            "multi"
        } else {
            "toplevel"
        };
        server.record_refusal(&session.client, Reason::Login, context, [args.at(0), name]);
        return Err(Error::line(
            "WRONGPASS invalid username-password pair or user is disabled.",
        ));
    };
    session.log_in(user);
    Ok(())
}

pub fn auth(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Outcome {
    match args.len() {
        2 if session
            .server
            .users
            .load()
            .default_user()
            .needs_no_password() =>
        {
            Err(Error::Invalid(
                "AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
            ))
        }
        2 => log_in(session, args, DEFAULT_USER, args.at(1)),
        3 => log_in(session, args, args.at(1), args.at(2)),
        _ => Err(Error::Syntax),
    }
    .map(|()| reply.ok())
}

pub fn hello(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Outcome {
    let protocol = match args.get(1).map(parse_int) {
        None => session.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::line("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(Error::Invalid(
                "Protocol version is not an integer or out of range",
            ));
        }
    };
    let (mut credentials, mut name) = (None, None);
    let mut options = Options::new(args.tail(2));
    while let Some(option) = options.rest().get(0) {
        if options.rest().len() >= 3 && options.take("auth") {
            credentials = Some((options.value()?, options.value()?));
        } else if options.rest().len() >= 2 && options.take("setname") {
            name = Some(parse_name(options.value()?)?);
        } else {
            return Err(Error::quoting(
                "Syntax error in HELLO option '",
                option,
                "'",
            ));
        }
    }
    credentials.map_or(Ok(()), |(user, password)| {
        log_in(session, args, user, password)
    })?;
    if !session.is_logged_in() {
        return Err(Error::line(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
             <user> <pass> option can be used to authenticate the client and select the RESP protocol version at \
             the same time",
        ));
    }
    if let Some(name) = name {
        session.set_name(name);
    }
    session.set_protocol(protocol);
    reply.protocol = protocol;

    reply.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"]
        .iter()
        .for_each(|text| reply.bulk(text));
    reply.count(protocol.version());
    reply.bulk("id");
    reply.count(session.client.id as usize);
    let is_replica = session.server.engine.role().is_replica();
    let role = if is_replica { "replica" } else { "master" };
    ["mode", session.server.mode(), "role", role, "modules"]
        .iter()
        .for_each(|text| reply.bulk(text));
    reply.array(0);
    Ok(())
}
