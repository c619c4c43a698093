//! The rules that requests are admitted by, and one connection as the engine knows it.

use std::sync::Arc;

use super::Server;
use super::clients::Client;
use crate::access::{Denial, Entry, Reason, User, Users};
use crate::command::{Error, Flags, Interest, Outcome, Spec};
use crate::engine::{Caller, Occasion, SlotUse, Whereabouts};
use crate::resp::Args;

pub struct Gate {
    pub server: Arc<Server>,
    pub client: Arc<Client>,
}

impl Caller for Gate {
    fn id(&self) -> u64 {
        self.client.id
    }

    fn has_hung_up(&self) -> bool {
        self.client.has_hung_up()
    }

    fn address_and_name(&self) -> (String, String) {
        (
            self.client.address.clone(),
            self.client.labels.lock().name.clone(),
        )
    }

    fn route(&self, demand: SlotUse<'_>) -> Outcome {
        self.server.cluster.as_ref().map_or(Ok(()), |cluster| {
            cluster.layout.load().route(demand, self.client.is_tls)
        })
    }

    fn whereabouts(&self, slot: u16) -> Whereabouts {
        match self
            .server
            .cluster
            .as_ref()
            .map(|cluster| cluster.layout.load())
        {
            Some(layout) if layout.is_moving(slot) => Whereabouts::Moving,
            Some(layout) if !layout.holds(slot) => Whereabouts::Elsewhere,
            Some(_) | None => Whereabouts::Here,
        }
    }

    fn admit_in_cluster(&self, spec: &Spec, args: Args<'_>) -> Outcome {
        let cluster = self
            .server
            .cluster
            .as_ref()
            .filter(|_| spec.flags.contains(Flags::STANDALONE));
        cluster.map_or(Ok(()), |cluster| cluster.layout.load().admit(spec, args))
    }

    fn authorize(&self, spec: &Spec, args: Args<'_>, occasion: Occasion) -> Outcome {
        let (users, name) = (self.server.users.load(), self.client.user());
        let denial = match users.get(&name) {
            Some(user) if !user.is_restricted() => return Ok(()),
            Some(user) => user.check(spec, args).err(),
            None => Some(Denial::Command),
        };
        let Some(denial) = denial else {
            return Ok(());
        };
        let refuse = |context| {
            self.server
                .refuse(&self.client, denial, spec, args, context)
        };
        Err(match occasion {
            Occasion::Inquiry => Error::Syntax,
            Occasion::Alone => refuse("toplevel"),
            Occasion::Script => match refuse("lua").message().strip_prefix(b"NOPERM ") {
                Some(reason) => Error::Line([b"ERR ACL failure in script: ", reason].concat()),
                None => explain(denial, &name, spec, None),
            },
            Occasion::Transaction => {
                let reason = match (refuse("multi"), denial) {
                    (error, Denial::Pattern(_)) => return Err(error),
                    (_, Denial::Command) => "execute the command or subcommand",
                    (_, Denial::Key(_)) => "touch the specified keys",
                    (_, Denial::Channel(_)) => "access one of the channels used as arguments",
                };
                Error::line(format!(
                    "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
                     EXEC call. This command is no longer allowed for the following reason: no permission \
                     to {reason}"
                ))
            }
        })
    }
}

/// With `args`, it names the key or the channel.
pub fn explain(denial: Denial, user: &[u8], spec: &Spec, args: Option<Args<'_>>) -> Error {
    let about = |verb: &str, name, noun: &str| {
        Error::naming(
            [
                "NOPERM User ",
                &format!(" has no permissions to {verb} the '"),
                &format!("' {noun}"),
            ],
            [user, name],
        )
    };
    match (denial, args) {
        (Denial::Command, _) => about("run", spec.name.as_bytes(), "command"),
        (Denial::Key(at), Some(args)) => about("access", args.at(at), "key"),
        (Denial::Channel(at), Some(args)) => about("access", args.at(at), "channel"),
        (Denial::Key(_), None) => Error::line("NOPERM No permissions to access a key"),
        (Denial::Channel(_), None) => Error::line("NOPERM No permissions to access a channel"),
        (Denial::Pattern(option), _) => Error::line(format!(
            "ERR {option} option of SORT denied due to insufficient ACL permissions."
        )),
    }
}

impl Server {
    pub(super) fn record_refusal(
        &self,
        client: &Client,
        reason: Reason,
        context: &'static str,
        object_and_user: [&[u8]; 2],
    ) {
        let description = client.describe(&self.engine.waiters).trim_end().into();
        self.refusals.add(
            Entry::new(reason, context, object_and_user, description),
            self.engine.config.load().acllog_max_len,
        );
    }

    /// Records a refusal, and returns its reply.
    #[cold]
    pub(super) fn refuse(
        &self,
        client: &Client,
        denial: Denial,
        spec: &Spec,
        args: Args<'_>,
        context: &'static str,
    ) -> Error {
        let (reason, object) = match denial {
            Denial::Command | Denial::Pattern(_) => (Reason::Command, spec.name.as_bytes()),
            Denial::Key(at) => (Reason::Key, args.at(at)),
            Denial::Channel(at) => (Reason::Channel, args.at(at)),
        };
        self.record_refusal(client, reason, context, [object, &client.user()]);
        explain(denial, &client.user(), spec, None)
    }

    /// Puts changed users in force, unless `change` fails. A client whose user has gone, or may no
    /// longer hear one of its channels, is closed; `own` only once it has its reply.
    pub(super) fn change_users<T>(
        &self,
        own: &Client,
        change: impl FnOnce(&mut Users) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let _changing = self.users_change.lock();
        let mut users = Users::clone(&self.users.load());
        let result = change(&mut users)?;
        let users = Arc::new(users);
        self.users.store(users.clone());
        self.engine.announce_rules();
        for client in self
            .clients
            .all()
            .into_iter()
            .filter(|client| client.id != own.id)
        {
            if !users
                .get(&client.user())
                .is_some_and(|user| may_stay(user, &client))
            {
                client.kill();
            }
        }
        Ok(result)
    }
}

/// Whether the user may hear all that the client has subscribed to.
pub fn may_stay(user: &User, client: &Client) -> bool {
    let allows = |interest: Interest| {
        client
            .subscriptions
            .lock()
            .of(interest)
            .iter()
            .all(|name| user.allows_channel(interest, name))
    };
    !user.is_restricted() || !client.is_subscriber() || Interest::ALL.into_iter().all(allows)
}
