//! One round of replication: the bytes that are new, and then the entry that leads to them.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use super::source::{Asked, Cut, News, Scratch, Source, UsedBlob, ask};
use super::upload::{Upload, bytes_in, read_piece};
use super::writer::Writer;
use crate::error::{AtPath, Error, Result};
use crate::format::{self, Clock, EntryKind, Piece, Point, ReplicaBase, Sum};
use crate::ids::BlobId;
use crate::index::{Index, IndexWriter};
use crate::report::Line;
use crate::store::{self, checksum};

/// An interruption loses at most this much of an upload.
const BYTES_PER_ENTRY: u64 = 256 << 20;
const PIECES_PER_ENTRY: usize = 20_000;
/// A base is due after this many entries, or after one for each page of the index if that is more.
const ENTRIES_PER_BASE: u64 = 2000;

/// What a round has done.
pub(super) struct Sent {
    pub point: Point,
    pub bytes: u64,
    /// The stored files that are damaged, and so have no sound copy in the replica either.
    pub damaged: Vec<String>,
}

impl Sent {
    pub fn line(&self, url: &str) -> Line {
        let line = Line::default().with("url", url).with("ts", self.point.ts.0);
        line.with("sent_bytes", self.bytes).with("damaged", &self.damaged)
    }
}

struct Round<'a> {
    writer: &'a mut Writer,
    source: &'a dyn Source,
    go_on: &'a mut dyn FnMut(u64, u64) -> bool,
    upload: Upload,
    /// The pieces for the next entry, and their bytes.
    pending: (Vec<Piece>, u64),
    total: u64,
    sent: Sent,
}

impl Writer {
    /// No base is made only for its age, unless the last is older than `least_age`. With `is_thorough`, even
    /// if nothing has committed, it sends the open live files and makes sure that the replica is still there.
    pub(super) fn send(
        &mut self,
        source: &dyn Source,
        is_thorough: bool,
        least_age: Duration,
        go_on: &mut dyn FnMut(u64, u64) -> bool,
    ) -> Result<Sent> {
        self.catch_up()?;
        let is_due = self.notes.bases.last().is_none_or(|&(number, time, index_bytes)| {
            // Only a new base lets old history go.
            Clock::default().now().since(time) > least_age.max(self.retain / 4)
                || self.notes.next - number > ENTRIES_PER_BASE.max(index_bytes / 4096)
        });
        let after = self.notes.point.filter(|_| !is_due).map(|it| it.position);
        let captured = self.notes.point.filter(|_| !is_thorough).map(|it| it.ts);
        let (Cut { point, news }, _held) = ask(source, Asked::Cut { after, captured })?;
        let mut sent = Sent { point, bytes: 0, damaged: Vec::new() };
        if after != Some(point.position) {
            sent = self.writing(|writer| {
                let upload = Upload::new(&writer.replica, writer.notes.next);
                let mut round = Round {
                    writer,
                    source,
                    go_on,
                    upload,
                    pending: (Vec::new(), 0),
                    total: 0,
                    sent,
                };
                match news {
                    News::Steps(steps, blobs) => round.send_steps(steps, &blobs),
                    News::Everything(copy) => round.send_base(&copy),
                }
                .map(|()| round.sent)
            })?;
        } else if is_thorough {
            self.require_last_word()?;
        }
        self.trim().map(|()| sent)
    }
}

fn each_blob(index: &Index, mut visit: impl FnMut(UsedBlob) -> Result<()>) -> Result<()> {
    let mut after = BlobId::NONE;
    while let Some(row) = index.used_blob_after(after)? {
        after = row.id;
        visit(UsedBlob::of(&row))?;
    }
    Ok(())
}

impl Round<'_> {
    fn send_steps(&mut self, steps: Vec<u8>, blobs: &[UsedBlob]) -> Result<()> {
        blobs.iter().try_for_each(|it| self.count(*it))?;
        blobs.iter().try_for_each(|it| self.send_blob(*it))?;
        self.append(EntryKind::Steps(self.sent.point, steps))
    }

    fn send_base(&mut self, copy: &Path) -> Result<()> {
        let copy = self.writer.store.root().join(copy);
        let index = IndexWriter::open_scratch(&copy)?;
        // A damaged index must not take the place of a sound one.
        index.check_pages(false)?;
        index.make_checkpoint(None)?;
        index.transaction(|| {
            each_blob(&index, |it| self.count(it))?;
            each_blob(&index, |it| self.send_blob(it))
        })?;
        self.save_progress()?;
        let (freed, (list, unused)) = index.transaction(|| {
            let freed = self.free_packs(&index)?;
            self.save_progress()?;
            Ok((freed, self.list_pieces(&index)?))
        })?;
        // What the base does not list must be sent again if a later commit uses it.
        let pieces = &self.writer.pieces;
        pieces.write(|| unused.iter().try_for_each(|it| pieces.forget_blob(*it)))?;
        drop(index);
        let (index, list) =
            (self.upload.add_file(&File::open(&copy).at(&copy)?)?, self.upload.add_file(&list)?);
        let (point, takeover) = (self.sent.point, self.writer.notes.takeover);
        self.append(EntryKind::Base(ReplicaBase { point, takeover, index, list, freed }))
    }

    /// The packs that the new base does without. What is left in one that is a quarter unused is sent again.
    fn free_packs(&mut self, index: &Index) -> Result<Vec<format::Pack>> {
        let mut freed = Vec::new();
        for (pack, bytes) in self.writer.pieces.packs_with_bytes()? {
            let mut used = Vec::new();
            for piece in self.writer.pieces.in_pack(pack)? {
                used.extend(index.blob(piece.blob)?.map(|row| Piece {
                    home: row.home,
                    is_moved: true,
                    ..piece
                }));
            }
            let stored = |it: &Piece| {
                let range = self.writer.replica.range_of(it);
                range.end - range.start
            };
            if 4 * used.iter().map(stored).sum::<u64>() > 3 * bytes {
                continue;
            }
            let read = |it: &Piece| {
                Some((*it, bytes_in(&self.writer.store.peek(it.blob, it.home).ok()?, it)?))
            };
            // If the data directory has lost one of them, the pack has the only copy.
            if let Some(all) = used.iter().map(read).collect::<Option<Vec<_>>>() {
                all.into_iter().try_for_each(|(piece, bytes)| self.add(piece, bytes))?;
                freed.push(pack);
            }
        }
        Ok(freed)
    }

    /// The list for a base, and the blobs that it leaves out.
    fn list_pieces(&self, index: &Index) -> Result<(File, Vec<BlobId>)> {
        let (mut list, mut unused) =
            (BufWriter::new(Scratch::new(self.writer.store.root())?.create()?), Vec::new());
        self.writer.pieces.each(|piece| {
            match index.blob(piece.blob)? {
                Some(_) => list.write_all(&format::encode(&piece)?)?,
                None => unused.push(piece.blob),
            }
            Ok(())
        })?;
        Ok((list.into_inner().map_err(std::io::IntoInnerError::into_error)?, unused))
    }

    fn count(&mut self, blob: UsedBlob) -> Result<()> {
        self.total += blob.len.saturating_sub(self.writer.pieces.sum_of(blob.id)?.len);
        Ok(())
    }

    /// It is `None` if nothing uses the blob any more, or if its file is missing.
    fn open(&mut self, blob: UsedBlob) -> Result<Option<File>> {
        self.writer.store.locate(blob.id, blob.home)?;
        match self.writer.store.peek(blob.id, blob.home) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
            other => return Ok(Some(other?)),
        }
        match ask::<Option<UsedBlob>>(self.source, Asked::Blob(blob.id))?.0 {
            Some(now) if now.home != blob.home => return self.open(now),
            Some(_) => self.note_damaged(blob),
            None => {}
        }
        Ok(None)
    }

    fn note_damaged(&mut self, blob: UsedBlob) {
        self.sent.damaged.push(store::path_of(blob.home, blob.id).display().to_string());
    }

    fn send_blob(&mut self, blob: UsedBlob) -> Result<()> {
        let mut sum = self.writer.pieces.sum_of(blob.id)?;
        if sum.len == blob.len && (sum == blob.sum || blob.sum.len < blob.len) {
            return Ok(());
        }
        let Some(file) = self.open(blob)? else { return Ok(()) };
        let leads_to_its_sum =
            |from: Sum| checksum::read(&file, from, blob.sum.len).is_ok_and(|it| it == blob.sum);
        // The end of a blob can be taken back, as by a power cut, and then be written anew.
        let has_diverged = sum.len > blob.len
            || (sum.len > 0 && sum.len <= blob.sum.len && !leads_to_its_sum(sum));
        if has_diverged && leads_to_its_sum(Sum::default()) {
            sum = Sum::default();
        }
        while sum.len < blob.len {
            let Ok((piece, bytes)) = read_piece(&file, (blob.id, blob.home), sum, blob.len) else {
                break;
            };
            // Without its last piece, a damaged blob cannot be taken for whole.
            if piece.after.len == blob.sum.len && piece.after != blob.sum {
                break;
            }
            sum = piece.after;
            self.add(piece, bytes)?;
        }
        if sum.len < blob.len
            && ask::<Option<UsedBlob>>(self.source, Asked::Blob(blob.id))?
                .0
                .is_some_and(|it| it.len >= blob.len)
        {
            self.note_damaged(blob);
        }
        Ok(())
    }

    fn add(&mut self, piece: Piece, bytes: Vec<u8>) -> Result<()> {
        let piece = self.upload.add(piece, bytes)?;
        let len = piece.place.map_or(0, |_| piece.len());
        self.total = self.total.saturating_sub(piece.len() - len);
        self.sent.bytes += len;
        self.pending.0.push(piece);
        self.pending.1 += len;
        if !(self.go_on)(self.sent.bytes, self.total) {
            return Err(Error::Interrupted);
        }
        if self.pending.1 >= BYTES_PER_ENTRY || self.pending.0.len() >= PIECES_PER_ENTRY {
            self.save_progress()
        } else {
            Ok(())
        }
    }

    fn save_progress(&mut self) -> Result<()> {
        if self.pending.0.is_empty() { Ok(()) } else { self.append(EntryKind::Progress) }
    }

    fn append(&mut self, kind: EntryKind) -> Result<()> {
        self.upload.finish()?;
        self.writer.append(std::mem::take(&mut self.pending).0, kind)?;
        self.upload = Upload::new(&self.writer.replica, self.writer.notes.next);
        Ok(())
    }
}
