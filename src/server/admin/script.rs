//! SCRIPT's subcommands.

use std::sync::Arc;
use std::time::Duration;

use crate::command::{Error, Options, Outcome};
use crate::resp::{Args, Reply};
use crate::scripting::{self, Limits, Script};
use crate::server::Server;
use crate::server::session::scripts::require_enabled;

/// Some sources take quadratic time to compile, and nobody can kill a SCRIPT LOAD.
const COMPILE_TIME: Duration = Duration::from_secs(5);

pub async fn load(server: &Arc<Server>, body: &[u8], reply: &mut Reply) -> Outcome {
    let (engine, body) = (server.engine.clone(), body.to_vec());
    let config = engine.config.load_full();
    require_enabled(&config)?;
    let load = move || {
        let script = Script::new(&body)?;
        let limits = Limits {
            time: Some(COMPILE_TIME),
            memory_bytes: config.script_memory_limit,
            ..Limits::default()
        };
        scripting::check(&script, &limits).inspect_err(|_| engine.scripts.forget(&script))?;
        engine.scripts.load(&script, config.script_cache_size)?;
        Ok::<_, Error>(script.digest)
    };
    let loaded = tokio::task::spawn_blocking(load).await;
    reply.bulk(loaded.map_err(|_| Error::Invalid("the server is stopping"))??);
    Ok(())
}

pub fn exists(server: &Server, digests: Args<'_>, reply: &mut Reply) {
    reply.array(digests.len());
    (digests.iter()).for_each(|digest| reply.flag(server.engine.scripts.find(digest).is_some()));
}

pub async fn flush(server: &Server, args: Args<'_>) -> Outcome {
    let mut options = Options::new(args.tail(2));
    let _ = options.take("sync") || options.take("async");
    (options.finish())
        .map_err(|_| Error::Invalid("SCRIPT FLUSH only support SYNC|ASYNC option"))?;
    server.engine.scripts.flush();
    let scheduler = server.scheduler.clone();
    scheduler.run_on_each(scripting::drop_interpreter).await;
    Ok(())
}

pub async fn kill(server: &Server) -> Outcome {
    if server.engine.kill_scripts().await {
        Ok(())
    } else {
        Err(Error::line("NOTBUSY No scripts in execution right now."))
    }
}
