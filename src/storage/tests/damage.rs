//! A small log, cut and spoiled at every place.

use super::super::segment::{Identity, header, record_header};
use super::*;

/// A log of a few records, with where each ends and what the keys were then.
fn small_log() -> (Disk, Vec<(usize, Contents)>) {
    let disk = Disk::new();
    let mut run = disk.start();
    let mut history = vec![(HEADER_BYTES, run.contents())];
    for name in ["a", "second", "", "last"] {
        run.write(name);
        history.push((len_of(&disk.segment(1)), run.contents()));
    }
    (disk, history)
}

#[track_caller]
fn damage(disk: &Disk) -> (PathBuf, usize) {
    match disk.refusal() {
        Error::Damaged { path, offset, .. } => (path, offset as usize),
        other => panic!("{other}"),
    }
}

#[test]
fn log_cut_at_any_byte_keeps_its_whole_records_and_takes_more() {
    let (disk, history) = small_log();
    let sound = fs::read(disk.segment(1)).unwrap();
    for len in 0..=sound.len() {
        fs::write(disk.segment(1), &sound[..len]).unwrap();
        let Some((end, expected)) = history.iter().rfind(|(end, _)| *end <= len) else {
            assert_eq!(damage(&disk), (disk.segment(1), 0));
            continue;
        };
        let mut run = disk.start();
        assert_eq!(run.contents(), *expected, "cut at {len}");
        assert_eq!(len_of(&disk.segment(1)), *end);
        run.write("more");
        assert_eq!(disk.contents(), run.contents());
    }
}

#[test]
fn any_flipped_bit_stops_the_start_at_its_record_and_nothing_is_cut_off() {
    let (disk, history) = small_log();
    let sound = fs::read(disk.segment(1)).unwrap();
    for bit in 0..sound.len() * 8 {
        let mut bytes = sound.clone();
        bytes[bit / 8] ^= 1 << (bit % 8);
        fs::write(disk.segment(1), &bytes).unwrap();
        let start = history.iter().rfind(|(end, _)| *end <= bit / 8);
        let start = start.map_or(0, |(end, _)| *end);
        assert_eq!(damage(&disk), (disk.segment(1), start), "bit {bit}");
        assert_eq!(len_of(&disk.segment(1)), sound.len());
    }
}

fn segment_of(records: &[&[u8]]) -> Vec<u8> {
    let mut bytes = header(Identity { id: 1, origin: 0 }, 1).to_vec();
    for (effects, sequence) in records.iter().zip(1..) {
        let checksum = crc32fast::hash(effects);
        bytes.extend(record_header(effects.len() as u64, sequence, checksum));
        bytes.extend(*effects);
    }
    bytes
}

/// How many records come before a torn tail; `None` if the segment is damaged.
fn records_before_the_tear(bytes: &[u8]) -> Option<usize> {
    let mut reader = SegmentReader::new(bytes, bytes.len() as u64, "1.log".as_ref()).unwrap();
    let mut records = 0;
    loop {
        match reader.next_record().ok()? {
            Next::Record { .. } => records += 1,
            Next::TornTail => return Some(records),
            Next::End => panic!("nothing is torn"),
        }
    }
}

#[test]
fn unwritten_sectors_are_a_torn_tail_wherever_in_a_record_they_begin() {
    const SECTOR: usize = 512;
    let overhead = HEADER_BYTES + RECORD_HEADER_BYTES;
    for written in 0..RECORD_HEADER_BYTES + 40 {
        let first = vec![7; SECTOR - overhead - written];
        let mut bytes = segment_of(&[&first, &[7; 40], &[7; 40]]);
        bytes[SECTOR..].fill(0);
        assert_eq!(records_before_the_tear(&bytes), Some(1), "{written}");

        // A few zeros at the very end could be the record's own, and hide damage before them.
        bytes.truncate(bytes.len() - RECORD_HEADER_BYTES - 40);
        let expected = (bytes.len() - SECTOR > 16).then_some(1);
        assert_eq!(records_before_the_tear(&bytes), expected, "{written}");
    }
}

#[test]
fn any_number_of_zeros_after_the_last_record_is_a_torn_tail() {
    let mut bytes = segment_of(&[b"sound"]);
    for _ in 0..100 {
        bytes.push(0);
        assert_eq!(records_before_the_tear(&bytes), Some(1));
    }
}

#[test]
fn zeros_with_a_record_after_them_are_damage() {
    let mut bytes = segment_of(&[&[7; 2000], b"later"]);
    bytes[512..HEADER_BYTES + RECORD_HEADER_BYTES + 2000].fill(0);
    assert_eq!(records_before_the_tear(&bytes), None);
}

/// No machine could allocate these, so getting an answer shows that nothing tried.
#[test]
fn huge_length_allocates_nothing_even_if_its_checksum_fits() {
    for len in [1 << 60, i64::MAX as u64, u64::MAX] {
        let mut bytes = segment_of(&[b"sound"]);
        bytes.extend(record_header(len, 2, 0));
        bytes.extend(b"short");
        assert_eq!(records_before_the_tear(&bytes), Some(1));

        // A string, a set and a sorted set of that length, and a compressed string.
        for start in [&[0, 0][..], &[2, 0], &[5, 0], &[0, 0, 0xC3, 1]] {
            let dump = [b"REDIS0009", start, &[0x81], &len.to_be_bytes(), &[0; 64]].concat();
            let (size, store) = (dump.len() as u64, &mut Partitions::new(1));
            let result = read_dump(&dump[..], size, DUMP.as_ref(), store, false);
            assert!(matches!(result, Err(Error::Damaged { .. })));
        }
    }
}

#[test]
fn missing_or_repeated_record_is_damage() {
    let (disk, history) = small_log();
    let sound = fs::read(disk.segment(1)).unwrap();
    let (start, end) = (history[1].0, history[2].0);
    for (before, after) in [(start, end), (end, start)] {
        fs::write(
            disk.segment(1),
            [&sound[..before], &sound[after..]].concat(),
        )
        .unwrap();
        assert_eq!(damage(&disk), (disk.segment(1), before));
    }
}

#[test]
fn earlier_segment_that_is_short_missing_or_foreign_is_damage() {
    let disk = Disk::new();
    let mut run = disk.start();
    for name in ["first", "second", "third"] {
        run.write(name);
        run.log.switch_to(run.log.prepare_segment().unwrap());
    }
    assert_eq!(disk.contents(), run.contents());
    let (middle, sound) = (disk.segment(2), fs::read(disk.segment(2)).unwrap());

    fs::write(&middle, &sound[..sound.len() - 1]).unwrap();
    assert_eq!(damage(&disk), (middle.clone(), HEADER_BYTES));
    fs::write(&middle, &sound[..HEADER_BYTES]).unwrap();
    assert_eq!(damage(&disk), (disk.segment(3), HEADER_BYTES));
    let foreign = header(Identity { id: 1, origin: 0 }, 2);
    fs::write(&middle, [&foreign, &sound[HEADER_BYTES..]].concat()).unwrap();
    assert_eq!(damage(&disk), (middle.clone(), 0));
    fs::remove_file(&middle).unwrap();
    assert_eq!(damage(&disk), (middle, 0));
}

#[test]
fn log_of_a_later_version_is_refused_as_such() {
    let (disk, _) = small_log();
    let mut bytes = fs::read(disk.segment(1)).unwrap();
    bytes[8] = 4;
    let checksum = crc32fast::hash(&bytes[..HEADER_BYTES - 4]);
    bytes[HEADER_BYTES - 4..HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
    fs::write(disk.segment(1), bytes).unwrap();
    let refusal = disk.refusal();
    assert!(matches!(refusal, Error::LaterVersion { version: 4, .. }));
}
