//! SAVE, BGSAVE, BGREWRITEAOF and SHUTDOWN.

use std::sync::Arc;

use crate::command::{Error, Options, Outcome};
use crate::config::Shutdown;
use crate::engine::Saver;
use crate::resp::{Args, Reply};
use crate::server::Server;
use crate::storage::Busy;

const SAVE_IN_PROGRESS: Error = Error::Invalid("Background save already in progress");

impl Server {
    fn loaded_saver(&self) -> Result<&Saver, Error> {
        self.saver.get().map(|saver| &**saver).ok_or(Error::Loading)
    }
}

pub async fn save(server: &Server, reply: &mut Reply) -> Outcome {
    let written = server
        .loaded_saver()?
        .save()
        .await
        .map_err(|Busy| SAVE_IN_PROGRESS)?;
    let written = written
        .await
        .unwrap_or_else(|stopped| Err(std::io::Error::other(stopped)));
    written
        .map(|()| reply.ok())
        .map_err(|error| Error::line(format!("ERR cannot write the dump: {error}")))
}

pub async fn save_in_background(server: &Server, args: Args<'_>, reply: &mut Reply) -> Outcome {
    // A save that meets a compaction always waits for it, which is all that SCHEDULE asks.
    let mut options = Options::new(args.tail(1));
    options.take("schedule");
    options.finish()?;
    drop(
        server
            .loaded_saver()?
            .save()
            .await
            .map_err(|Busy| SAVE_IN_PROGRESS)?,
    );
    reply.simple("Background saving started");
    Ok(())
}

pub fn compact(server: &Server, reply: &mut Reply) -> Outcome {
    server.engine.log.get().ok_or(Error::Invalid(
        "there is no log to rewrite, as appendonly is off",
    ))?;
    let started = server.loaded_saver()?.start_compaction();
    started.map_err(|Busy| {
        Error::Invalid("Background append only file rewriting already in progress")
    })?;
    reply.simple("Background append only file rewriting started");
    Ok(())
}

/// Returns only if the server goes on.
pub async fn shut_down(server: &Arc<Server>, args: Args<'_>) -> Error {
    let (mut shutdown, mut options) = (Shutdown::default(), Options::new(args.tail(1)));
    while let Some(word) = options.word() {
        match word.get() {
            b"abort" if args.len() == 2 => return Error::Invalid("No shutdown in progress."),
            option if shutdown.add(option) => {}
            _ => return Error::Syntax,
        }
    }
    tracing::info!("A client has asked for a shutdown");
    server.shut_down(shutdown).await;
    Error::Invalid("Errors trying to SHUTDOWN. Check logs.")
}
