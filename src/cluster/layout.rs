//! Where each slot is served, as requests see it. It never changes, but is replaced.

use std::collections::{BTreeMap, BTreeSet};

use super::bus::Bus;
use super::node::{Node, Ports};
use super::slots::{BITMAP_BYTES, SlotSet};
use crate::command::{Error, Flags, Outcome, Spec, Word, int, pattern_option};
use crate::config::{ClusterSettings, EndpointType};
use crate::engine::SlotUse;
use crate::keyspace::{SLOTS, slot_of};
use crate::resp::Args;

/// A node, as clients are to reach it.
#[derive(Clone, PartialEq)]
struct Contact {
    name: String,
    ports: Ports,
}

pub fn endpoint_name<'a>(node: &'a Node, settings: &ClusterSettings) -> &'a str {
    match settings.preferred_endpoint_type {
        EndpointType::Ip => &node.endpoint.host,
        EndpointType::Hostname if node.hostname.is_empty() => "?",
        EndpointType::Hostname => &node.hostname,
        EndpointType::Unknown => "",
    }
}

#[derive(PartialEq)]
pub struct Layout {
    /// The slots that are served here with no further look.
    plain: [u8; BITMAP_BYTES],
    own: SlotSet,
    /// Those of our primary.
    followed: SlotSet,
    owners: Vec<(SlotSet, Contact)>,
    migrating: BTreeMap<u16, Contact>,
    importing: BTreeSet<u16>,
    is_up: bool,
    settings: ClusterSettings,
}

fn redirect(line: &str) -> Error {
    Error::Redirect(line.into())
}

impl Layout {
    pub(super) fn of(
        Bus {
            table,
            settings,
            is_up,
            ..
        }: &Bus,
    ) -> Self {
        let contact = |node: &Node| Contact {
            name: endpoint_name(node, settings).into(),
            ports: node.endpoint.ports,
        };
        let own = table.me().slots.clone();
        let plain = if *is_up {
            own.without(&table.migrating.keys().copied().collect())
        } else {
            SlotSet::default()
        };
        Self {
            plain: plain.bitmap(),
            followed: table.home().slots.without(&own),
            own,
            owners: table
                .voters()
                .map(|node| (node.slots.clone(), contact(node)))
                .collect(),
            migrating: table
                .migrating
                .iter()
                .filter_map(|(&slot, id)| Some((slot, contact(table.nodes.get(id)?))))
                .collect(),
            importing: table.importing.keys().copied().collect(),
            is_up: *is_up,
            settings: settings.clone(),
        }
    }

    #[inline]
    pub fn is_plain(&self, slot: u16) -> bool {
        self.plain[usize::from(slot / 8) % BITMAP_BYTES] & 1 << (slot % 8) != 0
    }

    pub fn is_moving(&self, slot: u16) -> bool {
        self.migrating.contains_key(&slot) || self.importing.contains(&slot)
    }

    /// Whether the slot's keys belong here, as a primary's or as copies.
    pub fn holds(&self, slot: u16) -> bool {
        self.own.contains(slot) || self.followed.contains(slot) || self.importing.contains(&slot)
    }

    pub fn allows_cross_slot(&self) -> bool {
        self.settings.allow_cross_slot
    }

    /// Refuses what only a server on its own can do.
    pub fn admit(&self, spec: &Spec, args: Args<'_>) -> Outcome {
        let is_other_db = |word: &[u8]| int(word).is_ok_and(|db| db != 0);
        Err(Error::Invalid(match spec.name {
            "select" if is_other_db(args.at(1)) => "SELECT is not allowed in cluster mode",
            "move" => "MOVE is not allowed in cluster mode",
            "swapdb" => "SWAPDB is not allowed in cluster mode",
            "replicaof" | "slaveof" => "REPLICAOF not allowed in cluster mode.",
            "copy"
                if (4..args.len()).any(|at| {
                    Word::new(args.at(at - 1)).get() == b"db" && is_other_db(args.at(at))
                }) =>
            {
                "Copying to another database is not allowed in cluster mode"
            }
            _ => return self.admit_patterns(spec, args),
        }))
    }

    fn admit_patterns(&self, spec: &Spec, args: Args<'_>) -> Outcome {
        let has_all = self.allows_cross_slot()
            && self.own.len() == usize::from(SLOTS)
            && self.migrating.is_empty();
        let may_stray = |pattern: &[u8]| {
            let fixed = pattern
                .split(|&byte| byte == b'*')
                .next()
                .unwrap_or_default();
            let tag = fixed
                .splitn(2, |&byte| byte == b'{')
                .nth(1)
                .and_then(|rest| rest.iter().position(|&byte| byte == b'}'));
            !has_all && (tag.is_none_or(|len| len == 0) || slot_of(fixed) != slot_of(args.at(1)))
        };
        pattern_option(spec, args, may_stray).map_or(Ok(()), |option| {
            Err(Error::line(format!("ERR {option} option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots.")))
        })
    }

    /// Whether a request is answered here, or else where.
    pub fn route(
        &self,
        SlotUse {
            slots,
            flags,
            present,
            missing,
        }: SlotUse<'_>,
        is_tls: bool,
    ) -> Outcome {
        let Some(&slot) = slots.first() else {
            return Ok(());
        };
        let owner = self.owners.iter().find(|(slots, _)| slots.contains(slot));
        let (_, owner) = owner.ok_or_else(|| redirect("CLUSTERDOWN Hash slot not served"))?;
        let try_again = || redirect("TRYAGAIN Multiple keys request during rehashing of slot");
        if slots.iter().any(|&other| other != slot) {
            let are_here = [&self.own, &self.followed]
                .iter()
                .any(|here| slots.iter().all(|&slot| here.contains(slot)));
            let are_elsewhere = self
                .owners
                .iter()
                .any(|(there, _)| slots.iter().all(|&slot| there.contains(slot)));
            if !self.allows_cross_slot() || !(are_here || are_elsewhere) {
                return Err(redirect(
                    "CROSSSLOT Keys in request don't hash to the same slot",
                ));
            }
            if missing > 0 && slots.iter().any(|&slot| self.is_moving(slot)) {
                return Err(try_again());
            }
        }
        let is_for_channels = present + missing == 0;
        let allows_when_down = if is_for_channels {
            self.settings.allow_pubsubshard_when_down
        } else {
            self.settings.allow_reads_when_down
        };
        if !self.is_up && !allows_when_down {
            return Err(redirect("CLUSTERDOWN The cluster is down"));
        }
        if !self.is_up && flags.intersects(Flags::WRITE | Flags::MAY_WRITE) {
            return Err(redirect(
                "CLUSTERDOWN The cluster is down and only accepts read commands",
            ));
        }
        let send = |code: &str, to: &Contact| {
            Err(Error::Redirect(format!(
                "{code} {slot} {}:{}",
                to.name,
                to.ports.choose(is_tls)
            )))
        };
        let is_invited =
            flags.contains(Flags::ASKING) && slots.iter().all(|slot| self.importing.contains(slot));
        let takes_copies =
            is_for_channels || flags & (Flags::READONLY | Flags::WRITE) == Flags::READONLY;
        match self.migrating.get(&slot) {
            _ if flags.contains(Flags::MOVES_KEYS) && self.is_moving(slot) => Ok(()),
            Some(_) if missing > 0 && present > 0 => Err(try_again()),
            Some(target) if missing > 0 => send("ASK", target),
            _ if is_invited && missing > 0 && present + missing > 1 => Err(try_again()),
            _ if is_invited
                || self.own.contains(slot)
                || (takes_copies && self.followed.contains(slot)) =>
            {
                Ok(())
            }
            _ => send("MOVED", owner),
        }
    }
}
