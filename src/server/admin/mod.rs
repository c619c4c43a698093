//! Commands about the connection and the server. They run on the connection's own thread, after
//! all that came before them in its pipeline.

mod acl;
mod client;
mod command;
mod info;
mod latency;
mod login;
mod persistence;
mod replication;
mod script;
mod settings;
mod slowlog;

use std::time::Instant;

use super::pause::Pauser;
use super::session::Session;
use crate::cluster::Asker;
use crate::command::{Error, Flags, Handler, Outcome, SessionCommand, Spec, parse_db};
use crate::engine::{Caller, Command, Occasion};
use crate::resp::{Args, Reply};

pub async fn run(
    session: &mut Session,
    Command { spec, args, .. }: Command<'_>,
    reply: &mut Reply,
) {
    let Handler::Session(own) = spec.handler else {
        unreachable!("only the session's commands come here");
    };
    let (started, start) = (Instant::now(), reply.len());
    let result = if is_oversized(own, args) {
        Err(Error::Oversized(spec.name))
    } else if let Err(error) = session.gate.authorize(
        spec,
        args,
        if session.is_in_exec {
            Occasion::Transaction
        } else {
            Occasion::Alone
        },
    ) {
        Err(error)
    } else {
        dispatch(session, spec, own, args, reply).await
    };
    let (duration, engine, stats) = (
        started.elapsed(),
        &session.server.engine,
        &session.lane().commands[spec.id],
    );
    if let Err(error) = result {
        reply.truncate(start);
        engine.fail(&error, reply);
        stats.failed.add(1);
    }
    reply.protocol = session.protocol;
    stats.duration.record(duration);
    if duration >= engine.slow_after()
        && !matches!(
            own,
            SessionCommand::Wait | SessionCommand::Auth | SessionCommand::Hello
        )
    {
        engine.log_slow_command(spec, args, duration, Some(&*session.gate));
    }
}

/// These commands go through a whole table for each argument, on a thread that serves others.
fn is_oversized(own: SessionCommand, args: Args<'_>) -> bool {
    let max_args = if own == SessionCommand::Acl {
        8192
    } else {
        1024
    };
    const MAX_BYTES: usize = 256 << 10;
    matches!(
        own,
        SessionCommand::Info
            | SessionCommand::Acl
            | SessionCommand::ClientTracking
            | SessionCommand::ConfigGet
            | SessionCommand::ClientKill
            | SessionCommand::CommandInfo
            | SessionCommand::CommandDocs
            | SessionCommand::CommandList
            | SessionCommand::LatencyHistogram
    ) && (args.len() > max_args || args.iter().map(<[u8]>::len).sum::<usize>() > MAX_BYTES)
}

async fn dispatch(
    session: &mut Session,
    spec: &'static Spec,
    own: SessionCommand,
    args: Args<'_>,
    reply: &mut Reply,
) -> Outcome {
    let server = session.server.clone();
    let stats = &server.engine.stats;
    match own {
        SessionCommand::Auth => login::auth(session, args, reply)?,
        SessionCommand::Hello => login::hello(session, args, reply)?,
        SessionCommand::Quit => {
            session.is_closing = true;
            reply.ok();
        }
        SessionCommand::Reset => {
            session.reset();
            reply.simple("RESET");
        }
        // These two come here from within a transaction, whose EXEC has ended any watch.
        SessionCommand::Select => {
            session.db = parse_db(args.at(1))?;
            reply.ok();
        }
        SessionCommand::Unwatch => reply.ok(),
        SessionCommand::Multi
        | SessionCommand::Exec
        | SessionCommand::Discard
        | SessionCommand::Watch => {
            unreachable!("these are never queued")
        }
        SessionCommand::ClientId => reply.count(session.client.id as usize),
        SessionCommand::ClientSetName => {
            client::set_name(session, args.at(2)).map(|()| reply.ok())?
        }
        SessionCommand::ClientGetName => reply
            .bulk_or_null(Some(&session.client.labels.lock().name).filter(|name| !name.is_empty())),
        SessionCommand::ClientSetInfo => client::set_info(session, args).map(|()| reply.ok())?,
        SessionCommand::ClientInfo => reply.text(&session.client.describe(&server.engine.waiters)),
        SessionCommand::ClientList => client::list(&server, args, reply)?,
        SessionCommand::ClientKill => client::kill(session, args, reply)?,
        SessionCommand::ClientUnblock => client::unblock(&server, args, reply)?,
        SessionCommand::ClientNoEvict => {
            session.client.labels.lock().is_no_evict = client::parse_switch(args.at(2))?;
            reply.ok();
        }
        SessionCommand::ClientNoTouch => {
            session.standing.is_no_touch = client::parse_switch(args.at(2))?;
            session.client.labels.lock().is_no_touch = session.standing.is_no_touch;
            reply.ok();
        }
        SessionCommand::ClientReply => client::set_replies(session, args.at(2), reply)?,
        SessionCommand::ClientPause => client::pause(&server, args).await.map(|()| reply.ok())?,
        SessionCommand::ClientUnpause => {
            server.lift_pause(Pauser::Operator, None);
            reply.ok();
        }
        SessionCommand::ClientTracking => session.set_tracking(args).map(|()| reply.ok())?,
        SessionCommand::ClientTrackingInfo => session.describe_tracking(reply),
        SessionCommand::ClientCaching => session.set_caching(args.at(2)).map(|()| reply.ok())?,
        SessionCommand::ClientGetRedirect => reply.int(session.redirect()),
        SessionCommand::Subscribe(interest) => {
            session.subscribe(interest, args.tail(1), reply).await
        }
        SessionCommand::Unsubscribe(interest) => {
            session.unsubscribe(interest, args.tail(1), reply).await
        }
        SessionCommand::Monitor => {
            session.set_monitor(true);
            reply.ok();
        }
        SessionCommand::Acl => acl::run(session, spec, args, reply).await?,
        SessionCommand::Command | SessionCommand::CommandInfo => command::info(args.tail(2), reply),
        SessionCommand::CommandCount => reply.count(command::top_level().count()),
        SessionCommand::CommandDocs => command::docs(args.tail(2), reply),
        SessionCommand::CommandList => command::list(args, reply)?,
        SessionCommand::CommandGetKeys => command::get_keys(args.tail(2), reply)?,
        SessionCommand::Help => command::help(args.at(0), reply),
        SessionCommand::ConfigGet => settings::get(&server, args.tail(2), reply),
        SessionCommand::ConfigSet => {
            settings::set(session, args.tail(2))?;
            server.replication.apply_settings().await;
            if let Some(cluster) = server.cluster.as_ref().filter(|_| !server.is_loading()) {
                cluster.take_up_settings().await;
            }
            settings::meet_memory_limit(&server).await;
            reply.ok();
        }
        SessionCommand::ConfigRewrite => settings::rewrite(&server).await.map(|()| reply.ok())?,
        SessionCommand::ConfigResetStat => {
            stats.reset();
            server.refusals.reset_counts();
            server.replication.stats.reset();
            reply.ok();
        }
        SessionCommand::Info => info::info(&server, args.tail(1), reply).await,
        SessionCommand::ScriptLoad => script::load(&server, args.at(2), reply).await?,
        SessionCommand::ScriptExists => script::exists(&server, args.tail(2), reply),
        SessionCommand::ScriptFlush => script::flush(&server, args).await.map(|()| reply.ok())?,
        SessionCommand::ScriptKill => script::kill(&server).await.map(|()| reply.ok())?,
        SessionCommand::SlowlogGet => slowlog::get(&stats.slowlog, args, reply)?,
        SessionCommand::SlowlogLen => reply.count(stats.slowlog.count()),
        SessionCommand::SlowlogReset => {
            stats.slowlog.clear();
            reply.ok();
        }
        SessionCommand::LatencyLatest => latency::latest(stats, reply),
        SessionCommand::LatencyHistory => latency::history(stats, args.at(2), reply),
        SessionCommand::LatencyReset => latency::reset(stats, args.tail(2), reply),
        SessionCommand::LatencyHistogram => latency::histogram(stats, args.tail(2), reply),
        SessionCommand::Save => persistence::save(&server, reply).await?,
        SessionCommand::BgSave => persistence::save_in_background(&server, args, reply).await?,
        SessionCommand::LastSave => reply.count(server.last_save_seconds() as usize),
        SessionCommand::BgRewriteAof => persistence::compact(&server, reply)?,
        SessionCommand::ReplicaOf => replication::replica_of(&server, args, reply).await?,
        SessionCommand::Sync => replication::sync(session, args)?,
        SessionCommand::ReplConf => replication::introduce(session, args, reply)?,
        SessionCommand::Role => replication::role(&server, reply).await,
        SessionCommand::Wait => replication::wait(session, args, reply).await?,
        SessionCommand::Asking => session.set_mode(Flags::ASKING, true).map(|()| reply.ok())?,
        SessionCommand::ReadOnly(is_on) => session
            .set_mode(Flags::READONLY, is_on)
            .map(|()| reply.ok())?,
        SessionCommand::Cluster => {
            let asker = Asker {
                is_tls: session.client.is_tls,
                local_host: session.client.local_host(),
            };
            server
                .cluster
                .as_ref()
                .ok_or(Error::NoCluster)?
                .run(spec, args, asker, reply)
                .await?
        }
        SessionCommand::Shutdown => return Err(persistence::shut_down(&server, args).await),
    }
    Ok(())
}
