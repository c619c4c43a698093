//! Finding the script that an EVAL or EVALSHA is to run, and whether it may start.

use crate::command::{Error, Flags, Handler, Outcome, SessionCommand};
use crate::config::Config;
use crate::engine::{Command, ScriptCall};
use crate::scripting::ScriptFlags;
use crate::server::Server;

pub fn require_enabled(config: &Config) -> Outcome {
    if config.enable_scripts {
        Ok(())
    } else {
        Err(Error::Invalid("Scripts are turned off by enable-scripts"))
    }
}

/// For [`crate::engine::Batch::find_scripts`].
pub(super) fn look_up(
    server: &Server,
    Command { spec, args, .. }: Command<'_>,
    config: &Config,
) -> Option<ScriptCall> {
    let cache = &server.engine.scripts;
    let add = |body| {
        require_enabled(config)?;
        cache.find_or_add(body, config.script_cache_size)
    };
    let find = |digest| {
        require_enabled(config)?;
        let script = cache.find(digest);
        script.ok_or_else(|| Error::line("NOSCRIPT No matching script. Please use EVAL."))
    };
    let script = match spec.handler {
        Handler::Script if spec.name.starts_with("evalsha") => find(args.at(1)),
        Handler::Script => add(args.at(1)),
        // Within a transaction it runs last, but the commands after it need its script.
        Handler::Session(SessionCommand::ScriptLoad) => return add(args.at(2)).ok().and(None),
        _ => return None,
    };
    let own = (script.as_ref()).map_or(ScriptFlags::empty(), |script| script.flags);
    let is_read_only = !spec.flags.contains(Flags::MAY_WRITE);
    let may_write = server.admit_write(config);
    // One that declares its flags is refused before it starts, and then not at all.
    let admitted = if !own.contains(ScriptFlags::DECLARED) || own.contains(ScriptFlags::NO_WRITES) {
        Ok(())
    } else if is_read_only {
        Err(Error::Invalid(
            "Can not execute a script with write flag using *_ro command.",
        ))
    } else {
        may_write.clone()
    };
    Some(ScriptCall {
        script: admitted.and(script),
        flags: if is_read_only {
            own | ScriptFlags::NO_WRITES
        } else {
            own
        },
        may_write,
    })
}
