//! Moves the rows of a dropped table to the past, a few at a time.

use super::tree::At;
use super::{Index, IndexWriter};
use crate::error::Result;
use crate::format::{Link, Ts};
use crate::ids::FileId;

/// The journal counts in these, so it is format.
const ROWS_PER_RETIREMENT: u32 = 8;

impl Index {
    /// Whether no live row is left of a table that is being reclaimed.
    pub fn is_retired(&self, table: FileId) -> Result<bool> {
        let live = self.tree(At::Live);
        Ok(live.record(table)?.is_none() && live.is_empty(table)?)
    }
}

impl IndexWriter {
    /// Retires a batch of the rows under `top`, and says whether there were any.
    ///
    /// A directory's record goes before its names, so that nobody is shown a part of it.
    pub fn retire_some(&self, top: FileId, ts: Ts) -> Result<bool> {
        let live = self.tree(At::Live);
        let mut path: Vec<(FileId, Option<Link>)> = vec![(top, None)];
        let mut done = 0;
        while done < ROWS_PER_RETIREMENT
            && let Some((directory, name)) = path.pop()
        {
            if let Some(row) = live.record(directory)? {
                self.retire(directory, &row.value, ts)?;
                done += 1;
            }
            let Some((child_name, child)) = live.entries(directory, b"", 1)?.pop() else {
                if let Some(name) = name {
                    self.end_entry(&name, ts)?;
                    done += 1;
                }
                continue;
            };
            let link = Link { parent: directory, name: child_name };
            path.push((directory, name));
            match live.record(child)? {
                Some(row) if !row.value.is_directory() => {
                    self.end_entry(&link, ts)?;
                    if live.link(child)?.is_none() {
                        self.retire(child, &row.value, ts)?;
                    }
                    done += 1;
                }
                _ => path.push((child, Some(link))),
            }
        }
        Ok(done > 0)
    }
}
