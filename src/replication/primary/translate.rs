//! Effects as commands that Redis knows. A commit group becomes one transaction, so that no replica
//! shows half of a job.

use std::ops::Range;

use crate::collections::{Body, Delivery, GroupChange, Side, StreamId};
use crate::command::MessageKind;
use crate::keyspace::code::*;
use crate::keyspace::{Db, Decoded, Decoder, Entry, MalformedEffect};
use crate::replication::{ASIDE, IF_KNOWN};
use crate::resp::{Protocol, Reply};
use crate::storage::encode_payload;

/// Changes of one kind to one key share a command, up to this size.
const MAX_SHARED_ARGS: usize = 8192;
const MAX_SHARED_BYTES: usize = 1 << 20;
const KEPT_BYTES: usize = 1 << 20;
const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

type KeyName<'e> = (Db, &'e [u8]);

pub struct Translator {
    out: Reply,
    /// The arguments of the command that is being put together, after its name and key.
    args: Reply,
    /// The database that the stream has selected, if that is sure.
    db: Option<Db>,
    /// Long runs of effects whose ends have not come, by id.
    pieces: foldhash::HashMap<u64, Vec<u8>>,
    /// How many commands the commit group has had, and where the first starts.
    command_count: usize,
    first_command_at: usize,
}

impl Default for Translator {
    fn default() -> Self {
        Self {
            out: Reply::new(Protocol::Resp2),
            args: Reply::new(Protocol::Resp2),
            db: None,
            pieces: Default::default(),
            command_count: 0,
            first_command_at: 0,
        }
    }
}

impl Translator {
    pub fn commands(&self) -> &[u8] {
        self.out.bytes()
    }

    pub fn clear(&mut self) {
        for buffer in [self.out.buffer(), self.args.buffer()] {
            buffer.clear();
            buffer.shrink_to(KEPT_BYTES);
        }
    }

    pub fn forget_database(&mut self) {
        self.db = None;
    }

    pub fn abandon(&mut self, id: u64) {
        self.pieces.remove(&id);
    }

    pub fn publish(&mut self, kind: MessageKind, channel: &[u8], message: &[u8]) {
        let name = if kind == MessageKind::Sharded {
            "SPUBLISH"
        } else {
            "PUBLISH"
        };
        self.out.bulk_array(&[name.as_bytes(), channel, message]);
    }

    pub fn group(&mut self, effects: &[u8]) -> Decoded<()> {
        self.command_count = 0;
        self.run(effects)?;
        if self.command_count > 1 {
            self.out.raw(EXEC);
        }
        Ok(())
    }

    fn run(&mut self, effects: &[u8]) -> Decoded<()> {
        let mut run = Run {
            translator: self,
            input: Decoder(effects),
            key: (0, b""),
            open: None,
            arg_count: 0,
        };
        while !run.input.0.is_empty() {
            run.effect()?;
        }
        run.close();
        Ok(())
    }

    /// Call before each command.
    fn begin(&mut self, db: Db) {
        self.command_count += 1;
        if self.command_count == 2 {
            let at = self.first_command_at;
            self.out.buffer().splice(at..at, MULTI.iter().copied());
        }
        if self.db.replace(db) != Some(db) {
            self.out
                .bulk_array(&["SELECT", itoa::Buffer::new().format(db)]);
        }
        if self.command_count == 1 {
            self.first_command_at = self.out.len();
        }
    }
}

/// The translation of one run of effects.
struct Run<'t, 'e> {
    translator: &'t mut Translator,
    input: Decoder<'e>,
    /// What the latest effect of that kind has named.
    key: KeyName<'e>,
    /// The command that arguments are being added to.
    open: Option<(&'static str, KeyName<'e>)>,
    arg_count: usize,
}

fn is_edit(code: u8) -> bool {
    matches!(
        code,
        ADD | ADD_SCORED | FIELD_SET | LIST_PUSH | STREAM_ADD | STREAM_GROUP | SKETCH_ADD
    )
}

fn on_side(side: Side, left: &'static str, right: &'static str) -> &'static str {
    if side == Side::Left { left } else { right }
}

impl<'e> Run<'_, 'e> {
    fn close(&mut self) {
        if let Some((name, (db, key))) = self.open.take() {
            self.translator.begin(db);
            let Translator { out, args, .. } = self.translator;
            let start: &[&[u8]] = match name {
                "HPEXPIREAT" | "HPERSIST" => {
                    &[b"EVAL", IF_KNOWN.as_bytes(), b"1", key, name.as_bytes()]
                }
                _ => &[name.as_bytes(), key],
            };
            out.array(start.len() + std::mem::take(&mut self.arg_count));
            start.iter().for_each(|word| out.bulk(word));
            out.raw(args.bytes());
            args.truncate(0);
        }
    }

    /// Starts a command on the current key.
    fn command(&mut self, name: &'static str) -> &mut Self {
        self.close();
        self.open = Some((name, self.key));
        self
    }

    /// The same, unless the command before can take these arguments too.
    fn shared(&mut self, name: &'static str) -> &mut Self {
        let has_room =
            self.arg_count < MAX_SHARED_ARGS && self.translator.args.len() < MAX_SHARED_BYTES;
        if has_room && self.open == Some((name, self.key)) {
            return self;
        }
        self.command(name)
    }

    fn arg(&mut self, arg: impl AsRef<[u8]>) -> &mut Self {
        self.translator.args.bulk(arg);
        self.arg_count += 1;
        self
    }

    fn int(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.arg(itoa::Buffer::new().format(number))
    }

    fn id(&mut self, id: StreamId) -> &mut Self {
        self.arg(id.to_string())
    }

    /// These three take the next field of the effect as an argument.
    fn pass_bytes(&mut self) -> Decoded<&mut Self> {
        self.input.bytes().map(|bytes| self.arg(bytes))
    }

    fn pass_number(&mut self) -> Decoded<&mut Self> {
        self.input.number().map(|number| self.int(number))
    }

    fn pass_id(&mut self) -> Decoded<&mut Self> {
        self.input.stream_id().map(|id| self.id(id))
    }

    fn add_scored(&mut self) -> Decoded<&mut Self> {
        let (member, score) = self.input.scored()?;
        (self.shared("ZADD").translator.args).double_as_bulk(score.get());
        self.arg_count += 1;
        Ok(self.arg(member))
    }

    /// A command that does not have the current key for its first argument.
    fn other(&mut self, db: Db, args: &[&[u8]]) -> &mut Self {
        self.close();
        self.translator.begin(db);
        self.translator.out.bulk_array(args);
        self
    }

    /// Replaces the key with a collection.
    fn put(&mut self, mut add: impl FnMut(&mut Self) -> Decoded<&mut Self>) -> Decoded<&mut Self> {
        self.command("UNLINK");
        for _ in 0..self.input.number()? {
            add(self)?;
        }
        Ok(self)
    }

    fn effect(&mut self) -> Decoded<&mut Self> {
        let number = |number: u8| number.to_string().into_bytes();
        Ok(match self.input.byte()? {
            KEY => {
                self.key = (self.input.db()?, self.input.bytes()?);
                // A new key is first removed, for the sake of a replay. No replica has it.
                if let [DELETE, next, ..] = *self.input.0
                    && is_edit(next)
                {
                    self.input.byte()?;
                }
                self
            }
            DELETE => self.command("UNLINK"),
            PUT_STRING => self.command("SET").pass_bytes()?,
            PUT_SET => self.put(|run| run.shared("SADD").pass_bytes())?,
            PUT_INTEGERS => {
                let mut integer = i64::MIN;
                self.put(|run| {
                    integer = integer.wrapping_add_unsigned(run.input.number()?);
                    Ok(run.shared("SADD").int(integer))
                })?
            }
            PUT_SORTED_SET => self.put(Self::add_scored)?,
            PUT_HASH => self.put(|run| run.shared("HSET").pass_bytes()?.pass_bytes())?,
            PUT_LIST => self.put(|run| run.shared("RPUSH").pass_bytes())?,
            code @ (PUT_STREAM | PUT_GROUPED_STREAM) => {
                let stream = self.input.value(code)?.ok_or(MalformedEffect)?;
                let payload = encode_payload(&Entry::new(stream, None), 0);
                let payload = payload.map_err(|_| MalformedEffect)?;
                self.command("RESTORE").arg("0").arg(payload).arg("REPLACE")
            }
            COPY => self.copy()?,
            EXPIRE => match self.input.number()? {
                0 => self.command("PERSIST"),
                at => self.command("PEXPIREAT").int(at),
            },
            SET_RANGE => self.command("SETRANGE").pass_number()?.pass_bytes()?,
            ADD => self.shared("SADD").pass_bytes()?,
            REMOVE => self.shared("SREM").pass_bytes()?,
            ADD_SCORED | RESCORE => self.add_scored()?,
            REMOVE_SCORED => self.shared("ZREM").pass_bytes()?,
            REMOVE_RANGE => {
                let Range { start, end } = self.ranks()?;
                self.command("ZREMRANGEBYRANK").int(start).int(end - 1)
            }
            DEADLINE => self.deadlines(DEADLINE, "SPEXPIREAT", "SPERSIST")?,
            DEADLINE_SCORED => self.deadlines(DEADLINE_SCORED, "ZPEXPIREAT", "ZPERSIST")?,
            FIELD_SET => self.shared("HSET").pass_bytes()?.pass_bytes()?,
            FIELD_REMOVE => self.shared("HDEL").pass_bytes()?,
            FIELD_DEADLINE => {
                let field = self.input.bytes()?;
                let command = match self.input.number()? {
                    0 => self.command("HPERSIST"),
                    at => self.command("HPEXPIREAT").int(at),
                };
                command.arg("FIELDS").int(1).arg(field)
            }
            SKETCH_ADD => (self.input.items(Decoder::bytes)?.into_iter())
                .fold(self.shared("PFADD"), Self::arg),
            STREAM_GROUP => self.group_effect()?,
            code @ LIST_PUSH..=LIST_REMOVE => self.list_effect(code)?,
            code @ STREAM_ADD..=STREAM_HISTORY => self.stream_effect(code)?,
            FLUSH => (self.input.db()).map(|db| self.other(db, &[b"FLUSHDB", b"ASYNC"]))?,
            SWAP => {
                let (first, second) = (self.input.db()?, self.input.db()?);
                self.other(first, &[b"SWAPDB", &number(first), &number(second)])
            }
            PIECE => {
                let (id, _offset) = (self.input.number()?, self.input.number()?);
                let run = self.translator.pieces.entry(id).or_default();
                run.extend_from_slice(self.input.bytes()?);
                self
            }
            PIECE_END => {
                let run = self.translator.pieces.remove(&self.input.number()?);
                let len = self.input.number()?;
                let run = run.filter(|run| run.len() as u64 == len);
                self.close();
                self.translator.run(&run.ok_or(MalformedEffect)?)?;
                self
            }
            _ => return Err(MalformedEffect),
        })
    }

    fn ranks(&mut self) -> Decoded<Range<u64>> {
        let _first_and_last = (self.input.bytes()?, self.input.bytes()?);
        let (start, count) = (self.input.number()?, self.input.number()?);
        Ok(start..start + count)
    }

    /// Redis would copy every member of a key that is only renamed.
    fn copy(&mut self) -> Decoded<&mut Self> {
        let (source, (db, name)) = ((self.input.db()?, self.input.bytes()?), self.key);
        let mut ahead = Decoder(self.input.0);
        let is_renamed = source.0 == db
            && ahead.byte() == Ok(KEY)
            && (ahead.db()?, ahead.bytes()?) == source
            && ahead.byte() == Ok(DELETE);
        if is_renamed {
            (self.input, self.key) = (ahead, source);
            return Ok(self.command("RENAME").arg(name));
        }
        let number = db.to_string();
        let args: [&[u8]; 6] = [
            b"COPY",
            source.1,
            name,
            b"DB",
            number.as_bytes(),
            b"REPLACE",
        ];
        Ok(self.other(source.0, &args))
    }

    /// Members' deadlines travel inside a PING, which Redis runs to no effect.
    fn deadlines(&mut self, code: u8, expire: &str, persist: &str) -> Decoded<&mut Self> {
        let (mut members, at) = (vec![self.input.bytes()?], self.input.number()?);
        let mut ahead = Decoder(self.input.0);
        while members.len() < MAX_SHARED_ARGS && ahead.byte() == Ok(code) {
            let member = ahead.bytes()?;
            if ahead.number()? != at || member.len() > MAX_SHARED_BYTES / MAX_SHARED_ARGS {
                break;
            }
            members.push(member);
            self.input = Decoder(ahead.0);
        }
        let (time, count) = (at.to_string(), members.len().to_string());
        let mut args = match at {
            0 => vec![persist.as_bytes(), self.key.1],
            _ => vec![expire.as_bytes(), self.key.1, time.as_bytes()],
        };
        args.extend([b"MEMBERS", count.as_bytes()].into_iter().chain(members));
        let mut aside = Reply::new(Protocol::Resp2);
        aside.raw(ASIDE);
        aside.bulk_array(&args);
        Ok(self.other(self.key.0, &[b"PING", aside.bytes()]))
    }

    fn list_effect(&mut self, code: u8) -> Decoded<&mut Self> {
        if code == LIST_SET {
            return self.command("LSET").pass_number()?.pass_bytes();
        }
        if code == LIST_INSERT {
            let (_index, pivot) = (self.input.number()?, self.input.bytes()?);
            let place = on_side(self.input.side()?, "BEFORE", "AFTER");
            return self.command("LINSERT").arg(place).arg(pivot).pass_bytes();
        }
        let side = self.input.side()?;
        if code == LIST_PUSH {
            return self.shared(on_side(side, "LPUSH", "RPUSH")).pass_bytes();
        }
        let count = self.input.number()? as i64;
        Ok(match (code, side) {
            (LIST_POP, Side::Left) => self.command("LTRIM").int(count).int(-1),
            (LIST_POP, Side::Right) => self.command("LTRIM").int(0).int(-count - 1),
            (_, Side::Left) => self.command("LREM").int(count).pass_bytes()?,
            (_, Side::Right) => self.command("LREM").int(-count).pass_bytes()?,
        })
    }

    fn group_effect(&mut self) -> Decoded<&mut Self> {
        let ((group, change), (db, key)) = (self.input.group_change()?, self.key);
        let mut xgroup = |action: &str, rest: &[&[u8]]| {
            self.other(
                db,
                &[&[b"XGROUP", action.as_bytes(), key, group], rest].concat(),
            );
        };
        match change {
            GroupChange::Create(progress) | GroupChange::Move(progress) => {
                let (id, read) = (
                    progress.last_id.to_string(),
                    progress.entries_read.map(|it| it.to_string()),
                );
                let mut rest = vec![id.as_bytes()];
                rest.extend(
                    read.iter()
                        .flat_map(|read| [b"ENTRIESREAD", read.as_bytes()]),
                );
                let is_new = matches!(change, GroupChange::Create(_));
                rest.extend(is_new.then_some(&b"MKSTREAM"[..]));
                xgroup(if is_new { "CREATE" } else { "SETID" }, &rest);
            }
            GroupChange::Destroy => xgroup("DESTROY", &[]),
            GroupChange::AddConsumer(name, _) => xgroup("CREATECONSUMER", &[name]),
            GroupChange::RemoveConsumer(name) => xgroup("DELCONSUMER", &[name]),
            // As in Redis, a replica keeps its own times for consumers.
            GroupChange::SeeConsumer(..) => {}
            GroupChange::Deliver(
                id,
                Delivery {
                    consumer,
                    at,
                    count,
                },
            ) => {
                self.command("XCLAIM")
                    .arg(group)
                    .arg(consumer)
                    .int(0)
                    .id(id);
                self.arg("TIME")
                    .int(at)
                    .arg("RETRYCOUNT")
                    .int(count)
                    .arg("FORCE")
                    .arg("JUSTID");
            }
            GroupChange::Acknowledge(id) => _ = self.command("XACK").arg(group).id(id),
        }
        Ok(self)
    }

    fn stream_effect(&mut self, code: u8) -> Decoded<&mut Self> {
        Ok(match code {
            STREAM_ADD => {
                self.command("XADD").pass_id()?;
                Body(self.input.bytes()?).fold(self, |run, string| run.arg(string))
            }
            STREAM_TRIM => self.command("XTRIM").arg("MAXLEN").pass_number()?,
            STREAM_DELETE => self.shared("XDEL").pass_id()?,
            _ => {
                let history = self.input.history()?;
                self.command("XSETID").id(history.last_id);
                self.arg("ENTRIESADDED").int(history.entries_added);
                self.arg("MAXDELETEDID").id(history.max_deleted_id)
            }
        })
    }
}
