//! What must hold of the redo log for any bytes. The fuzzer in `fuzz/` and a seeded test share it.
//!
//! Random bytes would never get past the first checksum. So an input is two bytes that choose some
//! damage, and then the bodies of frames, each after one byte of length. This module gives them the
//! headers that the format asks for.

use std::fs;

use atomicfs_engine::Error;
use atomicfs_engine::internal::faults::{RedoLog, RedoValue};
use crc_fast::{CrcAlgorithm, Digest};

/// The state of the index that the frames follow.
const STATE: u64 = 0x0123_4567_89ab_cdef;
/// Two bytes can stand for a value of 24, in a vector that doubles and in the copy that we are shown.
const MEMORY_PER_BYTE: u64 = 64;
/// The statements of an input of this length fit the log's file, even with a frame for each.
const FITS_THE_FILE: usize = 8 << 10;

/// A statement's text, and its values as `Debug` writes them.
type Statement = (String, String);

/// Panics if a property does not hold. Says whether the input had any statement, and decoded.
pub fn check(input: &[u8]) -> bool {
    assert_memory_is_bounded(input);
    let Some((&[place, bits], rest)) = input.split_first_chunk() else { return false };
    let bodies = split(rest);
    let (bytes, ends) = seal(&bodies);
    assert_memory_is_bounded(&bytes);

    let log = RedoLog::parse(&bytes, STATE);
    let whole = bodies.iter().take_while(|body| !body.is_empty()).count();
    assert_eq!(log.frames(), whole, "the log ends at the first empty frame, and no sooner");
    assert_eq!(RedoLog::parse(&bytes, !STATE).frames(), 0, "frames followed another state");
    assert_damage_ends_the_log(&bytes, &ends[..whole], place, bits);

    let (found, decodes) = statements(&log);
    let is_accepted = decodes && !found.is_empty();
    if is_accepted && input.len() <= FITS_THE_FILE {
        assert_round_trip(&log, bits);
    }
    is_accepted
}

fn split(mut input: &[u8]) -> Vec<&[u8]> {
    let mut bodies = Vec::new();
    while let Some((&len, rest)) = input.split_first() {
        let body;
        (body, input) = rest.split_at(rest.len().min(len.into()));
        bodies.push(body);
    }
    bodies
}

/// A log of these frames, and the offset at which each ends.
fn seal(bodies: &[&[u8]]) -> (Vec<u8>, Vec<usize>) {
    let (mut bytes, mut ends) = (Vec::new(), Vec::new());
    let mut chain = Digest::new_with_init_state(CrcAlgorithm::Crc64Nvme, !STATE);
    for body in bodies {
        chain.update(body);
        bytes.extend(u32::try_from(body.len()).unwrap().to_le_bytes());
        bytes.extend(chain.finalize().to_le_bytes());
        bytes.extend(*body);
        ends.push(bytes.len());
    }
    (bytes, ends)
}

/// Those that come before any error, and whether there was no error.
fn statements(log: &RedoLog) -> (Vec<Statement>, bool) {
    let mut found = Vec::new();
    let result = log.replay(|sql, values| found.push(statement(sql, values)));
    assert!(matches!(result, Ok(()) | Err(Error::IndexDamaged(_))), "{result:?}");
    (found, result.is_ok())
}

fn statement(sql: &str, values: &[RedoValue]) -> Statement {
    (sql.to_owned(), format!("{values:?}"))
}

/// No length or number in a log may decide how much is allocated.
fn assert_memory_is_bounded(bytes: &[u8]) {
    let used = allocation_counter::measure(|| drop(RedoLog::parse(bytes, STATE).replay(|_, _| {})));
    let limit = 1024 + MEMORY_PER_BYTE * bytes.len() as u64;
    assert!(used.bytes_max <= limit, "{} bytes took {} of memory", bytes.len(), used.bytes_max);
}

/// A frame that is changed, cut short or torn is lost with all after it, and none before it is.
fn assert_damage_ends_the_log(bytes: &[u8], ends: &[usize], place: u8, bits: u8) {
    let Some(end) = ends.last() else { return };
    let at = end * usize::from(place) / 256;
    let before = ends.partition_point(|&end| end <= at);
    let start = ends[..before].last().copied().unwrap_or(0);
    let expected = statements(&RedoLog::parse(&bytes[..start], STATE));
    assert!(statements(&RedoLog::parse(bytes, STATE)).0.starts_with(&expected.0));

    let (mut changed, mut torn) = (bytes.to_vec(), bytes.to_vec());
    changed[at] ^= bits.max(1);
    torn[at..].fill(0);
    let is_torn = torn[..ends[before]] != bytes[..ends[before]];
    for damaged in [&changed[..], &bytes[..at]].into_iter().chain(is_torn.then_some(&torn[..])) {
        let log = RedoLog::parse(damaged, STATE);
        assert_eq!(log.frames(), before, "the damage was at {at}");
        assert_eq!(statements(&log), expected, "the damage was at {at}");
        assert_memory_is_bounded(damaged);
    }
}

/// Has the real writer write the statements of `source`, and reads them back. It does so twice in
/// one file, so that the second log lies over the first. `choices` says which writes are abandoned.
fn assert_round_trip(source: &RedoLog, choices: u8) {
    // The writer takes only text that lasts for ever.
    static SQL: [&str; 4] = ["", "a", "DELETE FROM t", "é"];
    let directory = tempfile::tempdir().unwrap();
    for (state, mut choices) in [(!STATE, 0), (STATE, choices)] {
        let mut writer = RedoLog::start(directory.path(), state);
        let (mut kept, mut pending, mut frames) = (Vec::new(), Vec::new(), 0);
        let write = |text: &str, values: &[RedoValue]| {
            let sql = SQL[text.len() % SQL.len()];
            writer.note(sql, values);
            pending.push(statement(sql, values));
            choices = u8::rotate_right(choices, 2);
            match choices % 4 {
                // The write goes on.
                3 => {}
                2 => {
                    writer.abandon();
                    pending.clear();
                }
                _ => {
                    assert!(writer.append(), "there was room for the frame");
                    kept.append(&mut pending);
                    frames += 1;
                }
            }
        };
        source.replay(write).unwrap();
        let bytes = fs::read(directory.path().join("index.db-redo")).unwrap();
        let read = RedoLog::parse(&bytes, state);
        assert_eq!(read.frames(), frames);
        assert_eq!(statements(&writer), (kept.clone(), true));
        assert_eq!(statements(&read), (kept, true));
    }
}
