//! CLIENT TRACKING and its companions, and the way of an invalidation to its client.

use std::sync::{Arc, Weak};

use super::Session;
use crate::command::{Error, Options, Outcome, Word, int};
use crate::engine::{Cache, Frames, Subscriber, Tracker};
use crate::resp::{Args, Protocol, Reply};
use crate::server::Server;
use crate::server::clients::Client;

/// A new prefix is held against each of a client's others.
const MAX_PREFIXES: usize = 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Mode {
    #[default]
    Reads,
    OptIn,
    OptOut,
    Broadcast,
}

#[derive(Default)]
pub struct Tracking {
    mode: Mode,
    redirect: u64,
    skips_own_writes: bool,
    prefixes: Vec<Box<[u8]>>,
    /// CLIENT CACHING has made the next command, or transaction, an exception.
    pub has_exception: bool,
}

impl Tracking {
    pub fn tracks_next(&self) -> bool {
        match self.mode {
            Mode::Reads => true,
            Mode::OptIn => self.has_exception,
            Mode::OptOut => !self.has_exception,
            Mode::Broadcast => false,
        }
    }

    fn add_prefixes(&mut self, new: &[&[u8]]) -> Outcome {
        if self.prefixes.len() + new.len() > MAX_PREFIXES {
            return Err(Error::Invalid("a client may track at most 1024 prefixes"));
        }
        for (at, &prefix) in new.iter().enumerate() {
            let old = self.prefixes.iter().map(|old| (&**old, "an existing"));
            let mut others = old.chain(
                new[at + 1..]
                    .iter()
                    .map(|&other| (other, "another provided")),
            );
            if let Some((other, which)) =
                others.find(|(other, _)| other.starts_with(prefix) || prefix.starts_with(other))
            {
                let middle = format!("' overlaps with {which} prefix '");
                return Err(Error::naming(
                    [
                        "ERR Prefix '",
                        &middle,
                        "'. Prefixes for a single client must not overlap.",
                    ],
                    [prefix, other],
                ));
            }
        }
        self.prefixes
            .extend(new.iter().map(|&prefix| prefix.into()));
        if self.mode == Mode::Broadcast
            && new.is_empty()
            && !self.prefixes.contains(&Box::default())
        {
            self.prefixes.push(Box::default());
        }
        Ok(())
    }
}

struct Delivery {
    server: Arc<Server>,
    client: Arc<Client>,
    redirect: Option<(u64, Weak<Client>)>,
}

impl Cache for Delivery {
    fn invalidate(&self, names: Option<&[&[u8]]>) {
        let redirected = self
            .redirect
            .as_ref()
            .and_then(|(_, to)| to.upgrade())
            .filter(|to| !to.is_killed());
        let to = redirected.as_ref().unwrap_or(&self.client);
        let is_resp3 = to.labels.lock().is_resp3;
        let mut frame = Reply::new(if is_resp3 {
            Protocol::Resp3
        } else {
            Protocol::Resp2
        });
        match (&self.redirect, &redirected) {
            (Some((id, _)), None) => {
                self.client.labels.lock().has_lost_redirect = true;
                frame.array(2);
                frame.bulk("tracking-redir-broken");
                frame.int(id.cast_signed());
            }
            _ => {
                let start = if is_resp3 {
                    &["invalidate"][..]
                } else {
                    &["message", "__redis__:invalidate"]
                };
                frame.array(start.len() + 1);
                start.iter().for_each(|word| frame.bulk(word));
                match names {
                    Some(names) => frame.bulk_array(names),
                    None => frame.null(),
                }
            }
        }
        // In RESP2, only a subscriber can tell a message from a reply.
        if is_resp3 || (redirected.is_some() && to.is_subscriber()) {
            let limit = self
                .server
                .engine
                .config
                .load()
                .client_output_buffer_limit
                .pubsub;
            to.receive(&Frames::of_one(std::mem::take(frame.buffer())), limit);
        }
    }
}

impl Session {
    fn show_tracking(&self, tracker: Option<Tracker>) {
        let (engine, tracking) = (&self.server.engine, self.tracking.as_ref());
        if let Some(table) = engine.tracking.set(self.client.id, tracker) {
            engine.reclaimer.discard(table);
        }
        let mut labels = self.client.labels.lock();
        (labels.redirect, labels.has_lost_redirect) = (tracking.map(|own| own.redirect), false);
        labels.is_broadcast = tracking.is_some_and(|own| own.mode == Mode::Broadcast);
    }

    pub fn end_tracking(&mut self) {
        if self.tracking.take().is_some() {
            self.show_tracking(None);
        }
    }

    pub fn set_tracking(&mut self, args: Args<'_>) -> Outcome {
        let (mut new, mut options, mut prefixes) =
            (Tracking::default(), Options::new(args.tail(3)), Vec::new());
        let (mut broadcasts, mut opts_in, mut opts_out, mut redirect) = (false, false, false, None);
        while let Some(word) = options.word() {
            match word.get() {
                b"redirect" if redirect.is_some() => {
                    return Err(Error::Invalid(
                        "A client can only redirect to a single other client",
                    ));
                }
                b"redirect" => {
                    new.redirect = int(options.value()?)?.cast_unsigned();
                    let to = self.server.clients.get(new.redirect);
                    let to = to.ok_or(Error::Invalid(
                        "The client ID you want redirect to does not exist",
                    ))?;
                    redirect = Some((new.redirect, Arc::downgrade(&to)));
                }
                b"prefix" => prefixes.push(options.value()?),
                b"bcast" => broadcasts = true,
                b"optin" => opts_in = true,
                b"optout" => opts_out = true,
                b"noloop" => new.skips_own_writes = true,
                _ => return Err(Error::Syntax),
            }
        }
        match Word::new(args.at(2)).get() {
            b"on" => {}
            b"off" => {
                self.end_tracking();
                return Ok(());
            }
            _ => return Err(Error::Syntax),
        }
        let old = self.tracking.as_ref().map(|old| old.mode);
        let switch = |what: &[u8]| {
            Error::quoting(
                "You can't switch ",
                what,
                " before disabling tracking for this client, and then re-enabling it with a different mode.",
            )
        };
        new.mode = match (broadcasts, opts_in, opts_out) {
            (false, ..) if !prefixes.is_empty() => {
                return Err(Error::Invalid(
                    "PREFIX option requires BCAST mode to be enabled",
                ));
            }
            _ if old.is_some_and(|old| (old == Mode::Broadcast) != broadcasts) => {
                return Err(switch(b"BCAST mode on/off"));
            }
            (true, false, false) => Mode::Broadcast,
            (true, ..) => {
                return Err(Error::Invalid(
                    "OPTIN and OPTOUT are not compatible with BCAST",
                ));
            }
            (_, true, true) => {
                return Err(Error::Invalid(
                    "You can't specify both OPTIN mode and OPTOUT mode",
                ));
            }
            (_, true, _) if old != Some(Mode::OptOut) => Mode::OptIn,
            (_, _, true) if old != Some(Mode::OptIn) => Mode::OptOut,
            (_, false, false) => Mode::Reads,
            _ => return Err(switch(b"OPTIN/OPTOUT mode")),
        };
        if let Some(old) = &self.tracking {
            (new.prefixes, new.has_exception) = (old.prefixes.clone(), old.has_exception);
        }
        new.add_prefixes(&prefixes)?;
        let cache = Arc::new(Delivery {
            server: self.server.clone(),
            client: self.client.clone(),
            redirect,
        });
        if std::mem::take(&mut self.has_untracked_reads) && self.is_in_exec {
            cache.invalidate(None);
        }
        let tracker = Tracker {
            cache,
            hears_own_writes: !new.skips_own_writes,
            prefixes: new.prefixes.clone(),
        };
        self.tracking = Some(Box::new(new));
        self.show_tracking(Some(tracker));
        Ok(())
    }

    pub fn set_caching(&mut self, answer: &[u8]) -> Outcome {
        let tracking = self.tracking.as_mut().ok_or(Error::Invalid(
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        ))?;
        match (Word::new(answer).get(), tracking.mode) {
            (b"yes", Mode::OptIn) | (b"no", Mode::OptOut) => {
                tracking.has_exception |= !self.is_in_exec
            }
            (b"yes", _) => {
                return Err(Error::Invalid(
                    "CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
                ));
            }
            (b"no", _) => {
                return Err(Error::Invalid(
                    "CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
                ));
            }
            _ => return Err(Error::Syntax),
        }
        Ok(())
    }

    /// -1 with tracking off, and 0 with no redirection.
    pub fn redirect(&self) -> i64 {
        self.tracking
            .as_ref()
            .map_or(-1, |own| own.redirect.cast_signed())
    }

    pub fn describe_tracking(&self, reply: &mut Reply) {
        let mut flags = vec![if self.tracking.is_some() { "on" } else { "off" }];
        if let Some(own) = &self.tracking {
            let of_mode: &[&str] = match own.mode {
                Mode::Reads => &[],
                Mode::Broadcast => &["bcast"],
                Mode::OptIn => &["optin", "caching-yes"][..1 + usize::from(own.has_exception)],
                Mode::OptOut => &["optout", "caching-no"][..1 + usize::from(own.has_exception)],
            };
            flags.extend(of_mode);
            flags.extend(own.skips_own_writes.then_some("noloop"));
            flags.extend(
                self.client
                    .labels
                    .lock()
                    .has_lost_redirect
                    .then_some("broken_redirect"),
            );
        }
        reply.map(3);
        reply.bulk("flags");
        reply.set(flags.len());
        flags.iter().for_each(|flag| reply.bulk(flag));
        reply.bulk("redirect");
        reply.int(self.redirect());
        reply.bulk("prefixes");
        reply.bulk_array(self.tracking.as_ref().map_or(&[], |own| &own.prefixes));
    }
}
