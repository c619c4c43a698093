//! A replica's link to its primary: its state, and trying again when it fails.

mod apply;
mod handshake;
mod wire;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::intake::IntakeError;
use super::{Replication, TICK};
use crate::config::Address;

/// The wait before the first new try, which doubles up to a second.
const FIRST_RETRY: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LinkState {
    Waiting,
    Connecting,
    Syncing,
    Connected,
    /// The primary has sent what zshard cannot take. Only REPLICAOF starts the link again.
    Stopped,
}

#[derive(Clone)]
pub struct LinkStatus {
    pub primary: Address,
    pub state: LinkState,
    pub heard_at: Instant,
    /// `None` if it has never been up.
    pub down_since: Option<Instant>,
    /// Why it last failed, until it is up again. It is one line.
    pub error: Option<String>,
    /// In a word, what has stopped it.
    pub cause: Option<String>,
    /// From a stop until a link is up again, to whichever primary.
    pub has_missed_writes: bool,
    /// How much of a dump has arrived.
    pub dump_bytes: u64,
}

impl LinkStatus {
    pub(super) fn new(primary: Address, has_missed_writes: bool) -> Self {
        Self {
            primary,
            state: LinkState::Waiting,
            heard_at: Instant::now(),
            down_since: None,
            error: None,
            cause: None,
            has_missed_writes,
            dump_bytes: 0,
        }
    }
}

enum Fault {
    /// Another try may work.
    Passing(String),
    Lasting {
        cause: String,
        message: String,
    },
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Passing(error.to_string())
    }
}

impl From<IntakeError> for Fault {
    fn from(error: IntakeError) -> Self {
        let cause = match &error {
            IntakeError::Malformed(_) => "malformed stream".into(),
            IntakeError::Unsupported { name, .. } => format!("command {name}"),
        };
        let message = error.to_string();
        Self::Lasting { cause, message }
    }
}

impl Replication {
    fn update_link(&self, update: impl FnOnce(&mut LinkStatus)) {
        self.link.lock().as_mut().map(update);
    }

    /// Runs until it is aborted, or meets a lasting fault.
    pub(super) async fn follow(self: Arc<Self>, primary: Address) {
        let mut delay = FIRST_RETRY;
        loop {
            self.update_link(|link| link.state = LinkState::Connecting);
            let started = Instant::now();
            let fault = match self.join(&primary).await {
                Ok(mut wire) => {
                    self.update_link(|link| {
                        (link.state, link.error) = (LinkState::Connected, None);
                        link.has_missed_writes = false;
                    });
                    let Err(fault) = self.apply_commands(&mut wire).await;
                    self.update_link(|link| link.down_since = Some(Instant::now()));
                    fault
                }
                Err(fault) => fault,
            };
            self.stats.link_failures.add(1);
            if !self.note_fault(&primary, fault) {
                return;
            }
            if started.elapsed() > TICK {
                delay = FIRST_RETRY;
            }
            tokio::time::sleep(delay).await;
            delay = (delay * 2).min(TICK);
        }
    }

    /// Returns whether to try again.
    fn note_fault(&self, primary: &Address, fault: Fault) -> bool {
        let (message, cause) = match fault {
            Fault::Passing(message) => (message, None),
            Fault::Lasting { cause, message } => (message, Some(cause)),
        };
        let (message, is_lasting) = (message.replace(char::is_control, " "), cause.is_some());
        if is_lasting {
            // To resume would be to meet the same fault.
            self.backlog.lock().forget();
            tracing::error!(
                "Stopped following {primary}: {message}. The data stays as it was before that. \
                 REPLICAOF, or in a cluster CLUSTER REPLICATE, starts a new sync"
            );
        } else if self
            .link()
            .is_some_and(|link| link.error.as_ref() != Some(&message))
        {
            tracing::warn!("The link to {primary} is down: {message}. Trying again");
        }
        self.update_link(|link| {
            link.state = if is_lasting {
                LinkState::Stopped
            } else {
                LinkState::Waiting
            };
            link.has_missed_writes |= is_lasting;
            (link.error, link.cause) = (Some(message), cause);
        });
        !is_lasting
    }
}
