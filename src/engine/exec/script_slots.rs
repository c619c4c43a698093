//! The keys that a script may use in a cluster.

use crate::command::{Error, Interest};
use crate::engine::registry::{Caller, Whereabouts};
use crate::engine::txn::Command;
use crate::keyspace::slot_of;
use crate::resp::Args;

const NOT_LOCAL: Error =
    Error::Invalid("Script attempted to access a non local key in a cluster node");

pub struct ScriptSlots<'a> {
    pub caller: &'a dyn Caller,
    pub declared: Args<'a>,
    /// The slot of the first key that it has used.
    pub first: Option<u16>,
    pub may_cross: bool,
    /// Whether even one command's keys may lie in several slots.
    pub is_unbound: bool,
}

impl ScriptSlots<'_> {
    /// After a redirect, the whole script is to be undone. `may_have_left` if slots have moved since it was admitted.
    pub fn admit(
        &mut self,
        Command { spec, db, args }: Command<'_>,
        may_have_left: bool,
    ) -> Result<(), Error> {
        self.caller.admit_in_cluster(spec, args)?;
        if let Some((Interest::ShardChannel, channels)) = spec.channels(args)
            && self.caller.whereabouts(slot_of(channels.at(0))) == Whereabouts::Elsewhere
        {
            return Err(NOT_LOCAL);
        }
        let (mut result, mut own) = (Ok(()), None);
        spec.each_key(args, db, |used| {
            if result.is_ok() {
                result = self.admit_key(args.at(used.index), &mut own, may_have_left);
            }
        });
        result
    }

    fn admit_key(
        &mut self,
        name: &[u8],
        own: &mut Option<u16>,
        may_have_left: bool,
    ) -> Result<(), Error> {
        let slot = slot_of(name);
        let first = *self
            .first
            .get_or_insert_with(|| self.declared.get(0).map_or(slot, slot_of));
        let crosses = *own.get_or_insert(slot) != slot || (first != slot && !self.may_cross);
        match self.caller.whereabouts(slot) {
            Whereabouts::Elsewhere if may_have_left => Err(Error::Redirect("TRYAGAIN A slot has moved while the script ran".into())),
Whereabouts::Elsewhere => Err(NOT_LOCAL),
            _ if crosses && !self.is_unbound => Err(Error::Invalid("Script attempted to access keys that do not hash to the same slot")),
            // Only the declared keys are known not to have left.
            Whereabouts::Moving if !self.declared.iter().any(|declared| declared == name) => {
                Err(Error::Redirect("TRYAGAIN The script uses a key that it has not declared, in a slot that is moving".into()))
            }
            Whereabouts::Here | Whereabouts::Moving => Ok(()),
        }
    }
}
