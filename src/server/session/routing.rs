//! In a cluster, whether a request is for this node.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Session;
use super::admission::is_exec;
use crate::cluster::Layout;
use crate::command::{Error, Flags, Interest, Outcome, Spec};
use crate::engine::SlotUse;
use crate::keyspace::slot_of;
use crate::resp::Args;

pub struct Routing {
    /// As of the session's standing.
    pub layout: Arc<Layout>,
    /// `ASKING` and `READONLY`, while they hold.
    pub modes: Flags,
}

type Slots = SmallVec<[u16; 8]>;

/// Returns whether they are the slots of keys, and not of channels.
fn add_slots(spec: &Spec, args: Args<'_>, slots: &mut Slots) -> bool {
    let mut add = |name| {
        let slot = slot_of(name);
        if slots.last() != Some(&slot) {
            slots.push(slot);
        }
    };
    match spec.channels(args) {
        Some((Interest::ShardChannel, channels)) => channels.iter().for_each(add),
        _ => spec.each_key(args, 0, |used| add(args.at(used.index))),
    }
    !spec.keys.is_empty()
}

impl Session {
    /// Returns the flags that the request's unit is to get.
    #[inline]
    pub(super) fn route(&self, spec: &Spec, args: Args<'_>) -> Result<Flags, Error> {
        let Some(routing) = &self.routing else {
            return Ok(Flags::empty());
        };
        if spec.flags.contains(Flags::STANDALONE) {
            routing.layout.admit(spec, args)?;
        }
        if spec.only_key().is_some() && routing.layout.is_plain(slot_of(args.at(1))) {
            return Ok(routing.modes);
        }
        self.route_slowly(routing, spec, args)
    }

    #[inline(never)]
    fn route_slowly(
        &self,
        Routing { layout, modes }: &Routing,
        spec: &Spec,
        args: Args<'_>,
    ) -> Result<Flags, Error> {
        let mut slots = Slots::new();
        let (mut has_keys, mut flags) = (add_slots(spec, args, &mut slots), spec.flags | *modes);
        if let Some(transaction) = self.transaction.as_ref().filter(|_| is_exec(spec)) {
            let commands = (0..transaction.commands.count()).map(|at| transaction.commands.get(at));
            commands
                .for_each(|command| has_keys |= add_slots(command.spec, command.args, &mut slots));
            flags |= transaction.flags;
        }
        if matches!(slots[..], [slot] if layout.is_plain(slot)) {
            return Ok(*modes);
        }
        // Which keys exist is looked at as it runs.
        layout.route(
            SlotUse {
                slots: &slots,
                flags,
                present: has_keys.into(),
                missing: 0,
            },
            self.client.is_tls,
        )?;
        let is_moving = slots.iter().any(|&slot| layout.is_moving(slot));
        Ok(if is_moving {
            *modes | Flags::IN_MOVING_SLOT
        } else {
            *modes
        })
    }

    /// ASKING holds for one command, or one transaction.
    #[inline]
    pub(super) fn end_asking(&mut self, spec: Option<&Spec>) {
        if let Some(routing) = &mut self.routing
            && routing.modes.contains(Flags::ASKING)
            && self.transaction.is_none()
            && spec.is_none_or(|spec| spec.name != "asking")
        {
            routing.modes -= Flags::ASKING;
        }
    }

    pub fn set_mode(&mut self, mode: Flags, is_on: bool) -> Outcome {
        let modes = &mut self.routing.as_mut().ok_or(Error::NoCluster)?.modes;
        modes.set(mode, is_on);
        if mode.contains(Flags::READONLY) {
            self.client.labels.lock().is_readonly = is_on;
        }
        Ok(())
    }
}
