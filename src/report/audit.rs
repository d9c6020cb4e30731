//! Reads the audit trail, and counts the bytes of its entries before those can be reclaimed.

use std::collections::BTreeMap;
use std::io::Write;

use super::Line;
use crate::engine::Engine;
use crate::error::Result;
use crate::ids::FileId;
use crate::index::{At, Index};
use crate::ledger::{AuditEntry, AuditLine, read_audit};
use crate::view::{follow, parts_and_bytes};

/// Each entry with its bytes, which are `None` until they have been counted.
#[expect(clippy::option_option, reason = "a count can also have found nothing to count")]
fn entries(engine: &Engine) -> Vec<(AuditEntry, Option<Option<u64>>)> {
    let (mut entries, mut counts) = (Vec::new(), BTreeMap::new());
    for line in read_audit(engine.env().store.root()) {
        match line {
            AuditLine::Entry(entry) => entries.push(*entry),
            AuditLine::Bytes(key, bytes) => _ = counts.entry(key).or_insert(bytes),
        }
    }
    entries
        .into_iter()
        .map(|it| {
            let bytes = it.counted.and_then(|_| counts.get(&it.key()).copied());
            (it, bytes)
        })
        .collect()
}

fn count(index: &Index, entry: &AuditEntry) -> Result<Option<u64>> {
    let Some((mut id, ts)) = entry.counted else { return Ok(None) };
    let tree = match ts {
        Some(ts) if index.commit(ts)?.is_none() => return Ok(None),
        ts => index.tree(ts.map_or(At::Live, At::Commit)),
    };
    if id == FileId::NONE {
        let names = Vec::from_iter(entry.path.split(|it| *it == b'/').filter(|it| !it.is_empty()));
        match follow(tree, &names, None)? {
            Some((found, record)) if record.is_directory() => id = found,
            other => return Ok(other.map(|(_, record)| record.size())),
        }
    }
    tree.record(id)?.map(|_| Ok(parts_and_bytes(tree, id)?.1)).transpose()
}

pub(crate) fn measure_audited(engine: &Engine) -> Result<()> {
    let uncounted =
        engine.step(|state| state.take_uncounted()).unwrap_or_else(|| left_uncounted(engine));
    if uncounted.is_empty() {
        return Ok(());
    }
    let counts = engine.read(|index| {
        uncounted
            .iter()
            .map(|it| Ok(AuditLine::Bytes(it.key(), count(index, it)?)))
            .collect::<Result<Vec<_>>>()
    })?;
    for line in &counts {
        engine.step(|state| state.add_to_audit(Some(line)));
    }
    Ok(())
}

/// The entries that earlier mounts have not counted. Holding the whole trail would take tens of megabytes.
fn left_uncounted(engine: &Engine) -> Vec<AuditEntry> {
    let mut left = BTreeMap::new();
    for line in read_audit(engine.env().store.root()) {
        match line {
            AuditLine::Entry(it) => left.extend(it.counted.map(|_| (it.key(), *it))),
            AuditLine::Bytes(key, _) => _ = left.remove(&key),
        }
    }
    left.into_values().collect()
}

pub(super) fn audit(engine: &Engine, out: &mut dyn Write) -> Result<()> {
    engine.lock().add_to_audit(None);
    let entries = entries(engine);
    engine.read(|index| {
        for (it, bytes) in &entries {
            let bytes = bytes.map_or_else(|| count(index, it), Ok)?;
            let line = Line::default()
                .time("time", it.time)
                .with("ts", it.ts)
                .with("action", &it.action)
                .name("path", it.path.as_slice());
            let line = line
                .name("from", Some(it.from.as_slice()).filter(|it| !it.is_empty()))
                .with("to_ts", it.to_ts)
                .with("uuid", it.uuid);
            line.with("bytes", bytes).author(&it.author).with("host", &it.host).write(out)?;
        }
        Ok(())
    })
}
