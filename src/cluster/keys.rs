//! The commands that the cluster runs on this node's own keys.

use std::sync::Arc;

use crate::command::{self, Error, Outcome};
use crate::engine::{Batch, Engine};
use crate::resp::{Limits, OwnedArgs, Parser, Protocol, Reply, parse_int};

const KEYS_PER_ROUND: &[u8] = b"256";

pub struct Keys(pub Arc<Engine>);

impl Keys {
    async fn call(&self, request: OwnedArgs) -> Result<Vec<u8>, Error> {
        let (mut batch, mut reply) = (
            Batch::new(self.0.shards.len(), None),
            Reply::new(Protocol::Resp2),
        );
        batch.push(command::resolve(request.args())?, 0, request.args());
        let (batch, mut next) = (Arc::new(batch), 0);
        while next == 0 {
            next = self
                .0
                .run(0, &batch, 0, &mut reply)
                .await
                .ok_or(Error::Invalid("the server is stopping"))?
                .next;
        }
        match reply.bytes().strip_prefix(b"-") {
            Some(line) => Err(Error::Line(line.trim_ascii_end().into())),
            None => Ok(std::mem::take(reply.buffer())),
        }
    }

    async fn count(&self, words: &[&[u8]]) -> Result<i64, Error> {
        let reply = self.call(OwnedArgs::of(words.iter().copied())).await?;
        parse_int(reply[1..].trim_ascii_end()).ok_or(Error::NotInteger)
    }

    pub fn is_replica(&self) -> bool {
        self.0.role().is_replica()
    }

    pub async fn count_all(&self) -> Result<i64, Error> {
        self.count(&[b"dbsize"]).await
    }

    pub async fn count_in(&self, slot: u16) -> Result<i64, Error> {
        self.count(&[b"cluster", b"countkeysinslot", slot.to_string().as_bytes()])
            .await
    }

    pub async fn flush(&self) -> Outcome {
        self.call(OwnedArgs::of([&b"flushall"[..]])).await.map(drop)
    }

    /// Removes some of the slot's keys. Returns whether it had any.
    pub async fn remove_some(&self, slot: u16) -> Result<bool, Error> {
        let mut listed = self
            .call(OwnedArgs::of([
                b"cluster",
                &b"getkeysinslot"[..],
                slot.to_string().as_bytes(),
                KEYS_PER_ROUND,
            ]))
            .await?;
        // An array of strings reads as a request does.
        let (mut parser, limits) = (
            Parser::default(),
            Limits {
                max_bulk_bytes: i32::MAX as usize,
                is_logged_in: true,
            },
        );
        if !matches!(parser.parse(&mut listed, limits), Ok(Some(_)))
            || parser.args(&listed).is_empty()
        {
            return Ok(false);
        }
        self.call(OwnedArgs::of([&b"unlink"[..]]).and(parser.args(&listed).iter()))
            .await
            .map(|_| true)
    }
}
