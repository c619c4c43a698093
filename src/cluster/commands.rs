//! The CLUSTER commands that the bus answers.

use std::net::IpAddr;

use super::bus::{FailoverMode, SlotOrder};
use super::describe::{self, Asker};
use super::driver::Driver;
use super::node::{Endpoint, Host, MAX_EPOCH, NodeFlags, Ports};
use super::slots::SlotSet;
use super::{BUS_PORT_OFFSET, Cluster};
use crate::command::{Error, Outcome, Spec, Word, int, parse_slot};
use crate::keyspace::SLOTS;
use crate::resp::{Args, OwnedArgs, Reply};

fn parse_slots(spec: &Spec, words: Args<'_>) -> Result<SlotSet, Error> {
    let width = if spec.name.ends_with("range") { 2 } else { 1 };
    if !words.len().is_multiple_of(width) {
        return Err(Error::Arity(spec.name));
    }
    let slots = words
        .iter()
        .map(parse_slot)
        .collect::<Result<Vec<_>, _>>()?;
    let mut is_named = vec![false; SLOTS.into()];
    for run in slots.chunks(width) {
        let (first, last) = (run[0], run[width - 1]);
        if first > last {
            return Err(Error::line(format!(
                "ERR start slot number {first} is greater than end slot number {last}"
            )));
        }
        if let Some(slot) =
            (first..=last).find(|&slot| std::mem::replace(&mut is_named[usize::from(slot)], true))
        {
            return Err(Error::line(format!(
                "ERR Slot {slot} specified multiple times"
            )));
        }
    }
    Ok((0..SLOTS)
        .filter(|&slot| is_named[usize::from(slot)])
        .collect())
}

fn parse_meeting(args: Args<'_>, is_tls: bool) -> Result<Endpoint, Error> {
    if args.len() > 5 {
        return Err(Error::extra_arguments(args));
    }
    let port = int(args.at(3))
        .map_err(|_| Error::quoting("Invalid base port specified: ", args.at(3), ""))?;
    let bus_port = match args.get(4) {
        Some(word) => {
            int(word).map_err(|_| Error::quoting("Invalid bus port specified: ", word, ""))?
        }
        None => port.saturating_add(BUS_PORT_OFFSET.into()),
    };
    let ip = str::from_utf8(args.at(2))
        .ok()
        .and_then(|text| text.parse::<IpAddr>().ok());
    match (
        ip.and_then(|ip| Host::from(&ip.to_string()).ok()),
        u16::try_from(port),
        u16::try_from(bus_port),
    ) {
        (Some(host), Ok(tcp @ 1..), Ok(bus_port @ 1..)) => Ok(Endpoint {
            host,
            ports: Ports { tcp, tls: 0 }.swapped_if(is_tls),
            bus_port,
        }),
        _ => Err(Error::quoting(
            "Invalid node address specified: ",
            &[args.at(2), args.at(3)].join(&b':'),
            "",
        )),
    }
}

/// The one option that a command may have.
fn option(args: Args<'_>) -> Result<Word, Error> {
    match args.len() {
        ..=3 => Ok(Word::new(args.get(2).unwrap_or_default())),
        _ => Err(Error::extra_arguments(args)),
    }
}

impl Cluster {
    /// Whatever the command changes is on disk, and in force, before its reply.
    pub async fn run(
        &self,
        spec: &'static Spec,
        args: Args<'_>,
        asker: Asker,
        reply: &mut Reply,
    ) -> Outcome {
        let has_keys = match (spec.name, args.get(3).map(Word::new)) {
            ("cluster|replicate" | "cluster|reset" | "cluster|flushslots", _) => {
                self.keys.count_all().await? > 0
            }
            ("cluster|setslot", Some(word)) if word.get() == b"node" => {
                self.keys.count_in(parse_slot(args.at(2))?).await? > 0
            }
            _ => false,
        };
        let (was_replica, args, protocol) = (
            self.keys.is_replica(),
            OwnedArgs::of(args.iter()),
            reply.protocol,
        );
        let answered = self.ask(move |driver| {
            let mut reply = Reply::new(protocol);
            if !driver.describe(spec, args.args(), &asker, &mut reply)? {
                driver.change(spec, args.args(), has_keys)?;
                reply.ok();
            }
            Ok(reply)
        });
        reply.append(answered.await?);
        if matches!(
            spec.name,
            "cluster|replicate" | "cluster|reset" | "cluster|failover"
        ) {
            self.await_role().await;
        }
        if spec.name == "cluster|reset" && was_replica {
            self.keys.flush().await?;
        }
        Ok(())
    }
}

impl Driver {
    /// Returns false for a command whose reply is OK.
    fn describe(
        &mut self,
        spec: &Spec,
        args: Args<'_>,
        asker: &Asker,
        reply: &mut Reply,
    ) -> Result<bool, Error> {
        let bus = &mut self.bus;
        match spec.name {
            "cluster|info" => describe::info(bus, reply),
            "cluster|myid" => reply.bulk(bus.table.own_id.0),
            "cluster|myshardid" => reply.bulk(bus.table.me().shard.0),
            "cluster|nodes" => reply.text(&String::from_iter(
                bus.table
                    .nodes
                    .values()
                    .map(|node| asker.line(bus, node) + "\n"),
            )),
            "cluster|slots" => asker.slots(bus, reply),
            "cluster|shards" => asker.shards(bus, reply),
            "cluster|links" => describe::links(bus, |link| self.sockets.queued_bytes(link), reply),
            "cluster|count-failure-reports" => {
                reply.count(bus.count_reports(bus.find(args.at(2))?.id))
            }
            "cluster|replicas" | "cluster|slaves" => {
                let primary =
                    Some(bus.find(args.at(2))?).filter(|node| !node.is(NodeFlags::REPLICA));
                let replicas = bus.table.replicas_of(
                    primary
                        .ok_or(Error::Invalid("The specified node is not a master"))?
                        .id,
                );
                reply.bulk_array(&Vec::from_iter(replicas.map(|node| asker.line(bus, node))));
            }
            "cluster|bumpepoch" => {
                let word = if bus.bump_epoch() { "BUMPED" } else { "STILL" };
                reply.simple(&format!("{word} {}", bus.table.me().epoch));
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn change(&mut self, spec: &Spec, args: Args<'_>, has_keys: bool) -> Outcome {
        let bus = &mut self.bus;
        match spec.name {
            "cluster|meet" => bus.meet(parse_meeting(args, bus.settings.is_tls)?),
            "cluster|forget" => bus.forget(args.at(2))?,
            "cluster|replicate" => bus.replicate(args.at(2), has_keys)?,
            "cluster|addslots" | "cluster|addslotsrange" => {
                bus.add_slots(&parse_slots(spec, args.tail(2))?)?
            }
            "cluster|delslots" | "cluster|delslotsrange" => {
                bus.delete_slots(&parse_slots(spec, args.tail(2))?)?
            }
            "cluster|flushslots" if has_keys => {
                return Err(Error::Invalid(
                    "DB must be empty to perform CLUSTER FLUSHSLOTS.",
                ));
            }
            "cluster|flushslots" => bus.delete_slots(&bus.table.me().slots.clone())?,
            "cluster|setslot" => {
                let order = match (Word::new(args.at(3)).get(), args.len()) {
                    (b"migrating", 5) => SlotOrder::Migrating(args.at(4)),
                    (b"importing", 5) => SlotOrder::Importing(args.at(4)),
                    (b"node", 5) => SlotOrder::Node {
                        name: args.at(4),
                        has_keys,
                    },
                    (b"stable", 4) => SlotOrder::Stable,
                    _ => {
                        return Err(Error::Invalid(
                            "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
                        ));
                    }
                };
                bus.set_slot(parse_slot(args.at(2))?, order)?;
            }
            "cluster|set-config-epoch" => {
                let epoch = u64::try_from(int(args.at(2))?)
                    .ok()
                    .filter(|&epoch| epoch <= MAX_EPOCH);
                bus.set_epoch(epoch.ok_or_else(|| {
                    Error::quoting("Invalid config epoch specified: ", args.at(2), "")
                })?)?;
            }
            "cluster|failover" => bus.fail_over(match option(args)?.get() {
                _ if args.len() == 2 => FailoverMode::Planned,
                b"force" => FailoverMode::Force,
                b"takeover" => FailoverMode::Takeover,
                _ => return Err(Error::Syntax),
            })?,
            "cluster|reset" => match option(args)?.get() {
                word if args.len() == 3 && !matches!(word, b"hard" | b"soft") => {
                    return Err(Error::Syntax);
                }
                _ if has_keys && bus.table.me().is(NodeFlags::PRIMARY) => {
                    return Err(Error::Invalid(
                        "CLUSTER RESET can't be called with master nodes containing keys",
                    ));
                }
                word => bus.reset(word == b"hard"),
            },
            "cluster|saveconfig" => {
                let saved = self.store.write(&bus.table);
                saved.map_err(|error| {
                    Error::line(format!("ERR error saving the cluster node config: {error}"))
                })?;
            }
            other => unreachable!("{other} is not the bus's"),
        }
        Ok(())
    }
}
