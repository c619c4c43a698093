//! A log on a disk that fails to write, to sync or to cut.

use std::sync::{Arc, mpsc};
use std::{io, thread};

use parking_lot::Mutex;

use super::super::log::Medium;
use super::*;

#[derive(Default)]
struct State {
    /// The length that the file cannot grow past.
    limit_bytes: Option<u64>,
    fails_to_sync: bool,
    fails_to_cut: bool,
    /// The next sync says that it has begun, and then waits to be let go.
    gate: Option<(mpsc::Sender<()>, mpsc::Receiver<()>)>,
    len_bytes: u64,
    synced_bytes: u64,
}

struct Faulty {
    file: Arc<dyn Medium>,
    state: Mutex<State>,
}

impl Faulty {
    /// Goes between a log and its current segment.
    fn under(log: &Log) -> Arc<Self> {
        let segment = &mut log.tail.lock().segment;
        let faulty = Arc::new(Self {
            file: segment.file.clone(),
            state: Mutex::default(),
        });
        segment.file = faulty.clone();
        faulty
    }

    /// Gives word when the next sync begins, which ends when the sender is dropped.
    fn hold_next_sync(&self) -> (mpsc::Receiver<()>, mpsc::Sender<()>) {
        let ((begun_to, begun), (release, released)) = (mpsc::channel(), mpsc::channel());
        self.state.lock().gate = Some((begun_to, released));
        (begun, release)
    }
}

fn fail_if(fails: bool) -> io::Result<()> {
    if fails {
        Err(io::Error::other("injected"))
    } else {
        Ok(())
    }
}

impl Medium for Faulty {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.state.lock();
        let room = state.limit_bytes.unwrap_or(u64::MAX) - offset;
        let written = room.min(bytes.len() as u64);
        self.file.write_at(&bytes[..written as usize], offset)?;
        state.len_bytes = offset + written;
        fail_if(written < bytes.len() as u64)
    }

    fn cut(&self, len_bytes: u64) -> io::Result<()> {
        fail_if(self.state.lock().fails_to_cut)?;
        self.file.cut(len_bytes)
    }

    fn sync(&self) -> io::Result<()> {
        let (len_bytes, gate) = {
            let mut state = self.state.lock();
            (state.len_bytes, state.gate.take())
        };
        if let Some((begun, released)) = gate {
            begun.send(()).unwrap();
            let _ = released.recv();
        }
        let mut state = self.state.lock();
        // As on Linux, a failure is reported once, and the next sync claims success.
        fail_if(std::mem::take(&mut state.fails_to_sync))?;
        state.synced_bytes = len_bytes;
        Ok(())
    }
}

fn start_faulty() -> (Disk, Run, Arc<Faulty>) {
    let disk = Disk::new();
    let mut run = disk.start();
    let faulty = Faulty::under(&run.log);
    run.write("earlier");
    (disk, run, faulty)
}

#[test]
fn write_that_fails_at_any_byte_leaves_no_trace_and_the_next_one_works() {
    for append in APPENDS {
        let (disk, mut run, faulty) = start_faulty();
        let (len, before) = (len_of(&disk.segment(1)), run.contents());
        let mut limit = len as u64;
        loop {
            faulty.state.lock().limit_bytes = Some(limit);
            if run.try_write("later", append).is_ok() {
                break;
            }
            assert!(run.log.is_failing() && !run.log.needs_compaction_to_recover());
            assert_eq!(len_of(&disk.segment(1)), len);
            assert_eq!(disk.contents(), before);
            limit += 1;
        }
        assert_eq!(limit as usize, len_of(&disk.segment(1)));
        assert_eq!(run.log.stats.failures.get(), limit - len as u64);
        assert!(!run.log.is_failing());
        assert_eq!(disk.contents(), run.contents());
    }
}

#[test]
fn large_record_that_fails_after_its_header_leaves_no_trace() {
    let (disk, mut run, faulty) = start_faulty();
    let large = "x".repeat(1 << 20);
    faulty.state.lock().limit_bytes = Some(5000);
    assert!(run.try_write(&large, APPENDS[0]).is_err());
    run.write("small");
    assert_eq!(disk.contents(), run.contents());
    faulty.state.lock().limit_bytes = None;
    run.write(&large);
    assert!(disk.contents() == run.contents());
}

#[track_caller]
fn check_only_a_compaction_mends(disk: &Disk, mut run: Run) {
    for append in APPENDS {
        assert!(run.log.sync().is_err());
        assert!(run.try_write("refused", append).is_err());
    }
    assert!(run.log.needs_compaction_to_recover());
    assert_eq!(disk.contents(), run.contents());

    // One that gets no further than the new segment mends nothing.
    run.log.switch_to(run.log.prepare_segment().unwrap());
    assert!(run.try_write("refused", APPENDS[0]).is_err());
    assert_eq!(disk.contents(), run.contents());

    run.compact();
    assert!(!run.log.is_failing() && !disk.segment(1).exists());
    run.write("later");
    run.log.sync().unwrap();
    assert_eq!(disk.contents(), run.contents());
}

#[test]
fn after_a_failed_sync_writes_are_refused_until_a_compaction() {
    let (disk, run, faulty) = start_faulty();
    faulty.state.lock().fails_to_sync = true;
    assert!(run.log.sync().is_err());
    check_only_a_compaction_mends(&disk, run);
}

#[test]
fn write_whose_own_sync_fails_is_refused_and_cut_off() {
    let (disk, mut run, faulty) = start_faulty();
    faulty.state.lock().fails_to_sync = true;
    assert!(run.try_write("unsynced", APPENDS[1]).is_err());
    check_only_a_compaction_mends(&disk, run);
}

#[test]
fn nothing_is_appended_behind_a_piece_that_cannot_be_cut_off() {
    let (disk, mut run, faulty) = start_faulty();
    faulty.state.lock().limit_bytes = Some(len_of(&disk.segment(1)) as u64 + 30);
    faulty.state.lock().fails_to_cut = true;
    assert!(run.try_write("half written", APPENDS[0]).is_err());
    *faulty.state.lock() = State::default();
    check_only_a_compaction_mends(&disk, run);
}

#[test]
fn stopping_after_a_failed_sync_writes_everything_anew() {
    let (disk, run, faulty) = start_faulty();
    faulty.state.lock().fails_to_sync = true;
    assert!(run.log.sync().is_err());
    // The system has dropped what it could not write.
    faulty.cut(HEADER_BYTES as u64).unwrap();
    run.log.secure(&run.partitions.shards).unwrap();
    assert_eq!(disk.contents(), run.contents());
}

#[test]
fn sync_that_meets_another_under_way_shares_its_failure() {
    let (_disk, run, faulty) = start_faulty();
    faulty.state.lock().fails_to_sync = true;
    let ((begun, release), log) = (faulty.hold_next_sync(), &run.log);
    thread::scope(|scope| {
        let first = scope.spawn(|| log.sync());
        begun.recv().unwrap();
        let (calling_to, calling) = mpsc::channel::<()>();
        let second = scope.spawn(move || {
            drop(calling_to);
            log.sync()
        });
        let _ = calling.recv();
        drop(release);
        assert!(first.join().unwrap().is_err() && second.join().unwrap().is_err());
    });
}

#[test]
fn appends_go_on_during_a_sync_and_the_next_sync_covers_them() {
    let (disk, run, faulty) = start_faulty();
    let (begun, release) = faulty.hold_next_sync();
    thread::scope(|scope| {
        scope.spawn(|| run.log.sync().unwrap());
        begun.recv().unwrap();
        run.log.append(b"meanwhile", false).unwrap();
        drop(release);
    });
    run.log.switch_to(run.log.prepare_segment().unwrap());
    let synced_bytes = faulty.state.lock().synced_bytes;
    assert_eq!(synced_bytes as usize, len_of(&disk.segment(1)));
}

#[test]
fn write_that_is_larger_than_the_free_space_is_refused_before_it_begins() {
    let (_disk, run, _) = start_faulty();
    assert!(run.log.reserve(1).is_ok());
    let refusal = run.log.reserve(1 << 62).err().unwrap();
    assert!(refusal.contains("No space left"), "{refusal}");
    assert!(!run.log.is_failing());
}
