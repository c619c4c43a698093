//! What must hold for any bytes at all. The fuzz targets in `fuzz/` compile this file too.
//!
//! Each driver returns how much of its input made sense, so that a test can tell it got in deep.

use std::collections::BTreeMap;

use zshard::collections::{Score, SortedSet};
use zshard::command::{self, Access, Budget, Call, Flags, Handler, Spec, parse_db, resolve};
use zshard::keyspace::{
    DATABASES, Db, Entry, Journal, Key, Kind, Partitions, Replay, UnixMs, Usage, UsageClock, Value,
    View,
};
use zshard::replication::{Intake, Translator, apply_stream};
use zshard::resp::{Args, Limits, Parser, Protocol, ProtocolError, Reply, split_words};
use zshard::storage::{
    HEADER_BYTES, Lineage, Next, RECORD_HEADER_BYTES, SegmentReader, decode_payload, encode_dump,
    encode_payload, read_dump, receive_dump,
};

const START: UnixMs = 1_000_000_000_000;
const MAX_REPLY_BYTES: usize = 1 << 20;

type Requests = Vec<Vec<Vec<u8>>>;

fn parse_in_steps(input: &[u8], step: usize, limits: Limits) -> (Requests, Option<ProtocolError>) {
    let (mut parser, mut buffer, mut requests) = (Parser::default(), Vec::new(), Vec::new());
    for chunk in input.chunks(step) {
        buffer.extend_from_slice(chunk);
        while let Some(parsed) = parser.parse(&mut buffer, limits).transpose() {
            let len = match parsed {
                Ok(len) => len,
                Err(error) => return (requests, Some(error)),
            };
            let args = parser.args(&buffer[..len]);
            requests.push(args.iter().map(<[u8]>::to_vec).collect());
            buffer.drain(..len);
        }
    }
    (requests, None)
}

/// Requests parse alike however they arrive, and again once written out as arrays.
pub fn requests(input: &[u8]) -> usize {
    let limits = |is_logged_in| Limits {
        max_bulk_bytes: 512 << 20,
        is_logged_in,
    };
    let [_, requests] = [false, true].map(|is_logged_in| {
        let whole = parse_in_steps(input, usize::MAX, limits(is_logged_in));
        for step in [1, 7] {
            assert_eq!(parse_in_steps(input, step, limits(is_logged_in)), whole);
        }
        if let Some(error) = whole.1 {
            let mut reply = Reply::new(Protocol::Resp2);
            reply.error(error.message());
            assert_is_one_frame(reply.bytes());
        }
        whole.0
    });
    let mut arrays = Reply::new(Protocol::Resp2);
    requests.iter().for_each(|args| arrays.bulk_array(args));
    let (again, error) = parse_in_steps(arrays.bytes(), usize::MAX, limits(true));
    assert_eq!((&again, error), (&requests, None));
    requests.len()
}

fn assert_is_one_frame(reply: &[u8]) {
    let (mut rest, mut frames_left) = (reply, 1);
    while frames_left > 0 {
        let end = rest.iter().position(|byte| b"\r\n".contains(byte)).unwrap();
        let (kind, line) = (rest[0], &rest[1..end]);
        rest = rest[end..].strip_prefix(b"\r\n").unwrap();
        let len = || str::from_utf8(line).unwrap().parse::<usize>().unwrap();
        match kind {
            b'$' | b'*' if line == b"-1" => {}
            b'$' => rest = rest[len()..].strip_prefix(b"\r\n").unwrap(),
            b'*' | b'~' => frames_left += len(),
            b'%' => frames_left += 2 * len(),
            _ => assert!(b"+-:,_".contains(&kind)),
        }
        frames_left -= 1;
    }
    assert!(rest.is_empty(), "{}", reply.escape_ascii());
}

type Members = Vec<(Vec<u8>, Score)>;
/// For each key: its kind, its deadline, its members and theirs.
type Contents = BTreeMap<(Db, Vec<u8>), (Kind, Option<UnixMs>, Members, Members)>;

fn contents(partitions: &Partitions) -> Contents {
    let scored = |set: &SortedSet| -> Members {
        let members = set.iter().map(|(member, score)| (member.to_vec(), score));
        members.collect()
    };
    let describe = |entry: &Entry| {
        let (value, unscored) = (&entry.value, |bytes: &[u8]| {
            (bytes.to_vec(), Score::default())
        });
        let mut members = match value.plain() {
            Value::SortedSet(set) => scored(set),
            Value::Set(set) => set.iter().map(|member| unscored(&member)).collect(),
            Value::String(bytes) => vec![unscored(&bytes.whole())],
            Value::Hash(hash) => hash
                .iter()
                .map(|pair| unscored(format!("{pair:?}").as_bytes()))
                .collect(),
            Value::List(list) => list
                .iter()
                .enumerate()
                .map(|item| unscored(format!("{item:?}").as_bytes()))
                .collect(),
            Value::Stream(stream) => stream
                .iter()
                .map(|entry| unscored(format!("{entry:?}").as_bytes()))
                .collect(),
            Value::Expiring(_) => unreachable!("it is plain"),
        };
        members.sort_unstable();
        let deadlines = value.deadlines().map(scored).unwrap_or_default();
        assert!(!value.is_void() && members.len() == value.size());
        if let Ok(stream) = value.as_stream() {
            members.push(unscored(format!("{:?}", stream.history()).as_bytes()));
        }
        assert!(
            deadlines
                .iter()
                .all(|(member, _)| value.score(member).is_some())
        );
        (value.kind(), entry.expires_at(), members, deadlines)
    };
    let mut contents = Contents::new();
    for partition in &partitions.shards {
        for db in 0..DATABASES as Db {
            let keys = partition.database(db).iter();
            contents.extend(keys.map(|(name, entry)| ((db, name.to_vec()), describe(&entry))));
        }
    }
    contents
}

/// Commands that make the keys which the examples use: a small and a large one of each kind.
pub fn filling() -> [String; 11] {
    let members: String = (0..140).map(|id| format!(" m{id}")).collect();
    let scored: String = (0..140).map(|id| format!(" {} m{id}", id / 3)).collect();
    let long = "f".repeat(200);
    [
        "ZADD z 0 a 0 b 0 c".into(),
        format!("ZADD large{scored}"),
        "SADD s a b c".into(),
        format!("SADD wide{members}"),
        "HSET h a 1 b 2 c 3".into(),
        format!("HSET table{members} {long} {long}"),
        "RPUSH l a b a".into(),
        format!("RPUSH queue{members}"),
        "XADD x 1-1 a b".into(),
        "XADD x 2 c d".into(),
        "SET n 5".into(),
    ]
}

/// Runs handlers as a shard does, on a clock of its own.
struct Shard {
    partitions: Partitions,
    journal: Journal,
    db: Db,
    now: UnixMs,
    successes: usize,
}

impl Shard {
    fn filled() -> Self {
        let mut shard = Self {
            partitions: Partitions::new(2),
            journal: Journal::default(),
            db: 0,
            now: START,
            successes: 0,
        };
        (shard.journal.is_logged, shard.journal.is_undoable) = (true, true);
        shard.journal.is_replicated = true;
        let lines = filling();
        shard.run_lines(lines.join("\n").as_bytes());
        assert_eq!(std::mem::take(&mut shard.successes), lines.len());
        shard
    }

    fn run_lines(&mut self, lines: &[u8]) {
        for line in lines.split(|&byte| byte == b'\n') {
            let (mut bytes, mut spans) = (line.to_vec(), Vec::new());
            if split_words(&mut bytes, &mut spans).is_err() || spans.is_empty() {
                self.now += 1000;
                continue;
            }
            let args = Args::new(&bytes, &spans);
            let mut reply = Reply::new([Protocol::Resp2, Protocol::Resp3][line.len() % 2]);
            match resolve(args) {
                Err(error) => error.write(&mut reply),
                Ok(spec) if !spec.accepts(args.len()) => continue,
                Ok(spec) if matches!(spec.handler, Handler::Read(_) | Handler::Write(_)) => {
                    self.run(spec, args, &mut reply);
                }
                Ok(spec) => {
                    if spec.name == "select" {
                        self.db = parse_db(args.at(1)).unwrap_or(0);
                    }
                    continue;
                }
            }
            assert_is_one_frame(reply.bytes());
        }
    }

    fn run(&mut self, spec: &Spec, args: Args<'_>, reply: &mut Reply) {
        let mut view = View {
            store: &mut self.partitions,
            journal: &mut self.journal,
            db: self.db,
            now: self.now,
        };
        let mut held = Vec::new();
        spec.each_key(args, self.db, |key| {
            view.select(key.db).reap(args.at(key.index));
            if key.access == Access::Exclusive {
                held.push(Key::new(key.db, args.at(key.index)));
            }
        });
        let (touched, logged) = (view.journal.touched().len(), view.journal.effects().len());
        let limit = if spec.flags.contains(Flags::WRITE) {
            usize::MAX
        } else {
            MAX_REPLY_BYTES
        };
        let result = reply.within(limit, |reply| {
            let call = &mut Call {
                name: spec.name,
                args,
                reply,
                budget: &mut { Budget::SHARED_THREAD },
                host: &Alone,
                outbox: &mut Vec::new(),
                is_replayed: false,
                is_in_script: false,
                wait: None,
            };
            match spec.handler {
                Handler::Read(handler) => handler(view.reader(), call),
                Handler::Write(handler) => handler(&mut view, call),
                _ => unreachable!("it is not about keys"),
            }
        });
        let changed = &self.journal.touched()[touched..];
        assert!(changed.iter().all(|key| held.contains(&key.key())));
        match result.unwrap_or(Err(command::Error::ReplyTooLarge)) {
            Ok(()) => self.successes += 1,
            Err(error) => {
                assert!(changed.is_empty() && self.journal.effects().len() == logged);
                reply.truncate(0);
                error.write(reply);
            }
        }
    }
}

/// A server with no subscribers.
struct Alone;

impl command::Host for Alone {
    fn is_in_cluster(&self) -> bool {
        true
    }

    fn courier(&self) -> Option<&dyn command::Courier> {
        None
    }

    fn max_string_bytes(&self) -> usize {
        1 << 16
    }

    fn usage_clock(&self) -> UsageClock {
        UsageClock::in_seconds(0)
    }

    fn published_usage(&self, _: zshard::keyspace::Key<'_>) -> Option<Usage> {
        None
    }

    fn keys_of_interest(&self) -> Vec<zshard::keyspace::OwnedKey> {
        Vec::new()
    }

    fn receiver_count(&self, _: command::Interest, _: &[u8]) -> usize {
        0
    }

    fn subscriber_count(&self, _: command::Interest, _: &[u8]) -> usize {
        0
    }

    fn name_count(&self, _: command::Interest) -> usize {
        0
    }

    fn names(&self, _: command::Interest) -> Vec<std::sync::Arc<[u8]>> {
        Vec::new()
    }

    fn pattern_bytes(&self) -> usize {
        0
    }
}

/// Runs one inline command on each line; an empty line lets a second pass. A command gives one
/// reply, and changes only keys that it declares, or none if it fails. The effects replay to the
/// same keys, as do the commands that a replica gets for them, and the journal can take everything
/// back.
pub fn commands(input: &[u8]) -> usize {
    let (mut shard, mut replayed) = (Shard::filled(), Partitions::new(1));
    let (before, savepoint) = (contents(&shard.partitions), shard.journal.savepoint());
    shard.run_lines(input);

    Replay::onto(&mut replayed)
        .apply(shard.journal.effects())
        .unwrap();
    let (mut translator, mut replica) = (Translator::default(), Partitions::new(1));
    translator.group(shard.journal.effects()).unwrap();
    assert_eq!(
        apply_stream(&Alone, translator.commands(), &mut replica).unwrap(),
        0
    );
    assert_eq!(contents(&replica), contents(&shard.partitions));
    replayed.reap_all(shard.now);
    let mut live = through_a_dump(&shard.partitions);
    live.reap_all(shard.now);
    assert_eq!(contents(&replayed), contents(&live));

    shard.journal.roll_back(&mut shard.partitions, savepoint);
    assert_eq!(contents(&shard.partitions), before);
    shard.successes
}

/// Checks that the keys come back from a dump as they are, and returns that copy.
fn through_a_dump(partitions: &Partitions) -> Partitions {
    let (mut bytes, mut copy) = (Vec::new(), Partitions::new(1));
    encode_dump(&mut bytes, &partitions.shards, Lineage::default(), None).unwrap();
    let len = bytes.len() as u64;
    read_dump(&bytes[..], len, "copy".as_ref(), &mut copy, false).unwrap();
    assert_eq!(contents(&copy), contents(partitions));
    copy
}

/// Whatever was loaded, even up to an error, can be saved and can expire.
fn check_loaded(mut partitions: Partitions) -> usize {
    let keys = contents(&through_a_dump(&partitions)).len();
    partitions.reap_all(i64::MAX as UnixMs);
    for (_, expires_at, _, deadlines) in contents(&partitions).into_values() {
        assert!(expires_at.is_none() && deadlines.is_empty());
    }
    keys
}

/// Reads a log segment.
pub fn log(input: &[u8]) -> usize {
    let len = input.len() as u64;
    if let Ok(mut reader) = SegmentReader::new(input, len, "log".as_ref()) {
        while let Ok(Next::Record { .. }) = reader.next_record() {
            assert!(reader.offset <= len);
        }
    }
    // Checksums would keep every mutation from the effects, so those are replayed unchecked.
    let mut partitions = Partitions::new(1);
    let mut rest = input.get(HEADER_BYTES..).unwrap_or_default();
    while let Some(header) = rest.split_off(..RECORD_HEADER_BYTES) {
        let len = u16::from_le_bytes([header[0], header[1]]).into();
        let (effects, later) = rest.split_at(rest.len().min(len));
        let _ = Replay::onto(&mut partitions).apply(effects);
        rest = later;
    }
    check_loaded(partitions)
}

/// Reads a dump. Its checksum comes last, so it keeps no mutation from the reader.
pub fn dump(input: &[u8]) -> usize {
    let (mut partitions, len) = (Partitions::new(1), input.len() as u64);
    let _ = read_dump(input, len, "dump".as_ref(), &mut partitions, true);
    check_loaded(partitions)
}

/// Reads what DUMP gives, after putting the version and the right checksum behind it.
pub fn payload(input: &[u8]) -> usize {
    let mut dumped = [input, &[9, 0]].concat();
    dumped.extend(
        crc::Crc::<u64>::new(&crc::CRC_64_REDIS)
            .checksum(&dumped)
            .to_le_bytes(),
    );
    let Ok(value) = decode_payload(&dumped, 1 << 20) else {
        return 0;
    };
    let entry = Entry::new(value, None);
    let again = decode_payload(&encode_payload(&entry, 0).unwrap(), usize::MAX).unwrap();
    let [first, second] = [entry, Entry::new(again, None)].map(|entry| {
        let mut partitions = Partitions::new(1);
        partitions.shards[0].put(Key::new(0, b"k"), Some(entry));
        partitions
    });
    assert_eq!(contents(&first), contents(&second));
    check_loaded(first)
}

/// The lengths of the units in a stream, and whether it then has a fault.
fn units_in_steps(input: &[u8], step: usize) -> (Vec<usize>, bool) {
    let (mut intake, mut buffer, mut units) = (Intake::new(0), Vec::new(), Vec::new());
    for chunk in input.chunks(step) {
        buffer.extend_from_slice(chunk);
        while let Some(unit) = intake.next_unit(&mut buffer).transpose() {
            match unit {
                Ok((_, len)) => units.push(buffer.drain(..len).len()),
                Err(error) => {
                    assert!(!error.to_string().contains(char::is_control));
                    return (units, true);
                }
            }
        }
    }
    (units, false)
}

/// Takes what a primary sends: a dump of unstated length, or else commands.
pub fn primary(input: &[u8]) -> usize {
    if input.starts_with(b"REDIS") {
        return receive_dump(input, 2, None).map_or(0, |dump| check_loaded(dump.partitions));
    }
    let whole = units_in_steps(input, usize::MAX);
    for step in [1, 7] {
        assert_eq!(units_in_steps(input, step), whole);
    }
    let mut partitions = Shard::filled().partitions;
    let _ = apply_stream(&Alone, input, &mut partitions);
    check_loaded(partitions);
    whole.0.len()
}
