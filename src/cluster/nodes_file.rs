//! The table as text, in Redis's format: `nodes.conf`, and the lines of CLUSTER NODES.

use std::fmt::Write;

use super::node::{Endpoint, MAX_EPOCH, Node, NodeFlags, NodeId, Ports, parse_host};
use super::slots::SlotSet;
use super::table::Table;
use crate::config::is_host;
use crate::keyspace::{SLOTS, UnixMs};

const FLAG_NAMES: [(NodeFlags, &str); 8] = [
    (NodeFlags::MYSELF, "myself"),
    (NodeFlags::PRIMARY, "master"),
    (NodeFlags::REPLICA, "slave"),
    (NodeFlags::SUSPECTED, "fail?"),
    (NodeFlags::FAILED, "fail"),
    (NodeFlags::HANDSHAKE, "handshake"),
    (NodeFlags::NO_ADDRESS, "noaddr"),
    (NodeFlags::NO_FAILOVER, "nofailover"),
];

pub enum Reader {
    /// It leaves out what changes with every ping.
    File,
    Client {
        is_tls: bool,
        is_connected: bool,
    },
}

pub fn line(table: &Table, node: &Node, reader: Reader) -> String {
    let Endpoint {
        host,
        ports,
        bus_port,
    } = node.endpoint;
    let (port, extras, flags, pinged_at, answered_at, is_connected) = match reader {
        Reader::File => {
            let extras = format!(
                ",{},tls-port={},shard-id={}",
                node.hostname, ports.tls, node.shard
            );
            (
                ports.tcp,
                extras,
                node.flags - NodeFlags::SUSPECTED,
                0,
                0,
                false,
            )
        }
        Reader::Client {
            is_tls,
            is_connected,
        } => {
            let extras = if node.hostname.is_empty() {
                String::new()
            } else {
                format!(",{}", node.hostname)
            };
            (
                ports.choose(is_tls),
                extras,
                node.flags,
                node.pinged_at.unwrap_or(0),
                node.answered_at,
                is_connected,
            )
        }
    };
    let flags = Vec::from_iter(
        FLAG_NAMES
            .iter()
            .filter(|(flag, _)| flags.contains(*flag))
            .map(|(_, name)| *name),
    )
    .join(",");
    let mut line = format!(
        "{} {host}:{port}@{bus_port}{extras} {} {} {pinged_at} {answered_at} {} {}",
        node.id,
        if flags.is_empty() { "noflags" } else { &flags },
        node.primary.map_or("-".into(), |id| id.to_string()),
        table.primary_of(node).epoch,
        if is_connected || node.is(NodeFlags::MYSELF) {
            "connected"
        } else {
            "disconnected"
        },
    );
    for run in node.slots.runs() {
        let _ = if run.len() == 1 {
            write!(line, " {}", run.start)
        } else {
            write!(line, " {}-{}", run.start, run.end - 1)
        };
    }
    if node.is(NodeFlags::MYSELF) {
        let leaving = table
            .migrating
            .iter()
            .map(|(slot, id)| format!(" [{slot}->-{id}]"));
        line.extend(
            leaving.chain(
                table
                    .importing
                    .iter()
                    .map(|(slot, id)| format!(" [{slot}-<-{id}]")),
            ),
        );
    }
    line
}

pub fn write(table: &Table) -> String {
    let members = table
        .nodes
        .values()
        .filter(|node| !node.is(NodeFlags::HANDSHAKE));
    let lines = String::from_iter(members.map(|node| line(table, node, Reader::File) + "\n"));
    format!(
        "{lines}vars currentEpoch {} lastVoteEpoch {}\n",
        table.current_epoch, table.last_vote_epoch
    )
}

fn parse_epoch(word: &str) -> Option<u64> {
    word.parse().ok().filter(|&epoch| epoch <= MAX_EPOCH)
}

fn parse_slot(word: &str) -> Option<u16> {
    word.parse().ok().filter(|&slot| slot < SLOTS)
}

/// `host:port@bus[,hostname[,name=value]…]`. Unless the values say, the port is of the bus's kind.
fn parse_address(word: &str, is_tls: bool, node: &mut Node) -> Option<()> {
    let mut parts = word.split(',');
    let (host, ports) = parts.next()?.rsplit_once(':')?;
    let (port, bus_port) = ports
        .split_once('@')
        .map_or((ports, None), |(port, bus)| (port, Some(bus)));
    let port: u16 = port.parse().ok()?;
    let bus_port = bus_port.map_or(port.checked_add(super::BUS_PORT_OFFSET), |bus| {
        bus.parse().ok()
    })?;
    let mut ports = Ports { tcp: port, tls: 0 }.swapped_if(is_tls);
    node.hostname = Some(parts.next().unwrap_or(""))
        .filter(|name| name.is_empty() || is_host(name.as_bytes()))?
        .into();
    for part in parts {
        match part.split_once('=')? {
            ("tls-port", tls) => {
                ports = Ports {
                    tcp: port,
                    tls: tls.parse().ok()?,
                }
            }
            ("tcp-port", tcp) => {
                ports = Ports {
                    tcp: tcp.parse().ok()?,
                    tls: port,
                }
            }
            ("shard-id", id) => node.shard = NodeId::parse(id.as_bytes())?,
            _ => {}
        }
    }
    node.endpoint = Endpoint {
        host: parse_host(host.as_bytes())?,
        ports,
        bus_port,
    };
    Some(())
}

fn parse_line(words: &[&str], is_tls: bool, now: UnixMs, table: &mut Table) -> Option<()> {
    let [id, address, flags, primary, _, _, epoch, _, slots @ ..] = words else {
        return None;
    };
    let mut node = Node::new(
        NodeId::parse(id.as_bytes())?,
        NodeFlags::empty(),
        Endpoint::default(),
        now,
    );
    parse_address(address, is_tls, &mut node)?;
    for name in flags.split(',').filter(|&name| name != "noflags") {
        node.flags |= FLAG_NAMES.iter().find(|(_, known)| *known == name)?.0;
    }
    node.primary = if *primary == "-" {
        None
    } else {
        Some(NodeId::parse(primary.as_bytes()).filter(|&id| id != node.id)?)
    };
    node.epoch = parse_epoch(epoch)?;
    for word in slots {
        if let Some(open) = word.strip_prefix('[') {
            let open = open.strip_suffix(']')?;
            let leaving = open
                .split_once("->-")
                .map(|parts| (parts, &mut table.migrating));
            let ((slot, id), slots) = leaving.or(open
                .split_once("-<-")
                .map(|parts| (parts, &mut table.importing)))?;
            slots.insert(parse_slot(slot)?, NodeId::parse(id.as_bytes())?);
        } else {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            let run =
                Some(parse_slot(first)?..parse_slot(last)? + 1).filter(|run| !run.is_empty())?;
            node.slots = node.slots.union(&SlotSet::from(run));
        }
    }
    let has_one_role = match node.is(NodeFlags::REPLICA) {
        true => !node.is(NodeFlags::PRIMARY) && !node.is_voter(),
        false => {
            node.primary.is_none()
                && (node.is(NodeFlags::PRIMARY) || !(node.is_voter() || node.is(NodeFlags::MYSELF)))
        }
    };
    let is_alone_in_its_slots = table
        .voters()
        .all(|other| other.slots.intersection(&node.slots).is_empty());
    (has_one_role && is_alone_in_its_slots && table.nodes.insert(node.id, node).is_none())
        .then_some(())
}

/// The error says what is wrong, and where.
pub fn parse(text: &str, is_tls: bool, now: UnixMs) -> Result<Table, String> {
    let mut table = Table::fresh(&mut fastrand::Rng::with_seed(0), now);
    table.nodes.clear();
    let mut has_epochs = false;
    for (line, number) in text.lines().zip(1..) {
        let parsed = match Vec::from_iter(line.split_whitespace())[..] {
            [] => Some(()),
            ["vars", "currentEpoch", current, "lastVoteEpoch", voted, ..] => {
                parse_epoch(current).zip(parse_epoch(voted)).map(|epochs| {
                    ((table.current_epoch, table.last_vote_epoch), has_epochs) = (epochs, true);
                })
            }
            ref words => parse_line(words, is_tls, now, &mut table),
        };
        parsed.ok_or_else(|| format!("line {number} is damaged"))?;
    }
    let [own_id] = Vec::from_iter(
        table
            .nodes
            .values()
            .filter(|node| node.is(NodeFlags::MYSELF))
            .map(|node| node.id),
    )[..] else {
        return Err("exactly one node must be marked as myself".into());
    };
    if !has_epochs {
        return Err("it ends before the line with the epochs".into());
    }
    table.own_id = own_id;
    table.current_epoch = table
        .nodes
        .values()
        .map(|node| node.epoch)
        .fold(table.current_epoch, u64::max);
    let known = Vec::from_iter(table.nodes.keys().copied());
    table
        .nodes
        .values_mut()
        .for_each(|node| _ = node.primary.take_if(|id| known.binary_search(id).is_err()));
    Ok(table)
}
