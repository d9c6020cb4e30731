//! What holds the space.
//!
//! Each blob counts once, for the holder that would keep it longest. So the figures add up, and
//! each says what would be freed if that holder went, and all those after it in [`Holder`].

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;
use std::path::Path;
use uuid::Uuid;

use super::activity::open_drafts;
use super::line::Line;
use crate::engine::Engine;
use crate::error::Result;
use crate::format::{
    ASIDE_DIRECTORY, BACKUP_DIRECTORY, Extent, INDEX_FILE_NAME, REDO_FILE_NAME, Ts, Unfinished,
    WAL_FILE_NAME,
};
use crate::ids::{BlobId, TxnId};
use crate::index::{At, Index, Use, User};
use crate::metadata::names::dropped_name;
use crate::namespace::Namespace;
use crate::parts::Draft;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Holder {
    Live,
    /// Of several that show a blob, the newest.
    Snapshot(std::cmp::Reverse<Ts>, Vec<u8>),
    Dropped(Vec<u8>),
    Transaction(Vec<u8>),
    Unfinished,
    History,
    /// A process, by its pid and name, that has open a draft or a version that is otherwise gone.
    Handle(u32, String),
    Reclaiming,
    Index,
    Reserve,
    Aside,
}

/// What only the running catalog knows.
#[derive(Default)]
pub(super) struct Activity {
    transactions: HashMap<TxnId, Vec<u8>>,
    open_blobs: HashMap<BlobId, Holder>,
    drafts: Vec<std::sync::Arc<Draft>>,
}

impl Holder {
    fn line(&self, bytes: u64) -> Line {
        let (kind, name) = match self {
            Self::Live => ("live", None),
            Self::Snapshot(_, name) => ("snapshot", Some(name.as_slice())),
            Self::Dropped(name) => ("dropped", Some(name.as_slice())),
            Self::Transaction(name) => ("transaction", Some(name.as_slice())),
            Self::Unfinished => ("unfinished", None),
            Self::History => ("history", None),
            Self::Handle(_, process) => ("handle", Some(process.as_bytes())),
            Self::Reclaiming => ("reclaiming", None),
            Self::Index => ("index", None),
            Self::Reserve => ("reserve", None),
            Self::Aside => ("aside", None),
        };
        let pid = if let Self::Handle(pid, _) = self { Some(pid) } else { None };
        Line::default()
            .with("holder", kind)
            .with("bytes", bytes)
            .name("name", name)
            .with("pid", pid)
    }
}

fn bytes_under(path: &Path) -> u64 {
    use std::os::unix::fs::MetadataExt;
    match path.symlink_metadata() {
        Ok(it) if it.is_dir() => std::fs::read_dir(path)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| bytes_under(&entry.path()))
            .sum(),
        other => other.map_or(0, |it| it.blocks() * 512),
    }
}

fn activity(state: &Namespace) -> Activity {
    let transactions =
        state.transactions().all().map(|it| (it.branch.id, it.name.clone())).collect();
    let mut activity = Activity { transactions, drafts: open_drafts(state), ..Activity::default() };
    for (_, open) in state.handles().all() {
        for extent in state.handles().record(open.node.number()).map_or(&[][..], |it| it.extents())
        {
            let author = open.caller.author();
            activity.open_blobs.insert(extent.blob, Holder::Handle(author.pid, author.process));
        }
    }
    activity
}

/// It costs the history and the dropped tables, and one quick pass over the blobs' rows.
pub(super) fn space_lines(engine: &Engine) -> Result<Vec<Line>> {
    let (activity, env) = (activity(&engine.lock()), engine.env());
    let mut held = engine.read(|index| stored(index, &activity, &mut |_, _, _| {}))?;
    for draft in &activity.drafts {
        let author = draft.author();
        *held.entry(Holder::Handle(author.pid, author.process)).or_default() +=
            draft.stored_bytes();
    }
    let under = |name: &str| bytes_under(&env.store.root().join(name));
    held.extend([
        (
            Holder::Index,
            [INDEX_FILE_NAME, WAL_FILE_NAME, REDO_FILE_NAME, BACKUP_DIRECTORY]
                .map(under)
                .iter()
                .sum(),
        ),
        (Holder::Reserve, env.reserve.held()),
        (Holder::Aside, under(ASIDE_DIRECTORY)),
    ]);
    held.retain(|holder, bytes| {
        *bytes > 0 || matches!(holder, Holder::Live | Holder::Snapshot(..) | Holder::History)
    });
    Ok(held.iter().map(|(holder, bytes)| holder.line(*bytes)).collect())
}

/// `visit` hears of each blob that the live tree does not use, with the table that it was written in.
pub(super) fn stored(
    index: &Index,
    activity: &Activity,
    visit: &mut dyn FnMut(&Holder, Uuid, u64),
) -> Result<BTreeMap<Holder, u64>> {
    let mut held = BTreeMap::from([(Holder::History, 0)]);
    // Commits that are kept for a reason of their own.
    let mut kept = BTreeMap::new();
    // For each blob that more than the live tree uses: how many such uses, and their holder.
    let mut others = HashMap::<BlobId, (u64, Holder)>::new();
    let mut count = |extents: &[Extent], holder: &Holder| {
        for extent in extents {
            let (uses, first) = others.entry(extent.blob).or_insert_with(|| (0, holder.clone()));
            (*uses, *first) = (*uses + 1, holder.min(first).clone());
        }
    };
    let (live, mut seen) = (index.tree(At::Live), std::collections::HashSet::new());
    for row in index.all_dropped()? {
        let holder = Holder::Dropped(dropped_name(&row.dropped));
        kept.extend(
            row.dropped
                .before_removal
                .filter(|_| row.can_come_back() && row.dropped.table_name.is_some())
                .map(|ts| (ts, holder.clone())),
        );
        if !row.reclaiming {
            live.walk(row.id, |_, _, child| {
                let record = &child.row.value;
                if record.nlink == 1 || seen.insert(child.id) {
                    count(record.extents(), &holder);
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
    }
    for pin in index.pins()? {
        let holder = Holder::Snapshot(std::cmp::Reverse(pin.ts), pin.name);
        held.insert(holder.clone(), 0);
        kept.insert(pin.ts, holder);
    }
    index.each_other_use(&mut |Use { user, record, .. }| {
        let holder = match user {
            User::Past(created, deleted) => kept
                .range(created..deleted)
                .map(|(_, it)| it)
                .min()
                .cloned()
                .unwrap_or(Holder::History),
            User::Staged(set) => activity
                .transactions
                .get(&set)
                .cloned()
                .map_or(Holder::Reclaiming, Holder::Transaction),
            User::Live(_) | User::Unfinished => Holder::Unfinished,
        };
        count(record.extents(), &holder);
        Ok(())
    })?;
    // What an unfinished append has added to a blob goes with it, whoever holds the rest.
    let appended: HashMap<_, _> = (index.all_unfinished()?.iter())
        .filter_map(Unfinished::continued)
        .map(|(extent, before)| (extent.blob, extent.len.saturating_sub(before.start)))
        .collect();
    let mut live_bytes = index.used_bytes()?.1;
    for (id, (uses, holder)) in others {
        let Some(blob) = index.blob(id)? else { continue };
        let added = appended.get(&id).map_or(0, |&added| added.min(blob.blocks * 512));
        let rest = if blob.refs <= uses { blob.blocks * 512 - added } else { 0 };
        live_bytes = live_bytes.saturating_sub(added + rest);
        *held.entry(Holder::Unfinished).or_default() += added;
        visit(&holder, blob.home, rest);
        *held.entry(holder).or_default() += rest;
    }
    held.insert(Holder::Live, live_bytes);
    for blob in index.unused_blobs(0, u32::MAX)? {
        *held
            .entry(activity.open_blobs.get(&blob.id).cloned().unwrap_or(Holder::Reclaiming))
            .or_default() += blob.blocks * 512;
    }
    Ok(held)
}
