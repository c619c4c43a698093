//! AUTH and HELLO. There is one user, `default`.

use subtle::ConstantTimeEq;

use super::client::parse_name;
use crate::command::{Error, Options, Outcome};
use crate::resp::{Args, Protocol, Reply, parse_int};
use crate::server::REDIS_VERSION;
use crate::server::session::Session;

/// Takes a time that depends on the attempt's length alone.
fn is_same_password(attempt: &[u8], password: &[u8]) -> bool {
    let same_length = attempt.len().ct_eq(&password.len());
    attempt
        .iter()
        .zip(password.iter().cycle())
        .fold(same_length, |same, (a, b)| same & a.ct_eq(b))
        .into()
}

fn log_in(session: &mut Session, user: &[u8], attempt: &[u8]) -> Outcome {
    let config = session.server.engine.config.load();
    let is_right = config
        .requirepass
        .as_ref()
        .is_none_or(|password| is_same_password(attempt, password.as_bytes()));
    if !is_right || user != b"default" {
        return Err(Error::line(
            "WRONGPASS invalid username-password pair or user is disabled.",
        ));
    }
    session.is_authenticated = true;
    Ok(())
}

pub fn auth(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Outcome {
    match args.len() {
        2 if session.server.engine.config.load().requirepass.is_none() => Err(Error::Invalid(
            "AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        2 => log_in(session, b"default", args.at(1)),
        3 => log_in(session, args.at(1), args.at(2)),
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
    credentials.map_or(Ok(()), |(user, password)| log_in(session, user, password))?;
    if !session.is_logged_in(&session.server.engine.config.load()) {
        return Err(Error::line(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
             <user> <pass> option can be used to authenticate the client and select the RESP protocol version at \
             the same time",
        ));
    }
    if let Some(name) = name {
        session.set_name(name);
    }
    (session.protocol, reply.protocol) = (protocol, protocol);

    reply.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"]
        .iter()
        .for_each(|text| reply.bulk(text));
    reply.count(protocol.version());
    reply.bulk("id");
    reply.count(session.client.id as usize);
    let is_replica = session.server.engine.role().is_replica();
    let role = if is_replica { "replica" } else { "master" };
    ["mode", "standalone", "role", role, "modules"]
        .iter()
        .for_each(|text| reply.bulk(text));
    reply.array(0);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::is_same_password;

    #[test]
    fn only_the_whole_password_matches() {
        assert!(is_same_password(b"secret", b"secret"));
        for attempt in ["", "secre", "secretsecret", "Secret"] {
            assert!(
                !is_same_password(attempt.as_bytes(), b"secret"),
                "{attempt}"
            );
        }
    }
}
