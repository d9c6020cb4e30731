//! The one reading path: the catalog as a tree, from a point of view.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use serde::de::DeserializeOwned;

use super::value::{Key, params};
use super::{Index, decoded};
use crate::error::{Error, Result};
use crate::format::{Link, Record, Row, Ts, Xattrs};
use crate::ids::{FileId, TxnId};
use crate::index::value::Params;

/// A point of view.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum At {
    Live,
    Commit(Ts),
    /// A staged set over a commit, or over the live tree if that is [`Ts::NEWEST`].
    Staged(TxnId, Ts),
}

#[derive(Clone, Copy)]
pub(crate) struct Tree<'a> {
    index: &'a Index,
    at: At,
}

/// One name of a directory, with what it names.
#[derive(Clone)]
pub(crate) struct Child {
    pub name: Vec<u8>,
    pub id: FileId,
    pub row: Row<Record>,
}

impl Index {
    /// Notes a live record as it is stored.
    pub(super) fn remember(&self, id: FileId, row: &Row<Record>) {
        if self.redo.borrow().is_some() || self.overlay.borrow().is_some() {
            self.recent.set(id, row);
        }
    }

    pub fn tree(&self, at: At) -> Tree<'_> {
        Tree { index: self, at }
    }

    /// A file's live record, or else the last one that history still has.
    pub fn last_record(&self, id: FileId) -> Result<Option<Record>> {
        if let Some(row) = self.tree(At::Live).record(id)? {
            return Ok(Some(row.value));
        }
        let sql = "SELECT body FROM (
                 SELECT created, body FROM records WHERE key = ?1
                 UNION ALL SELECT created, body FROM past_records WHERE key = ?1
             ) ORDER BY created DESC LIMIT 1";
        self.first(sql, [Key::Record(id)], |row| decoded(row, 0))
    }

    /// The extended attributes that go with [`Self::last_record`].
    pub fn last_xattrs(&self, id: FileId) -> Result<Xattrs> {
        let live = self.tree(At::Live);
        if live.record(id)?.is_some() {
            return live.xattrs(id);
        }
        let sql = "SELECT created, body FROM records WHERE key = ?1
            UNION ALL
            SELECT created, body FROM past_records
            WHERE key = ?1 AND deleted >= (SELECT max(deleted) FROM past_records WHERE key = ?2)
            ORDER BY created DESC LIMIT 1";
        Ok(self
            .first(sql, [Key::Xattrs(id), Key::Record(id)], |row| decoded(row, 1))?
            .unwrap_or_default())
    }

    /// The file that last had a name that is now free, and the commit that took it away.
    pub fn last_ended(&self, parent: FileId, name: &[u8]) -> Result<Option<(FileId, Ts)>> {
        if let Some(ts) = self.unfolded() {
            let sql = "SELECT child FROM entries WHERE parent = ?1 AND name = ?2";
            if let Some(child) = self.maybe(sql, params![parent, name])? {
                return Ok(Some((child, ts)));
            }
        }
        self.first(
            "SELECT child, deleted FROM past_entries WHERE parent = ?1 AND name = ?2
            ORDER BY created DESC LIMIT 1",
            params![parent, name],
            |row| Ok(row.try_into()?),
        )
    }

    /// The name that a file which has gone had last, if history still has it.
    pub fn last_link(&self, id: FileId) -> Result<Option<Link>> {
        let sql =
            "SELECT parent, name FROM past_entries WHERE child = ?1 ORDER BY deleted DESC LIMIT 1";
        self.first(sql, [id], |row| Ok(Link { parent: row.get(0)?, name: row.get(1)? }))
    }

    pub fn last_file(&self) -> Result<FileId> {
        self.value("SELECT max(key) / 2 FROM records", [])
    }

    /// The directories that a file is in, or else the last one that history has it in.
    pub fn last_directories(&self, id: FileId) -> Result<BTreeSet<FileId>> {
        let live = self.tree(At::Live).links(id, u32::MAX)?;
        if !live.is_empty() {
            return Ok(live.into_iter().map(|link| link.parent).collect());
        }
        let sql = "SELECT parent FROM (
                 SELECT parent, 1 << 62 AS deleted FROM entries WHERE child = ?1
                 UNION ALL SELECT parent, deleted FROM past_entries WHERE child = ?1
             ) ORDER BY deleted DESC LIMIT 1";
        Ok(self.maybe(sql, [id])?.into_iter().collect())
    }
}

impl<'a> Tree<'a> {
    const PAGE: u32 = 512;

    pub fn index(self) -> &'a Index {
        self.index
    }

    /// The newest commit that this view shows.
    fn ts(self) -> Ts {
        match self.at {
            At::Live => Ts::NEWEST,
            At::Commit(ts) | At::Staged(_, ts) => ts,
        }
    }

    /// The staged sets that lie over the stored rows, topmost first, each with the commit that
    /// its rows count as created by.
    fn layers(self) -> impl DoubleEndedIterator<Item = (TxnId, Ts)> + Clone {
        let own = if let At::Staged(set, _) = self.at { Some((set, Ts::NEWEST)) } else { None };
        own.into_iter().chain(self.index.unfolded.get().filter(|(_, ts)| *ts <= self.ts()))
    }

    pub fn entry(self, parent: FileId, name: &[u8]) -> Result<Option<FileId>> {
        if let Some(unflushed) = self.index.with_overlay(|it| it.entry(&Link::new(parent, name))) {
            return Ok(unflushed.0);
        }
        for (set, _) in self.layers() {
            if let Some(staged) = self.index.staged_entry(set, parent, name)? {
                return Ok(staged.0);
            }
        }
        let read = || {
            let sql = "SELECT child FROM entries WHERE parent = ?1 AND name = ?2 AND created <= ?3";
            self.index.maybe(sql, params![parent, name, self.ts()])
        };
        if self.at == At::Live && self.index.redo.borrow().is_some() {
            return self.index.recent.entry(parent, name, read);
        }
        let live = read()?;
        if live.is_some() || self.ts() == Ts::NEWEST {
            return Ok(live);
        }
        self.past_entry(parent, name)
    }

    fn past_entry(self, parent: FileId, name: &[u8]) -> Result<Option<FileId>> {
        self.index.maybe(
            "SELECT child FROM (
                 SELECT child, deleted FROM past_entries
                 WHERE parent = ?1 AND name = ?2 AND created <= ?3
                 ORDER BY created DESC LIMIT 1
             ) WHERE deleted > ?3",
            params![parent, name, self.ts()],
        )
    }

    /// The file that has this name, with its record.
    pub fn child(self, parent: FileId, name: &[u8]) -> Result<Option<(FileId, Row<Record>)>> {
        self.entry(parent, name)?.map(|id| Ok((id, self.require(id)?))).transpose()
    }

    pub fn record(self, id: FileId) -> Result<Option<Row<Record>>> {
        let index = self.index;
        if let Some(unflushed) = index.with_overlay(|it| it.row(Key::Record(id))) {
            return unflushed;
        }
        let is_stored = self.layers().next().is_none();
        if is_stored && let Some(row) = index.recent.get(id).filter(|row| row.created <= self.ts())
        {
            return Ok(Some(row));
        }
        let found: Option<Row<Record>> = self.row(Key::Record(id))?;
        if let Some(row) = found.as_ref().filter(|_| is_stored && self.at == At::Live) {
            index.remember(id, row);
        }
        Ok(found)
    }

    /// The record of a file that the caller was shown earlier.
    pub fn require(self, id: FileId) -> Result<Row<Record>> {
        self.record(id)?.ok_or(Error::Stale)
    }

    pub fn xattrs(self, id: FileId) -> Result<Xattrs> {
        let unflushed = self.index.with_overlay(|it| it.row(Key::Xattrs(id)));
        Ok(unflushed
            .unwrap_or_else(|| self.row(Key::Xattrs(id)))?
            .map(|row| row.value)
            .unwrap_or_default())
    }

    fn row<T: DeserializeOwned>(self, key: Key) -> Result<Option<Row<T>>> {
        for (set, created) in self.layers() {
            if let Some(staged) = self.index.staged_row(set, key)? {
                return Ok(staged.0.map(|value| Row { created, value }));
            }
        }
        let read = |row: &rusqlite::Row| Ok(Row { created: row.get(0)?, value: decoded(row, 1)? });
        let live = self.index.first(
            "SELECT created, body FROM records WHERE key = ?1 AND created <= ?2",
            params![key, self.ts()],
            read,
        )?;
        if live.is_some() || self.ts() == Ts::NEWEST {
            return Ok(live);
        }
        self.index.first(
            "SELECT created, body FROM (
                 SELECT created, deleted, body FROM past_records
                 WHERE key = ?1 AND created <= ?2 ORDER BY created DESC LIMIT 1
             ) WHERE deleted > ?2",
            params![key, self.ts()],
            read,
        )
    }

    /// Up to `limit` of the names in `parent` that sort after `after`, in order.
    pub fn entries(
        self,
        parent: FileId,
        after: &[u8],
        limit: u32,
    ) -> Result<Vec<(Vec<u8>, FileId)>> {
        if self.has_only_stored_names(parent, after) {
            return self.stored_entries(parent, after, limit);
        }
        let (mut found, mut after, page) = (Vec::new(), after.to_vec(), limit.max(64));
        loop {
            let stored = self.stored_entries(parent, &after, page)?.into_iter();
            let mut pages = vec![stored.map(|(name, id)| (name, Some(id))).collect::<Vec<_>>()];
            for (set, _) in self.layers().rev() {
                pages.push(self.index.staged_names(set, parent, &after, page)?);
            }
            pages.push(self.index.with_overlay(|it| it.names(parent, &after, page)));
            // Only up to the end of the shortest full page is every layer known.
            let ends = pages.iter().filter_map(|names| names.get(page as usize - 1));
            let known = ends.map(|(name, _)| name.clone()).min();
            let merged: BTreeMap<_, _> = pages.into_iter().flatten().collect();
            let within = merged
                .into_iter()
                .take_while(|(name, _)| known.as_ref().is_none_or(|end| name <= end));
            found.extend(within.filter_map(|(name, id)| Some((name, id?))));
            match known {
                Some(end) if found.len() < limit as usize => after = end,
                _ => break,
            }
        }
        found.truncate(limit as usize);
        Ok(found)
    }

    fn has_only_stored_names(self, parent: FileId, after: &[u8]) -> bool {
        self.layers().next().is_none()
            && self.index.with_overlay(|it| it.names(parent, after, 1)).is_empty()
    }

    fn stored_entries(
        self,
        parent: FileId,
        after: &[u8],
        limit: u32,
    ) -> Result<Vec<(Vec<u8>, FileId)>> {
        // Every change of a directory's names renews its record. While the record that this
        // view sees is the live one, the past has nothing to add.
        let unchanged = self.ts() == Ts::NEWEST
            || self.index.value(
                "SELECT EXISTS (SELECT 1 FROM records WHERE key = ?1 AND created <= ?2)",
                params![Key::Record(parent), self.ts()],
            )?;
        let sql =
            "SELECT name, child FROM entries WHERE parent = ?1 AND name > ?2 AND created <= ?3
                   ORDER BY name LIMIT ?4";
        let values = params![parent, after, self.ts(), limit];
        let mut found: Vec<(Vec<u8>, FileId)> =
            self.index.all(sql, values, |it| Ok(it.try_into()?))?;
        if !unchanged {
            let last = found.get(limit as usize - 1).map(|(name, _)| name.as_slice());
            found.extend(self.past_entries(parent, after, last, limit)?);
            found.sort();
            found.truncate(limit as usize);
        }
        Ok(found)
    }

    /// Up to `limit` of the names, after `after` and up to `last`, that this view has and the live
    /// tree does not. It costs the names that the directory has had, and not their histories.
    fn past_entries(
        self,
        parent: FileId,
        after: &[u8],
        last: Option<&[u8]>,
        limit: u32,
    ) -> Result<Vec<(Vec<u8>, FileId)>> {
        /// Past this many rows of one name, a seek is quicker than reading on.
        const LONG_HISTORY: u32 = 8;
        let (mut found, mut after) = (Vec::new(), after.to_vec());
        loop {
            let mut statement = self.index.statement(
                "SELECT name, child, created <= ?3 AND deleted > ?3 FROM past_entries
                 WHERE parent = ?1 AND name > ?2 ORDER BY name",
            )?;
            let values = params![parent, after, self.ts()];
            let mut rows = statement.query(rusqlite::params_from_iter(values.values()))?;
            let mut repeats = 0;
            while repeats < LONG_HISTORY {
                let Some(row) = rows.next()? else { return Ok(found) };
                let name = row.get_ref(0)?.as_blob().unwrap_or_default();
                if found.len() >= limit as usize || last.is_some_and(|last| name > last) {
                    return Ok(found);
                }
                repeats = if name == after { repeats + 1 } else { 0 };
                name.clone_into(&mut after);
                if row.get(2)? {
                    found.push((after.clone(), row.get(1)?));
                }
            }
            if found.last().is_none_or(|(name, _)| *name != after) {
                found.extend(self.past_entry(parent, &after)?.map(|id| (after.clone(), id)));
            }
        }
    }

    /// Like [`Self::entries`], with each file's record.
    pub fn children(self, parent: FileId, after: &[u8], limit: u32) -> Result<Vec<Child>> {
        if self.at == At::Live && self.has_only_stored_names(parent, after) {
            let sql = "SELECT name, child, records.created, body FROM entries
                       LEFT JOIN records ON key = child * 2
                       WHERE parent = ?1 AND name > ?2 ORDER BY name LIMIT ?3";
            return self.index.all(sql, params![parent, after, limit], |it| {
                let (name, id) = (it.get(0)?, it.get(1)?);
                let stored = || {
                    let created = it.get::<_, Option<Ts>>(2)?;
                    created.map(|created| Ok(Row { created, value: decoded(it, 3)? })).transpose()
                };
                let unflushed = self.index.with_overlay(|it| it.row(Key::Record(id)));
                Ok(Child { name, id, row: unflushed.unwrap_or_else(stored)?.ok_or(Error::Stale)? })
            });
        }
        let entries = self.entries(parent, after, limit)?.into_iter();
        entries.map(|(name, id)| Ok(Child { name, id, row: self.require(id)? })).collect()
    }

    pub fn is_empty(self, directory: FileId) -> Result<bool> {
        Ok(self.entries(directory, b"", 1)?.is_empty())
    }

    /// Up to `limit` of a file's names.
    pub fn links(self, id: FileId, limit: u32) -> Result<Vec<Link>> {
        if self.layers().next().is_none() && self.index.overlay.borrow().is_none() {
            return self.stored_links(id, limit);
        }
        let mut candidates = BTreeSet::from_iter(self.stored_links(id, u32::MAX)?);
        for (set, _) in self.layers() {
            candidates.extend(self.index.staged_links(set, id)?);
        }
        candidates.extend(self.index.with_overlay(|it| it.links(id)));
        let mut links = Vec::new();
        for link in candidates {
            if links.len() < limit as usize && self.entry(link.parent, &link.name)? == Some(id) {
                links.push(link);
            }
        }
        Ok(links)
    }

    fn stored_links(self, id: FileId, limit: u32) -> Result<Vec<Link>> {
        self.index.all(
            "SELECT parent, name FROM entries WHERE child = ?1 AND created <= ?2
             UNION ALL
             SELECT parent, name FROM past_entries
             WHERE child = ?1 AND deleted > ?2 AND created <= ?2
             LIMIT ?3",
            params![id, self.ts(), limit],
            |row| Ok(Link { parent: row.get(0)?, name: row.get(1)? }),
        )
    }

    /// One of a file's names.
    pub fn link(self, id: FileId) -> Result<Option<Link>> {
        Ok(self.links(id, 1)?.pop())
    }

    /// Visits what is directly in `parent`, in order, a page at a time.
    pub fn each_child(
        self,
        parent: FileId,
        mut visit: impl FnMut(Child) -> Result<()>,
    ) -> Result<()> {
        let mut after = Vec::new();
        loop {
            let page = self.children(parent, &after, Self::PAGE)?;
            let Some(last) = page.last() else { return Ok(()) };
            after.clone_from(&last.name);
            page.into_iter().try_for_each(&mut visit)?;
        }
    }

    /// Visits everything under `top`, a directory before what it holds. The visitor is given the
    /// parent, the path from `top`, and the child.
    pub fn walk(
        self,
        top: FileId,
        mut visit: impl FnMut(FileId, &[u8], &Child) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        // Each item is a directory, its path, and the name to go on after.
        let mut stack = vec![(top, Vec::new(), Vec::new())];
        while let Some((parent, prefix, after)) = stack.pop() {
            let page = self.children(parent, &after, Self::PAGE)?;
            if let Some(last) = page.get(Self::PAGE as usize - 1) {
                stack.push((parent, prefix.clone(), last.name.clone()));
            }
            for child in page {
                let mut path = [prefix.as_slice(), &child.name].concat();
                if visit(parent, &path, &child)?.is_break() {
                    return Ok(());
                }
                if child.row.value.is_directory() {
                    path.push(b'/');
                    stack.push((child.id, path, Vec::new()));
                }
            }
        }
        Ok(())
    }
}
