//! Cuts files into pieces, fills packs with them, and uploads several packs at once.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use uuid::Uuid;

use super::objects::{Replica, TRANSFERS, in_memory, pack_key};
use crate::cluster::{Job, Urgency, is_zeros};
use crate::error::Result;
use crate::format::{Pack, Piece, Sum};
use crate::ids::BlobId;
use crate::runtime;
use crate::store::checksum;

const PIECE_BYTES: u64 = 1 << 20;
const PACK_BYTES: usize = 4 << 20;

/// The packs of one entry.
pub(super) struct Upload {
    replica: Arc<Replica>,
    pack: Pack,
    buffer: Vec<u8>,
    jobs: VecDeque<Job<()>>,
}

/// The piece of a file that follows `before` and ends by `end`, with its bytes.
pub(super) fn read_piece(
    file: &File,
    (blob, home): (BlobId, Uuid),
    before: Sum,
    end: u64,
) -> std::io::Result<(Piece, Vec<u8>)> {
    let len = PIECE_BYTES.min(end - before.len);
    // There is room for the seal.
    let mut bytes = Vec::with_capacity(in_memory(len) + 32);
    bytes.resize(in_memory(len), 0);
    file.read_exact_at(&mut bytes, before.len)?;
    let after = Sum { len: before.len + len, checksum: checksum::extend(before.checksum, &bytes) };
    Ok((Piece { blob, home, before, after, place: None, is_moved: false }, bytes))
}

/// The bytes that a file has in a piece's place, if they are the piece's.
pub(super) fn bytes_in(file: &File, piece: &Piece) -> Option<Vec<u8>> {
    let (found, bytes) =
        read_piece(file, (piece.blob, piece.home), piece.before, piece.after.len).ok()?;
    (found.after == piece.after).then_some(bytes)
}

impl Upload {
    pub fn new(replica: &Arc<Replica>, entry: u64) -> Self {
        // Far apart from the names that an earlier attempt at this entry has used.
        let pack = Pack { entry, name: runtime::new_uuid().as_fields().0 };
        Self { replica: Arc::clone(replica), pack, buffer: Vec::new(), jobs: VecDeque::new() }
    }

    /// Gives a piece its place.
    pub fn add(&mut self, piece: Piece, bytes: Vec<u8>) -> Result<Piece> {
        if is_zeros(&bytes) {
            return Ok(Piece { place: None, ..piece });
        }
        let place = (self.pack, self.buffer.len() as u64);
        self.buffer.extend(self.replica.seal_piece(place, bytes)?);
        if self.buffer.len() >= PACK_BYTES {
            self.end_pack()?;
        }
        Ok(Piece { place: Some(place), ..piece })
    }

    /// Adds a file that is no blob, in packs of its own.
    pub fn add_file(&mut self, file: &File) -> Result<Vec<Piece>> {
        self.end_pack()?;
        let (mut pieces, mut sum, len) = (Vec::new(), Sum::default(), file.metadata()?.len());
        while sum.len < len {
            let (piece, bytes) = read_piece(file, (BlobId::NONE, Uuid::nil()), sum, len)?;
            sum = piece.after;
            pieces.push(self.add(piece, bytes)?);
        }
        Ok(pieces)
    }

    fn end_pack(&mut self) -> Result<()> {
        if self.buffer.is_empty() {
            return Ok(());
        }
        if self.jobs.len() >= TRANSFERS {
            self.jobs.pop_front().map_or(Ok(()), Job::wait)?;
        }
        let (replica, key, bytes) =
            (Arc::clone(&self.replica), pack_key(self.pack), std::mem::take(&mut self.buffer));
        self.jobs
            .push_back(self.replica.pool.start(Urgency::Now, move || replica.put(&key, &bytes)));
        self.pack.name = self.pack.name.wrapping_add(1);
        Ok(())
    }

    /// Returns when every pack is in the replica.
    pub fn finish(&mut self) -> Result<()> {
        self.end_pack()?;
        self.jobs.drain(..).try_for_each(Job::wait)
    }
}
