//! `atomicfs du`: what each database and table holds, and what is kept of its past.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use uuid::Uuid;

use super::Line;
use super::space::{Activity, Holder, stored};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::ids::FileId;
use crate::index::{At, Index};
use crate::metadata::Limits;
use crate::node::{Caller, Permission};
use crate::view::{parts_and_bytes, still_allows};

const FIELDS: [&str; 4] = ["live_bytes", "history_bytes", "pinned_bytes", "dropped_bytes"];

#[derive(Default)]
struct Usage {
    bytes: [u64; FIELDS.len()],
    max_bytes: Option<u64>,
}

/// By a database's name, and a table's. What was dropped counts under the name that it had.
type ByName = BTreeMap<Vec<Vec<u8>>, Usage>;

fn add(all: &mut ByName, names: &[Vec<u8>], bytes: [u64; FIELDS.len()]) {
    for depth in 1..=names.len() {
        let sums = &mut all.entry(names[..depth].to_vec()).or_default().bytes;
        for (sum, more) in sums.iter_mut().zip(bytes) {
            *sum = sum.saturating_add(more);
        }
    }
}

/// `caller` is `None` for someone who may see everything. Others see only their own tables.
fn add_up(index: &Index, caller: Option<&Caller>, wanted: &[Vec<u8>]) -> Result<ByName> {
    let mut past = HashMap::<Uuid, [u64; FIELDS.len()]>::new();
    stored(index, &Activity::default(), &mut |holder, home, bytes| {
        let field = match holder {
            Holder::History => 1,
            Holder::Snapshot(..) => 2,
            Holder::Dropped(_) => 3,
            _ => return,
        };
        past.entry(home).or_default()[field] += bytes;
    })?;
    let is_wanted = |names: &[Vec<u8>]| names.iter().zip(wanted).all(|(one, other)| one == other);
    let is_own = |uid| caller.is_none_or(|it| it.uid == uid);
    let (tree, mut all) = (index.tree(At::Live), ByName::new());
    tree.each_child(FileId::ROOT, |database| {
        let names = vec![database.name];
        if !is_wanted(&names)
            || !caller.map_or(Ok(true), |it| {
                still_allows(index, it, database.id, Some(Permission::List))
            })?
        {
            return Ok(());
        }
        all.entry(names.clone()).or_default().max_bytes =
            Limits::of(&tree.xattrs(database.id)?).max_bytes;
        tree.each_child(database.id, |table| {
            let (names, record) = ([names[0].clone(), table.name], table.row.value);
            if is_wanted(&names) && is_own(record.uid) {
                let mut bytes =
                    record.container().and_then(|it| past.remove(&it.uuid)).unwrap_or_default();
                bytes[0] = parts_and_bytes(tree, table.id)?.1;
                add(&mut all, &names, bytes);
                all.entry(names.to_vec()).or_default().max_bytes =
                    Limits::of(&tree.xattrs(table.id)?).max_bytes;
            }
            Ok(())
        })
    })?;
    for row in index.all_dropped()?.into_iter().filter(|it| is_own(it.dropped.owner_uid)) {
        let Some(table) = row.dropped.table_name.filter(|it| !it.is_empty()) else { continue };
        let names = [row.dropped.database_name, table];
        if let Some(bytes) = past.remove(&row.dropped.uuid).filter(|_| is_wanted(&names)) {
            add(&mut all, &names, bytes);
        }
    }
    // What is left was written in tables that have gone since.
    for bytes in past
        .into_values()
        .filter(|it| caller.is_none() && wanted.is_empty() && it.iter().any(|it| *it > 0))
    {
        add(&mut all, &[Vec::new()], bytes);
    }
    Ok(all)
}

/// Writes a line for each database, and after it one for each of its tables, the largest first.
pub(crate) fn usage(
    engine: &Engine,
    caller: &Caller,
    path: &Path,
    out: &mut dyn Write,
) -> Result<()> {
    let wanted = Vec::from_iter(path.iter().map(|it| it.as_bytes().to_vec()));
    if wanted.len() > 2 {
        return Err(Error::Invalid("expected the mount point, a database or a table"));
    }
    let caller = (!engine.lock().acts_for(caller, 0)).then_some(caller);
    let all = engine.read(|index| add_up(index, caller, &wanted))?;
    if !wanted.is_empty() && !all.contains_key(&wanted) {
        let hidden = Error::NotPermitted(
            "it is not there, or is another user's; `du` shows you only your own tables",
        );
        return Err(caller.map_or(Error::NotFound, |_| hidden));
    }
    let total = |names: &[Vec<u8>]| {
        all.get(names).map_or(0, |it| it.bytes.into_iter().fold(0, u64::saturating_add))
    };
    let mut lines = Vec::from_iter(all.iter().filter(|(names, _)| names.len() >= wanted.len()));
    lines.sort_by_cached_key(|(names, _)| {
        (!total(&names[..1]), names[0].clone(), names.len(), !total(names))
    });
    lines.into_iter().try_for_each(|(names, usage)| {
        let line = Line::default()
            .name("database", Some(names[0].as_slice()).filter(|it| !it.is_empty()))
            .name("table", names.get(1).map(Vec::as_slice));
        let line = FIELDS
            .iter()
            .zip(usage.bytes)
            .fold(line, |line, (field, bytes)| line.with(field, bytes));
        line.with("bytes", total(names)).with("max_bytes", usage.max_bytes).write(out)
    })
}
