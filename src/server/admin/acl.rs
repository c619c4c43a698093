//! ACL's subcommands.

use std::io::Write;
use std::path::PathBuf;

use ring::rand::{SecureRandom, SystemRandom};

use crate::access::{CATEGORIES, Denial, Selector, User, Users};
use crate::command::{self, COMMANDS, Error, Outcome, Spec, int};
use crate::keyspace::now_ms;
use crate::resp::{Args, Reply};
use crate::server::Server;
use crate::server::gate::explain;
use crate::server::session::Session;
use crate::storage::write_atomically;

pub async fn run(session: &Session, spec: &Spec, args: Args<'_>, reply: &mut Reply) -> Outcome {
    let (server, client) = (&session.server, &session.client);
    let (users, config) = (server.users.load_full(), server.engine.config.load_full());
    match (spec.name.trim_start_matches("acl|"), args.tail(2)) {
        ("setuser", rest) => server
            .change_users(client, |users| {
                users.set(rest.at(0), rest.tail(1).iter(), &config)
            })
            .map(|()| reply.ok())?,
        ("deluser", names) => {
            let remove = |users: &mut Users| {
                names
                    .iter()
                    .map(|name| users.remove(name).map(usize::from))
                    .sum()
            };
            reply.count(server.change_users(client, remove)?);
        }
        ("getuser", rest) => match users.get(rest.at(0)) {
            Some(user) => describe(user, reply),
            None => reply.null(),
        },
        ("list", _) => reply.bulk_array(&Vec::from_iter(users.iter().map(|user| user.describe()))),
        ("users", _) => reply.bulk_array(&Vec::from_iter(users.iter().map(|user| &user.name))),
        ("whoami", _) => reply.bulk(client.user()),
        ("dryrun", rest) => dry_run(&users, rest.at(0), rest.tail(1), reply)?,
        ("load", _) => {
            file_of(server)?;
            let loaded =
                off_thread(move || Users::load(&config).map_err(|error| error.to_string())).await?;
            server.change_users(client, |users| Ok(std::mem::replace(users, loaded)))?;
            reply.ok();
        }
        ("save", _) => save(server).await.map(|()| reply.ok())?,
        (_, rest) if rest.len() > 1 => return Err(Error::extra_arguments(args)),
        ("cat", rest) => categories(rest.get(0), reply)?,
        ("genpass", rest) => reply.bulk(random_password(rest.get(0).map_or(Ok(256), int)?)?),
        (_, rest) => log(server, rest.get(0), reply)?,
    }
    Ok(())
}

fn describe_selector(selector: &Selector, reply: &mut Reply) {
    for (name, part) in ["commands", "keys", "channels"]
        .into_iter()
        .zip(selector.describe_parts())
    {
        reply.bulk(name);
        reply.bulk(part);
    }
}

fn describe(user: &User, reply: &mut Reply) {
    reply.map(6);
    reply.bulk("flags");
    reply.set(user.flags().len());
    user.flags().iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulk_array(user.password_hashes());
    describe_selector(&user.selectors()[0], reply);
    reply.bulk("selectors");
    reply.array(user.selectors().len() - 1);
    for selector in &user.selectors()[1..] {
        reply.map(3);
        describe_selector(selector, reply);
    }
}

fn dry_run(users: &Users, name: &[u8], request: Args<'_>, reply: &mut Reply) -> Outcome {
    let user = users
        .get(name)
        .ok_or_else(|| Error::quoting("User '", name, "' not found"))?;
    let spec = command::resolve(request)
        .map_err(|_| Error::quoting("Command '", request.at(0), "' not found"))?;
    if !spec.accepts(request.len()) {
        return Err(Error::Arity(spec.name));
    }
    match user.check(spec, request) {
        Ok(()) | Err(Denial::Pattern(_)) => reply.ok(),
        Err(denial) => {
            reply.bulk(&explain(denial, name, spec, Some(request)).message()["NOPERM ".len()..])
        }
    }
    Ok(())
}

fn categories(name: Option<&[u8]>, reply: &mut Reply) -> Outcome {
    let Some(name) = name else {
        reply.bulk_array(&CATEGORIES.map(|(name, _)| name));
        return Ok(());
    };
    let found = CATEGORIES
        .iter()
        .find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes()));
    let (_, has) = found.ok_or_else(|| Error::quoting("Unknown category '", name, "'"))?;
    reply.bulk_array(&Vec::from_iter(
        COMMANDS
            .iter()
            .filter(|spec| has(spec))
            .map(|spec| spec.name),
    ));
    Ok(())
}

fn random_password(bits: i64) -> Result<Vec<u8>, Error> {
    if !(1..=4096).contains(&bits) {
        return Err(Error::Invalid(
            "ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    }
    let mut random = vec![0; (bits as usize).div_ceil(4)];
    SystemRandom::new()
        .fill(&mut random)
        .map_err(|_| Error::Invalid("the system gives no random bytes"))?;
    Ok(random
        .iter()
        .map(|byte| b"0123456789abcdef"[usize::from(byte & 15)])
        .collect())
}

fn log(server: &Server, arg: Option<&[u8]>, reply: &mut Reply) -> Outcome {
    if arg.is_some_and(|arg| arg.eq_ignore_ascii_case(b"reset")) {
        server.refusals.clear();
        reply.ok();
        return Ok(());
    }
    let entries = server
        .refusals
        .latest(arg.map_or(Ok(10), int)?.max(0) as usize);
    reply.array(entries.len());
    for entry in entries {
        reply.map(10);
        reply.bulk("count");
        reply.int(entry.count.cast_signed());
        for text in [
            "reason",
            entry.reason.name(),
            "context",
            entry.context,
            "object",
        ] {
            reply.bulk(text);
        }
        [&*entry.object, b"username", &entry.user, b"age-seconds"]
            .iter()
            .for_each(|text| reply.bulk(text));
        reply.double(now_ms().saturating_sub(entry.updated_at) as f64 / 1000.0);
        ["client-info", &entry.client]
            .iter()
            .for_each(|text| reply.bulk(text));
        for (name, number) in [
            ("entry-id", entry.id),
            ("timestamp-created", entry.created_at),
            ("timestamp-last-updated", entry.updated_at),
        ] {
            reply.bulk(name);
            reply.int(number.cast_signed());
        }
    }
    Ok(())
}

fn file_of(server: &Server) -> Result<PathBuf, Error> {
    server.engine.config.load().aclfile.clone().ok_or(Error::Invalid(
        "This instance is not configured to use an ACL file. You may want to specify users via the ACL \
         SETUSER command and then issue a CONFIG REWRITE (assuming you have a configuration file set) in \
         order to store users in the configuration.",
    ))
}

async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, Error> {
    let done = tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|stopped| Err(stopped.to_string()));
    done.map_err(|reason| Error::line(format!("ERR {reason}")))
}

async fn save(server: &std::sync::Arc<Server>) -> Outcome {
    let (path, server) = (file_of(server)?, server.clone());
    let write = move || {
        let (_turn, path) = (super::settings::FILE_TURN.lock(), path.canonicalize()?);
        let permissions = path.metadata()?.permissions();
        write_atomically(&path, |file| {
            file.set_permissions(permissions)?;
            let lines = Vec::from_iter(
                server
                    .users
                    .load()
                    .iter()
                    .map(|user| [user.describe(), b"\n".into()].concat()),
            );
            file.write_all(&lines.concat())
        })
    };
    off_thread(move || {
        write()
            .map(drop)
            .map_err(|error| format!("There was an error trying to save the ACLs: {error}"))
    })
    .await
}
