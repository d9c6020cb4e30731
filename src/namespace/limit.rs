//! `max_parts`: a directory that has so many takes no more until merges have caught up.

use super::Namespace;
use crate::error::{Error, Result};
use crate::heuristics::is_hidden_file;
use crate::ids::FileId;
use crate::metadata::Settings;
use crate::node::Branch;
use crate::view::Place;

const PAGE: u32 = 512;
impl Namespace {
    /// Refuses one more part under this name, if its directory is full.
    pub fn admit_part(&self, place: &Place, name: &[u8]) -> Result<()> {
        let Some((table, _)) = place.table.filter(|_| !is_hidden_file(name)) else { return Ok(()) };
        let settings = Settings::of(&self.tree(place.branch).xattrs(table)?)?;
        let Some(limit) = settings.max_parts else { return Ok(()) };
        if self.transactions().is_merge(place.branch) || place.is_staging(self.index())? {
            return Ok(());
        }
        let count = match self.part_count(place.branch, place.id) {
            Some(count) if count < limit => count,
            _ => self.count_parts(place.branch, place.id, limit)?,
        };
        if count >= limit {
            self.watch_directory(place.id, false);
            return Err(Error::TooManyParts { limit, is_auto: settings.is_auto });
        }
        self.note_part_count(place.branch, place.id, count + 1);
        Ok(())
    }

    /// The files and the drafts that readers will see in a directory. It stops at about `limit`.
    pub fn count_parts(&self, branch: Branch, directory: FileId, limit: u32) -> Result<u32> {
        let drafts = self.drafts().names_in(branch, directory).filter(|name| !is_hidden_file(name));
        let (mut count, mut after) = (drafts.count(), Vec::new());
        while count < limit as usize {
            let mut page = self.tree(branch).children(directory, &after, PAGE)?;
            count += page
                .iter()
                .filter(|it| !it.row.value.is_directory() && !is_hidden_file(&it.name))
                .count();
            let Some(last) = page.pop() else { break };
            after = last.name;
        }
        Ok(u32::try_from(count).unwrap_or(u32::MAX))
    }
}
