//! Many buses on a made-up network with delays, partitions and restarts. Each run follows from its seed.

use std::collections::{BTreeMap, BTreeSet};

use super::{Bus, FailoverMode, Output, Progress, SlotOrder, TICK_MS};
use crate::cluster::message::{Body, Message};
use crate::cluster::node::{Endpoint, Host, LinkId, NodeFlags, NodeId, Ports};
use crate::cluster::slots::SlotSet;
use crate::cluster::table::Table;
use crate::cluster::{nodes_file, wire};
use crate::config::ClusterSettings;
use crate::keyspace::{SLOTS, UnixMs};

/// A machine, how often it has started, and a link of that run.
type End = (usize, u64, LinkId);

enum Packet {
    Open,
    Data(Box<Message>),
    Close,
}

struct Connection {
    /// The one who opened it, and then the other once it has accepted.
    ends: [Option<End>; 2],
    machines: [usize; 2],
    /// TCP keeps each direction in order.
    arrivals: [UnixMs; 2],
    /// A partition has swallowed some of it.
    is_broken: bool,
}

struct Machine {
    bus: Option<Bus>,
    starts: u64,
    disk: String,
    side: u8,
}

struct World {
    machines: Vec<Machine>,
    connections: Vec<Connection>,
    ends: BTreeMap<End, (usize, usize)>,
    /// By time and turn: a connection, which of its ends is reached, and by what.
    in_flight: BTreeMap<(UnixMs, u64), (usize, usize, Packet)>,
    turns: u64,
    now: UnixMs,
    max_delay_ms: UnixMs,
    settings: ClusterSettings,
    claims: BTreeMap<u64, BTreeMap<usize, SlotSet>>,
    votes: BTreeSet<(usize, u64)>,
    rng: fastrand::Rng,
    seed: u64,
}

fn endpoint(machine: usize) -> Endpoint {
    Endpoint {
        host: Host::from("host").unwrap(),
        ports: Ports {
            tcp: 1 + machine as u16,
            tls: 0,
        },
        bus_port: 1 + machine as u16,
    }
}

impl World {
    /// Each primary gets a share of the slots, and the other machines follow them in turn.
    fn formed(seed: u64, primaries: usize, machines: usize, node_timeout: u64) -> Self {
        let (mut rng, now) = (fastrand::Rng::with_seed(seed), 1 << 40);
        let machine = |_| Machine {
            bus: None,
            starts: 0,
            disk: nodes_file::write(&Table::fresh(&mut rng, now)),
            side: 0,
        };
        let mut world = Self {
            machines: (0..machines).map(machine).collect(),
            connections: Vec::new(),
            ends: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            turns: 0,
            now,
            max_delay_ms: 20,
            settings: ClusterSettings {
                node_timeout,
                ..ClusterSettings::default()
            },
            claims: BTreeMap::new(),
            votes: BTreeSet::new(),
            rng,
            seed,
        };
        (0..machines).for_each(|at| world.start(at));
        let edge = |at| (at * usize::from(SLOTS) / primaries) as u16;
        for at in 0..primaries {
            world.with(at, |bus| {
                bus.add_slots(&(edge(at)..edge(at + 1)).into()).unwrap()
            });
        }
        // In a small cluster the epochs collide, and the bus has to part them.
        for at in (0..machines).filter(|_| machines > 20) {
            world.with(at, |bus| bus.set_epoch(1 + at as u64).unwrap());
        }
        (1..machines).for_each(|at| world.with(at, |bus| bus.meet(endpoint(0))));
        world.await_agreement();
        for at in primaries..machines {
            let primary = world.id(at % primaries);
            world.with(at, |bus| bus.replicate(&primary.0, false).unwrap());
        }
        world.await_agreement();
        world
    }

    fn bus(&self, at: usize) -> &Bus {
        self.machines[at].bus.as_ref().unwrap()
    }

    fn buses(&self) -> impl Iterator<Item = &Bus> {
        self.machines
            .iter()
            .filter_map(|machine| machine.bus.as_ref())
    }

    fn id(&self, at: usize) -> NodeId {
        self.bus(at).table.own_id
    }

    fn start(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        if machine.bus.is_none() {
            let mut bus = Bus::new(
                nodes_file::parse(&machine.disk, false, self.now).unwrap(),
                self.settings.clone(),
                self.now,
                self.rng.u64(..),
            );
            bus.configure(&self.settings, endpoint(at));
            (machine.bus, machine.starts) = (Some(bus), machine.starts + 1);
        }
    }

    fn transmit(&mut self, id: usize, to: usize, packet: Packet) {
        let arrival = &mut self.connections[id].arrivals[to];
        *arrival = (*arrival).max(self.now + self.rng.u64(1..=self.max_delay_ms));
        self.turns += 1;
        self.in_flight
            .insert((*arrival, self.turns), (id, to, packet));
    }

    /// Does what the driver does around an event.
    fn with(&mut self, at: usize, event: impl FnOnce(&mut Bus)) {
        let Machine {
            bus: Some(bus),
            starts,
            disk,
            ..
        } = &mut self.machines[at]
        else {
            return;
        };
        (bus.now, bus.progress) = (
            self.now,
            Progress {
                offset: 1,
                data_age_ms: Some(0),
                ping_period_ms: 0,
            },
        );
        event(bus);
        if bus.settle() {
            // Writing hundreds of lines for each change would take most of the time.
            if bus.table.nodes.len() <= 20 {
                *disk = nodes_file::write(&bus.table);
            }
            let (me, seed) = (bus.table.me(), self.seed);
            let claims = self.claims.entry(me.epoch).or_default();
            let is_alone = |(&other, slots): (&usize, &SlotSet)| {
                other == at || slots.intersection(&me.slots).is_empty()
            };
            assert!(
                claims.iter().all(is_alone),
                "seed {seed}: a slot has two owners in epoch {}",
                me.epoch
            );
            claims.insert(at, me.slots.clone());
        }
        let (starts, outputs) = (*starts, std::mem::take(&mut bus.outputs));
        outputs
            .into_iter()
            .for_each(|output| self.perform((at, starts), output));
    }

    fn perform(&mut self, (at, starts): (usize, u64), output: Output) {
        match output {
            Output::Connect(link, _, port) => {
                let (id, end) = (self.connections.len(), (at, starts, link));
                self.connections.push(Connection {
                    ends: [Some(end), None],
                    machines: [at, usize::from(port) - 1],
                    arrivals: [0; 2],
                    is_broken: false,
                });
                self.ends.insert(end, (id, 0));
                self.transmit(id, 1, Packet::Open);
            }
            Output::Send(links, message) => {
                if message.body == Body::Vote {
                    assert!(
                        self.votes.insert((at, message.header.current_epoch)),
                        "seed {}: two votes in one epoch",
                        self.seed
                    );
                }
                if self.rng.u8(..) == 0 || !matches!(message.body, Body::Heartbeat(..)) {
                    assert_eq!(
                        wire::decode(&wire::encode(&message, true), true).as_ref(),
                        Some(&*message)
                    );
                }
                for link in links {
                    if let Some(&(id, side)) = self.ends.get(&(at, starts, link)) {
                        self.transmit(id, 1 - side, Packet::Data(message.clone()));
                    }
                }
            }
            Output::Close(link) => {
                if let Some((id, side)) = self.ends.remove(&(at, starts, link)) {
                    self.transmit(id, 1 - side, Packet::Close);
                }
            }
            Output::PauseWrites(_) => self.with(at, |bus| bus.note_pause(1)),
            Output::Deliver { .. }
            | Output::ResumeWrites
            | Output::DropKeys(_)
            | Output::Follow => {}
        }
    }

    fn deliver(&mut self, id: usize, to: usize, packet: Packet) {
        let connection = &mut self.connections[id];
        let (at, from) = (connection.machines[to], connection.machines[1 - to]);
        let machine = &self.machines[at];
        if machine.side != self.machines[from].side {
            connection.is_broken = true;
            return;
        }
        let (starts, is_running) = (machine.starts, machine.bus.is_some());
        match (
            packet,
            connection.ends[to].filter(|end| is_running && end.1 == starts),
        ) {
            (Packet::Open, _) if is_running => {
                let (host, mut link) = (endpoint(from).host, None);
                self.with(at, |bus| link = bus.accept(host, host));
                self.connections[id].ends[1] = link.map(|link| (at, starts, link));
                self.ends
                    .extend(link.map(|link| ((at, starts, link), (id, 1))));
            }
            (Packet::Data(message), Some(end)) if !connection.is_broken => {
                self.with(at, |bus| bus.receive(end.2, *message))
            }
            (Packet::Close, end) => end
                .into_iter()
                .for_each(|end| self.with(at, |bus| bus.close(end.2))),
            _ => self.transmit(id, 1 - to, Packet::Close),
        }
    }

    fn run(&mut self, ms: UnixMs) {
        for _ in 0..ms.div_ceil(TICK_MS) {
            let end = self.now + TICK_MS;
            while let Some(next) = self
                .in_flight
                .first_entry()
                .filter(|next| next.key().0 <= end)
            {
                self.now = next.key().0;
                let (id, to, packet) = next.remove();
                self.deliver(id, to, packet);
            }
            self.now = end;
            (0..self.machines.len()).for_each(|at| self.with(at, Bus::tick));
        }
    }

    fn crash(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        if let Some(bus) = machine.bus.take().filter(|bus| bus.table.nodes.len() > 20) {
            machine.disk = nodes_file::write(&bus.table);
        }
    }

    /// Whether each running node serves, and knows every other as that one knows itself.
    fn agrees(&self) -> bool {
        let knows = |bus: &Bus, other: &Bus| {
            let (seen, own) = (bus.table.nodes.get(&other.table.own_id), other.table.me());
            seen.is_some_and(|seen| {
                (&seen.slots, seen.primary, seen.is(NodeFlags::PRIMARY))
                    == (&own.slots, own.primary, own.is(NodeFlags::PRIMARY))
                    && !seen.is_in_doubt()
            })
        };
        self.buses()
            .all(|bus| bus.is_up && self.buses().all(|other| knows(bus, other)))
    }

    #[track_caller]
    fn await_agreement(&mut self) {
        for _ in 0..60 {
            self.run(self.settings.node_timeout / 4);
            if self.agrees() {
                return;
            }
        }
        let tables = Vec::from_iter(
            self.buses()
                .take(9)
                .map(|bus| nodes_file::write(&bus.table)),
        );
        panic!(
            "seed {}: the nodes disagree\n{}",
            self.seed,
            tables.join("\n")
        );
    }

    fn misbehave(&mut self) {
        let at = self.rng.usize(..self.machines.len());
        match self.rng.u8(..8) {
            0 | 1 => self.crash(at),
            2 | 3 => (0..self.machines.len()).for_each(|at| self.start(at)),
            4 => self
                .machines
                .iter_mut()
                .for_each(|machine| machine.side = u8::from(self.rng.u8(..3) == 0)),
            5 => self
                .machines
                .iter_mut()
                .for_each(|machine| machine.side = 0),
            6 => self.max_delay_ms = self.rng.u64(1..self.settings.node_timeout / 2),
            _ => {
                let mode = if self.rng.bool() {
                    FailoverMode::Planned
                } else {
                    FailoverMode::Force
                };
                self.with(at, |bus| _ = bus.fail_over(mode));
            }
        }
    }

    fn heal(&mut self) {
        self.max_delay_ms = 20;
        for at in 0..self.machines.len() {
            self.machines[at].side = 0;
            self.start(at);
        }
        self.await_agreement();
    }

    fn promotions(&self) -> u64 {
        self.buses().map(|bus| bus.counts.promotions).sum()
    }
}

#[test]
fn no_slot_has_two_owners_in_an_epoch_and_all_agree_after_healing() {
    let seeds = std::env::var("ZSHARD_TEST_SEEDS").map_or(30, |seeds| seeds.parse().unwrap());
    let mut promotions = 0;
    for seed in 0..seeds {
        let mut world = World::formed(seed, 3 + seed as usize % 2, 6 + seed as usize % 4, 1000);
        for _ in 0..30 {
            world.misbehave();
            let ms = world.rng.u64(..3000);
            world.run(ms);
        }
        world.heal();
        promotions += world.promotions();
    }
    assert!(promotions > seeds, "the runs are too tame");
}

#[test]
fn two_hundred_nodes_replace_lost_primaries_and_agree_after_healing() {
    let mut world = World::formed(1, 100, 200, 15_000);
    (0..3).for_each(|at| world.crash(at));
    (3..8).for_each(|at| world.machines[at].side = 1);
    while world.promotions() < 8 {
        assert!(
            world.now < (1 << 40) + 400_000,
            "only {} have taken over",
            world.promotions()
        );
        world.run(1000);
    }
    assert!((3..8).all(|at| !world.bus(at).is_up));
    world.heal();
    assert!((0..8).all(|at| world.bus(at).table.me().primary == Some(world.id(100 + at))));
}

#[test]
fn moved_slot_is_known_to_all_and_its_emptied_owner_follows() {
    let mut world = World::formed(2, 3, 3, 1000);
    let (source, target, rest) = (world.id(0), world.id(1), SlotSet::from(1..5461));
    world.with(0, |bus| bus.delete_slots(&rest).unwrap());
    for slot in rest.iter().chain([0]) {
        world.with(1, |bus| {
            bus.set_slot(slot, SlotOrder::Importing(&source.0)).unwrap();
            bus.set_slot(
                slot,
                SlotOrder::Node {
                    name: &target.0,
                    has_keys: true,
                },
            )
            .unwrap();
        });
    }
    world.await_agreement();
    assert_eq!(world.bus(0).table.me().primary, Some(target));
}

#[test]
fn spare_replica_moves_to_a_primary_that_has_lost_its_own() {
    let mut world = World::formed(3, 3, 7, 1000);
    let orphan = world.id(1);
    world.crash(4);
    world.run(12_000);
    let followers = [3, 6].map(|at| world.bus(at).table.me().primary == Some(orphan));
    assert_eq!(followers.iter().filter(|&&follows| follows).count(), 1);
}

#[test]
fn changed_bytes_never_break_a_node() {
    let (mut world, mut rng) = (World::formed(4, 3, 6, 1000), fastrand::Rng::with_seed(4));
    let mut samples = Vec::new();
    world.crash(0);
    for _ in 0..50 {
        world.run(TICK_MS);
        samples.extend(
            world
                .in_flight
                .values()
                .filter_map(|(_, _, packet)| match packet {
                    Packet::Data(message) => Some(wire::encode(message, false)),
                    Packet::Open | Packet::Close => None,
                }),
        );
    }
    for _ in 0..3000 {
        let mut bytes = rng.choice(&samples).unwrap().clone();
        assert!(wire::decode(&bytes[..rng.usize(..bytes.len())], false).is_none());
        bytes[40..80].fill(b'b');
        for _ in 0..rng.u8(..4) {
            let at = if rng.bool() {
                rng.usize(..40)
            } else {
                rng.usize(2120..bytes.len())
            };
            bytes[at] = rng.u8(..);
        }
        crate::cluster::feed_bus(&bytes);
    }
}
