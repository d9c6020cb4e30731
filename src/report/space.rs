//! What holds the space.
//!
//! Each blob counts once, for the holder that would keep it longest. So the figures add up, and
//! each says what would be freed if that holder went, and all those after it in [`Holder`].

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;
use std::path::Path;

use super::line::Line;
use crate::catalog::{Catalog, State};
use crate::error::Result;
use crate::index::{self, At, Index, Use, User};
use crate::metadata::names::dropped_name;
use crate::model::{Id, Ts};
use crate::{backup, check};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Holder {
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
struct Activity {
    transactions: HashMap<Id, Vec<u8>>,
    open_blobs: HashMap<Id, Holder>,
    drafts: Vec<std::sync::Arc<crate::parts::Draft>>,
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

impl State {
    fn activity(&self) -> Activity {
        let transactions =
            self.transactions.all().map(|it| (it.branch.id, it.name.clone())).collect();
        let mut activity =
            Activity { transactions, drafts: self.open_drafts(), ..Activity::default() };
        for (_, open) in self.handles.all() {
            for extent in self.handles.record(open.node.number()).map_or(&[][..], |it| it.extents())
            {
                let author = open.caller.author();
                activity.open_blobs.insert(extent.blob, Holder::Handle(author.pid, author.process));
            }
        }
        activity
    }
}

impl Catalog {
    /// It costs the history and the dropped tables, and one quick pass over the blobs' rows.
    pub(super) fn space_lines(&self) -> Result<Vec<Line>> {
        let (activity, env) = (self.lock().activity(), &self.shared.env);
        let mut held = self.shared.read(|index| stored(index, &activity))?;
        for draft in &activity.drafts {
            let author = draft.author();
            *held.entry(Holder::Handle(author.pid, author.process)).or_default() +=
                draft.stored_bytes();
        }
        let under = |name: &str| bytes_under(&env.store.root().join(name));
        held.extend([
            (
                Holder::Index,
                [index::FILE_NAME, index::LOG_FILE_NAME, index::REDO_FILE_NAME, backup::DIRECTORY]
                    .map(under)
                    .iter()
                    .sum(),
            ),
            (Holder::Reserve, env.reserve.held()),
            (Holder::Aside, under(check::ASIDE)),
        ]);
        held.retain(|holder, bytes| {
            *bytes > 0 || matches!(holder, Holder::Live | Holder::Snapshot(..) | Holder::History)
        });
        Ok(held.iter().map(|(holder, bytes)| holder.line(*bytes)).collect())
    }
}

fn stored(index: &Index, activity: &Activity) -> Result<BTreeMap<Holder, u64>> {
    let mut held = BTreeMap::from([(Holder::History, 0)]);
    // Commits that are kept for a reason of their own.
    let mut kept = BTreeMap::new();
    // For each blob that more than the live tree uses: how many such uses, and their holder.
    let mut others = HashMap::<Id, (u64, Holder)>::new();
    let mut count = |extents: &[crate::model::Extent], holder: &Holder| {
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
    let mut live_bytes = index.used_bytes()?.1;
    for (id, (uses, holder)) in others {
        if let Some(blob) = index.blob(id)?.filter(|blob| blob.refs <= uses) {
            live_bytes = live_bytes.saturating_sub(blob.blocks * 512);
            *held.entry(holder).or_default() += blob.blocks * 512;
        }
    }
    held.insert(Holder::Live, live_bytes);
    for blob in index.unused_blobs(0, u32::MAX)? {
        *held
            .entry(activity.open_blobs.get(&blob.id).cloned().unwrap_or(Holder::Reclaiming))
            .or_default() += blob.blocks * 512;
    }
    Ok(held)
}
