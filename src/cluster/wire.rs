//! Messages as the bytes that Redis and Valkey exchange. Numbers are big-endian.

use bytes::BufMut;

use super::message::{Body, Extensions, Gossip, Greeting, Header, Marks, Message};
use super::node::{Endpoint, ID_BYTES, MAX_EPOCH, NodeFlags, NodeId, Ports, parse_host};
use super::slots::SlotSet;
use crate::config::is_host;
use crate::resp::until_nul;

const SIGNATURE: [u8; 4] = *b"RCmb";
const VERSION: u16 = 1;
/// So many bytes tell a message's length and kind.
pub const PREFIX_BYTES: usize = 14;
pub const HEADER_BYTES: usize = 2256;
const HOST_BYTES: usize = 46;
const UNUSED_HEADER_BYTES: usize = 30;
const MAX_HOSTNAME_BYTES: usize = 255;
const MAX_BYTES: usize = 8 << 20;
/// A channel and a payload may each be as long as any string.
const MAX_PUBLISH_BYTES: usize = (1 << 30) + MAX_BYTES;

mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const NICKNAME: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD: u16 = 3;
    pub const HEADER_BYTES: usize = 8;
}

/// The bytes that are left of a message.
struct Input<'a> {
    rest: &'a [u8],
    is_tls: bool,
}

impl<'a> Input<'a> {
    fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..len)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    fn epoch(&mut self) -> Option<u64> {
        self.u64().filter(|&epoch| epoch <= MAX_EPOCH)
    }

    fn id(&mut self) -> Option<NodeId> {
        NodeId::parse(self.bytes(ID_BYTES)?)
    }

    fn slots(&mut self) -> Option<SlotSet> {
        Some(SlotSet::from_bitmap(&self.array()?))
    }

    fn endpoint(&self, host: &[u8], [tcp, tls, bus_port]: [u16; 3]) -> Option<Endpoint> {
        Some(Endpoint {
            host: parse_host(until_nul(host))?,
            ports: Ports { tcp, tls }.swapped_if(self.is_tls),
            bus_port,
        })
    }

    fn gossip(&mut self) -> Option<Gossip> {
        let (id, pinged_seconds, answered_seconds, host) = (
            self.id()?,
            self.u32()?,
            self.u32()?,
            self.bytes(HOST_BYTES)?,
        );
        let (port, bus_port, flags, other_port, _) = (
            self.u16()?,
            self.u16()?,
            self.u16()?,
            self.u16()?,
            self.u16()?,
        );
        let endpoint = self.endpoint(host, [port, other_port, bus_port])?;
        Some(Gossip {
            id,
            endpoint,
            flags: NodeFlags::from_bits_truncate(flags),
            pinged_seconds,
            answered_seconds,
        })
    }

    fn extension(&mut self, extensions: &mut Extensions) -> Option<()> {
        let (len, kind, _) = (self.u32()? as usize, self.u16()?, self.u16()?);
        let rest = self.bytes(
            len.checked_sub(extension::HEADER_BYTES)
                .filter(|len| len.is_multiple_of(8))?,
        )?;
        let mut data = Input { rest, ..*self };
        // A name that would not be safe in a line of text is left out.
        let name =
            Some(until_nul(rest)).filter(|name| is_host(name) && name.len() <= MAX_HOSTNAME_BYTES);
        let name = || String::from_utf8_lossy(name.unwrap_or_default()).into();
        match kind {
            extension::HOSTNAME => extensions.hostname = name(),
            extension::NICKNAME => extensions.nickname = name(),
            extension::FORGOTTEN => extensions.forgotten.push((data.id()?, data.u64()?)),
            extension::SHARD => extensions.shard = Some(data.id()?),
            _ => {}
        }
        Some(())
    }

    fn body(&mut self, kind: u16, gossip_count: u16, extension_count: u16) -> Option<Body> {
        Some(match kind {
            0..=2 => {
                let gossip = (0..gossip_count)
                    .map(|_| self.gossip())
                    .collect::<Option<_>>()?;
                let mut extensions = Extensions::default();
                (0..extension_count).try_for_each(|_| self.extension(&mut extensions))?;
                Body::Heartbeat(
                    [Greeting::Ping, Greeting::Pong, Greeting::Meet][usize::from(kind)],
                    gossip,
                    extensions,
                )
            }
            3 => Body::Fail(self.id()?),
            4 | 10 => {
                let (channel_len, payload_len) = (self.u32()? as usize, self.u32()? as usize);
                Body::Publish {
                    is_sharded: kind == 10,
                    channel: self.bytes(channel_len)?.into(),
                    payload: self.bytes(payload_len)?.into(),
                }
            }
            5 => Body::VoteRequest,
            6 => Body::Vote,
            7 => Body::Update {
                epoch: self.epoch()?,
                owner: self.id()?,
                slots: self.slots()?,
            },
            8 => Body::Handover,
            _ => {
                self.rest = &[];
                Body::Other
            }
        })
    }
}

/// The length of the message that starts so, or `None` if none does.
pub fn length(prefix: &[u8; PREFIX_BYTES]) -> Option<usize> {
    let mut input = Input {
        rest: prefix,
        is_tls: false,
    };
    let (signature, len, version, _, kind) = (
        input.array()?,
        input.u32()? as usize,
        input.u16()?,
        input.u16()?,
        input.u16()?,
    );
    let max_len = if matches!(kind, 4 | 10) {
        MAX_PUBLISH_BYTES
    } else {
        MAX_BYTES
    };
    (signature == SIGNATURE && version == VERSION && (HEADER_BYTES..=max_len).contains(&len))
        .then_some(len)
}

/// `None` if the bytes are not exactly one message. `is_tls` is about the bus.
pub fn decode(bytes: &[u8], is_tls: bool) -> Option<Message> {
    length(bytes.first_chunk()?).filter(|&len| len == bytes.len())?;
    let mut input = Input {
        rest: &bytes[10..],
        is_tls,
    };
    let (port, kind, gossip_count) = (input.u16()?, input.u16()?, input.u16()?);
    let (current_epoch, epoch, offset) = (input.epoch()?, input.epoch()?, input.u64()?);
    let (sender, slots, primary) = (input.id()?, input.slots()?, input.bytes(ID_BYTES)?);
    let (host, extension_count, _) = (
        input.bytes(HOST_BYTES)?,
        input.u16()?,
        input.bytes(UNUSED_HEADER_BYTES)?,
    );
    let (other_port, bus_port, flags, [state, marks, _, _]) =
        (input.u16()?, input.u16()?, input.u16()?, input.array()?);
    let header = Header {
        sender,
        endpoint: input.endpoint(host, [port, other_port, bus_port])?,
        flags: NodeFlags::from_bits_truncate(flags),
        primary: if primary == [0; ID_BYTES] {
            None
        } else {
            Some(NodeId::parse(primary).filter(|&id| id != sender)?)
        },
        current_epoch,
        epoch,
        slots,
        offset,
        is_cluster_up: state == 0,
        marks: Marks::from_bits_truncate(marks),
    };
    let has_extensions = header.marks.contains(Marks::TAKES_EXTENSIONS);
    let body = input.body(
        kind,
        gossip_count,
        if has_extensions { extension_count } else { 0 },
    )?;
    input.rest.is_empty().then_some(Message { header, body })
}

fn put_padded(out: &mut Vec<u8>, bytes: &[u8], len: usize) {
    out.put_slice(bytes);
    out.put_bytes(0, len - bytes.len());
}

fn list_extensions(extensions: &Extensions) -> Vec<(u16, Vec<u8>)> {
    let names = [
        (extension::HOSTNAME, &extensions.hostname),
        (extension::NICKNAME, &extensions.nickname),
    ];
    let names = names
        .into_iter()
        .filter(|(_, name)| !name.is_empty())
        .map(|(kind, name)| (kind, [name.as_bytes(), b"\0"].concat()));
    let forgotten = extensions.forgotten.iter().map(|(id, seconds)| {
        (
            extension::FORGOTTEN,
            [&id.0[..], &seconds.to_be_bytes()].concat(),
        )
    });
    names
        .chain(forgotten)
        .chain(extensions.shard.map(|id| (extension::SHARD, id.0.into())))
        .collect()
}

fn put_gossip(out: &mut Vec<u8>, gossip: &Gossip, is_tls: bool) {
    let ports = gossip.endpoint.ports.swapped_if(is_tls);
    out.put_slice(&gossip.id.0);
    out.put_u32(gossip.pinged_seconds);
    out.put_u32(gossip.answered_seconds);
    put_padded(out, gossip.endpoint.host.as_bytes(), HOST_BYTES);
    [
        ports.tcp,
        gossip.endpoint.bus_port,
        gossip.flags.bits(),
        ports.tls,
        0,
    ]
    .into_iter()
    .for_each(|number| out.put_u16(number));
}

pub fn encode(Message { header, body }: &Message, is_tls: bool) -> Vec<u8> {
    let (gossip, extensions) = match body {
        Body::Heartbeat(_, gossip, extensions) => (&gossip[..], list_extensions(extensions)),
        _ => (&[][..], Vec::new()),
    };
    let (mut out, ports) = (
        Vec::with_capacity(HEADER_BYTES),
        header.endpoint.ports.swapped_if(is_tls),
    );
    put_padded(&mut out, &SIGNATURE, 8);
    [VERSION, ports.tcp, body.kind() as u16, gossip.len() as u16]
        .into_iter()
        .for_each(|number| out.put_u16(number));
    [header.current_epoch, header.epoch, header.offset]
        .into_iter()
        .for_each(|number| out.put_u64(number));
    out.put_slice(&header.sender.0);
    out.put_slice(&header.slots.bitmap());
    out.put_slice(&header.primary.map_or([0; ID_BYTES], |id| id.0));
    put_padded(&mut out, header.endpoint.host.as_bytes(), HOST_BYTES);
    out.put_u16(extensions.len() as u16);
    out.put_bytes(0, UNUSED_HEADER_BYTES);
    [ports.tls, header.endpoint.bus_port, header.flags.bits()]
        .into_iter()
        .for_each(|number| out.put_u16(number));
    out.put_slice(&[u8::from(!header.is_cluster_up), header.marks.bits(), 0, 0]);
    gossip
        .iter()
        .for_each(|gossip| put_gossip(&mut out, gossip, is_tls));
    for (kind, data) in extensions {
        let len = data.len().next_multiple_of(8);
        out.put_u32((extension::HEADER_BYTES + len) as u32);
        put_padded(&mut out, &kind.to_be_bytes(), 4);
        put_padded(&mut out, &data, len);
    }
    match body {
        Body::Fail(id) => out.put_slice(&id.0),
        Body::Publish {
            channel, payload, ..
        } => {
            [channel, payload]
                .into_iter()
                .for_each(|part| out.put_u32(part.len() as u32));
            [channel, payload]
                .into_iter()
                .for_each(|part| out.put_slice(part));
        }
        Body::Update {
            owner,
            epoch,
            slots,
        } => {
            out.put_u64(*epoch);
            out.put_slice(&owner.0);
            out.put_slice(&slots.bitmap());
        }
        Body::Heartbeat(..) | Body::VoteRequest | Body::Vote | Body::Handover | Body::Other => {}
    }
    let len = out.len() as u32;
    out[4..8].copy_from_slice(&len.to_be_bytes());
    out
}
