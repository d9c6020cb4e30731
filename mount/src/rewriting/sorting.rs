//! The sorted merge. Large inputs that are in order are read side by side. The rest are sorted in
//! memory, and what does not fit there is spilled, a sorted run at a time, to a nameless file.
//!
//! A *record* is a row by itself: the length of its key, the key, and the encoded row.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result};

use super::Inputs;
use super::column::{Position, Rows, put_len, take_string};
use super::footer::Part;
use super::input::Reader;
use super::keys::Keys;
use super::output::Output;

const SORT_BYTES: usize = 48 << 20;
/// For the inputs that are read side by side.
const STREAM_BYTES: u64 = 96 << 20;
const MAX_STREAMS: usize = 60;
/// Inputs that add up to less than this are quicker to sort than to check.
const WORTH_STREAMING_BYTES: u64 = 4 << 20;
const RUN_BUFFER_BYTES: usize = 32 << 10;

#[derive(Debug)]
pub struct SpillFailed;

impl std::fmt::Display for SpillFailed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a sort could not use its temporary file in the data directory")
    }
}

/// Sorted records. It puts the next into the buffer, and says whether there was one.
type Run<'a> = Box<dyn FnMut(&mut Vec<u8>) -> Result<bool> + 'a>;

fn key_of(mut record: &[u8]) -> &[u8] {
    take_string(&mut record).unwrap_or_default()
}

#[derive(Default)]
struct Records {
    bytes: Vec<u8>,
    /// Each with the beginning of its key, which decides most comparisons.
    places: Vec<(u128, Range<usize>)>,
}

impl Records {
    /// Adds the reader's next batch, and says whether there was one.
    fn read(&mut self, reader: &mut Reader, keys: &Keys, rows: &mut Rows) -> Result<bool> {
        rows.clear();
        if !reader.read_into(rows)? {
            return Ok(false);
        }
        let mut positions = vec![Position::default(); rows.columns.len()];
        for key in &keys.of(rows)? {
            let (key, start, mut prefix) = (key.data(), self.bytes.len(), [0; 16]);
            put_len(&mut self.bytes, key.len())?;
            self.bytes.extend_from_slice(key);
            rows.encode(&mut positions, &mut self.bytes)?;
            prefix.iter_mut().zip(key).for_each(|(to, from)| *to = *from);
            self.places.push((u128::from_be_bytes(prefix), start..self.bytes.len()));
        }
        Ok(true)
    }

    fn is_full(&self) -> bool {
        self.bytes.len() + size_of_val(self.places.as_slice()) >= SORT_BYTES
    }

    fn sort(&mut self) {
        let key = |place: &Range<usize>| (key_of(&self.bytes[place.start..]), place.start);
        self.places.sort_unstable_by(|one, other| {
            one.0.cmp(&other.0).then_with(|| key(&one.1).cmp(&key(&other.1)))
        });
    }

    fn copy(&self, at: usize, record: &mut Vec<u8>) -> bool {
        self.places.get(at).map(|(_, place)| self.bytes[place.clone()].clone_into(record)).is_some()
    }

    fn clear(&mut self) {
        self.bytes.clear();
        self.places.clear();
    }

    fn spill(&mut self, file: &Rc<File>) -> io::Result<Run<'static>> {
        self.sort();
        let mut out = BufWriter::with_capacity(1 << 20, &**file);
        let (start, mut left) = (out.stream_position()?, self.places.len());
        for (_, place) in &self.places {
            out.write_all(&place.len().to_ne_bytes())?;
            out.write_all(&self.bytes[place.clone()])?;
        }
        out.flush()?;
        self.clear();
        let mut from = BufReader::with_capacity(RUN_BUFFER_BYTES, Spilled(Rc::clone(file), start));
        Ok(Box::new(move |record| {
            let Some(fewer) = left.checked_sub(1) else { return Ok(false) };
            let mut len = [0; _];
            from.read_exact(&mut len).context(SpillFailed)?;
            record.resize(usize::from_ne_bytes(len), 0);
            left = fewer;
            from.read_exact(record).context(SpillFailed).map(|()| true)
        }))
    }
}

struct Spilled(Rc<File>, u64);

impl Read for Spilled {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|len| self.1 += *len as u64)
    }
}

/// About what reading all of a part's columns side by side takes: a page and a dictionary for each.
fn reading_bytes(part: &Part) -> u64 {
    let groups = part.metadata.row_groups().iter().map(|group| {
        let chunks = group.columns().iter();
        chunks.map(|it| it.uncompressed_size().unsigned_abs().min(2 << 20) + (256 << 10)).sum()
    });
    (3 << 20) + groups.max().unwrap_or(0u64) + part.metadata.memory_size() as u64
}

fn is_sorted(part: Part, keys: &Keys) -> Result<bool> {
    let (mut rows, mut last) = (Rows::new(part.columns()), Vec::new());
    let mut reader = Reader::of_columns(part, keys.columns());
    while reader.read_into(&mut rows)? {
        for key in &keys.of(&rows)? {
            if key.data() < last.as_slice() {
                return Ok(false);
            }
            key.data().clone_into(&mut last);
        }
        rows.clear();
    }
    Ok(true)
}

/// The inputs that need no sorting, largest first, for as long as there is memory to read them.
fn streams(inputs: &Inputs, keys: &Keys) -> Result<Vec<usize>> {
    let (mut by_size, mut streams, mut room) =
        (Vec::from_iter(0..inputs.sizes.len()), Vec::new(), STREAM_BYTES);
    by_size.sort_by_key(|&input| Reverse(inputs.sizes[input]));
    let is_worthwhile = inputs.sizes.iter().sum::<u64>() >= WORTH_STREAMING_BYTES;
    for input in by_size.into_iter().take(if is_worthwhile { MAX_STREAMS } else { 0 }) {
        let part = inputs.open(input)?;
        if let Some(left) = room.checked_sub(reading_bytes(&part))
            && is_sorted(part, keys)?
        {
            room = left;
            streams.push(input);
        }
    }
    Ok(streams)
}

fn stream(part: Part, keys: &Keys) -> Run<'_> {
    let (mut rows, mut records, mut next) = (Rows::new(part.columns()), Records::default(), 0);
    let mut reader = Reader::new(part);
    Box::new(move |record| {
        if next == records.places.len() {
            records.clear();
            records.read(&mut reader, keys, &mut rows)?;
            rows.clear();
            next = 0;
        }
        next += 1;
        Ok(records.copy(next - 1, record))
    })
}

/// A run, and its next record.
struct Head<'a> {
    record: Vec<u8>,
    number: usize,
    run: Run<'a>,
}

impl Ord for Head<'_> {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (key_of(&other.record), other.number).cmp(&(key_of(&self.record), self.number))
    }
}

impl PartialOrd for Head<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Head<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Head<'_> {}

pub fn merge(inputs: &Inputs, keys: &Keys, scratch: &Path, output: &mut Output) -> Result<()> {
    let (streams, mut runs) = (streams(inputs, keys)?, Vec::new());
    let (mut records, mut rows, mut spill) =
        (Records::default(), Rows::new(inputs.first.columns()), None);
    for input in 0..inputs.sizes.len() {
        let part = inputs.open(input)?;
        output.add_input(&part)?;
        if streams.contains(&input) {
            runs.push(stream(part, keys));
            continue;
        }
        let mut reader = Reader::new(part);
        while records.read(&mut reader, keys, &mut rows)? {
            if records.is_full() {
                let file = match &mut spill {
                    Some(file) => file,
                    none => {
                        none.insert(Rc::new(tempfile::tempfile_in(scratch).context(SpillFailed)?))
                    }
                };
                runs.push(records.spill(file).context(SpillFailed)?);
            }
        }
    }
    records.sort();
    let mut positions = 0..;
    runs.push(Box::new(move |record| {
        Ok(positions.next().is_some_and(|at| records.copy(at, record)))
    }));

    let mut heads = BinaryHeap::new();
    for (number, mut run) in runs.into_iter().enumerate() {
        let mut record = Vec::new();
        if run(&mut record)? {
            heads.push(Head { record, number, run });
        }
    }
    let mut unchecked_bytes = 0;
    while let Some(mut head) = heads.peek_mut() {
        let Head { record, run, .. } = &mut *head;
        let mut row = record.as_slice();
        take_string(&mut row)?;
        output.rows().decode(row)?;
        unchecked_bytes += row.len();
        if unchecked_bytes > RUN_BUFFER_BYTES {
            unchecked_bytes = 0;
            output.flush_if_full()?;
        }
        if !run(record)? {
            PeekMut::pop(head);
        }
    }
    Ok(())
}
