//! `scrub --replica`: reads back all that the newest state of a replica needs, and mends it from the data directory.

use std::io::Write;
use std::ops::ControlFlow;
use std::time::Duration;

use super::objects::{Replica, base_key, damaged, in_memory, pack_key};
use super::replay::base_at;
use super::source::{Asked, Source, UsedBlob, ask};
use super::upload::bytes_in;
use super::writer::Writer;
use crate::check::Finding;
use crate::error::{Error, Result};
use crate::format::{Pack, Piece};
use crate::report::Line;

const PACKS_PER_STEP: usize = 64;

/// A pack's bytes, and those of its pieces that are damaged.
type Checked = (Pack, Vec<u8>, Vec<(Piece, String)>);

fn check_pack(replica: &Replica, (pack, pieces): (Pack, Vec<Piece>)) -> Result<Checked> {
    let stored = replica.get(&pack_key(pack))?;
    let check =
        |it: &Piece| Some((*it, replica.open_piece(it, stored.as_deref(), 0).err()?.to_string()));
    let damaged = pieces.iter().filter_map(check).collect();
    Ok((pack, stored.unwrap_or_default(), damaged))
}

impl Writer {
    pub(super) fn check(
        &mut self,
        source: &dyn Source,
        from: u64,
        repair: bool,
        out: &mut dyn Write,
    ) -> Result<()> {
        self.catch_up()?;
        if from == 0 {
            self.check_log(source, repair, out)?;
        }
        let (all, mut packs) = (self.pieces.packs_with_bytes()?, Vec::new());
        for (pack, _) in all.iter().skip(in_memory(from)).take(PACKS_PER_STEP) {
            packs.extend(Some((*pack, self.pieces.in_pack(*pack)?)).filter(|it| !it.1.is_empty()));
        }
        let (mut bytes, mut findings) = (0, Vec::new());
        self.replica.in_parallel(packs, check_pack, |(pack, mut stored, damaged)| {
            bytes += stored.len();
            let mut is_mended = false;
            for (piece, detail) in damaged {
                let repaired = repair && self.put_back(source, &piece, &mut stored)?;
                findings.push((piece.blob, detail, repaired));
                is_mended |= repaired;
            }
            if is_mended {
                self.replica.put(&pack_key(pack), &stored)?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        if !findings.is_empty() {
            // One piece that stays damaged counts for its whole blob, and the last finding about a blob wins.
            findings.sort_by_key(|(_, _, repaired)| !repaired);
            out.write_all(&ask::<Vec<u8>>(source, Asked::Findings(findings))?.0)?;
        }
        let done = all.len().min(in_memory(from) + PACKS_PER_STEP);
        let line = Line::default()
            .with("next", if done < all.len() { done } else { 0 })
            .with("bytes", bytes);
        line.with("done", done).with("total", all.len()).write(out)
    }

    /// Puts the data directory's copy of a piece into the bytes of its pack, if that copy is sound.
    fn put_back(&self, source: &dyn Source, piece: &Piece, pack: &mut Vec<u8>) -> Result<bool> {
        let blob = ask::<Option<UsedBlob>>(source, Asked::Blob(piece.blob))?.0;
        let bytes = blob.and_then(|it| bytes_in(&self.store.peek(it.id, it.home).ok()?, piece));
        let Some((bytes, place)) = bytes.zip(piece.place) else { return Ok(false) };
        let range = self.replica.range_of(piece);
        pack.resize(pack.len().max(in_memory(range.end)), 0);
        pack[in_memory(range.start)..in_memory(range.end)]
            .copy_from_slice(&self.replica.seal_piece(place, bytes)?);
        Ok(true)
    }

    /// Checks the newest base and the entries since. A new base mends those.
    fn check_log(&mut self, source: &dyn Source, repair: bool, out: &mut dyn Write) -> Result<()> {
        let (replica, go_on) = (&self.replica, ControlFlow::Continue(()));
        let Some(&(first, ..)) = self.notes.bases.last() else {
            return Err(super::replay::no_base(replica));
        };
        let checked = replica.each_entry(first..self.notes.next, |_, _| Ok(go_on)).and_then(|()| {
            let base = base_at(replica, first)?
                .filter(|_| replica.bases().is_ok_and(|all| all.contains(&first)));
            let base = base.ok_or_else(|| damaged(&base_key(first), "is missing"))?;
            replica.in_parallel(
                [base.index, base.list].concat(),
                |it, piece| it.read(&piece),
                |_| Ok(go_on),
            )
        });
        let Err(error @ Error::Damaged(_)) = checked else { return checked };
        if repair {
            self.notes.point = None;
            self.send(source, true, Duration::ZERO, &mut |_, _| true)?;
        }
        Finding {
            problem: "replica",
            detail: error.to_string(),
            repaired: repair,
            ..Finding::default()
        }
        .write(out)
    }
}
