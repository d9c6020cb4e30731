//! When the setting `writes` of a table or a database may change.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::Namespace;
use crate::branches::Conflicts;
use crate::error::{Error, Result};
use crate::ids::FileId;
use crate::metadata::WriteMode;
use crate::node::{Branch, Target};
use crate::parts::Use;
use crate::view::path_to;

impl Namespace {
    /// Refuses to give a container this setting, or none, if that would change the mode of an open file.
    pub fn admit_write_mode(
        &self,
        branch: Branch,
        container: FileId,
        new: Option<WriteMode>,
    ) -> Result<()> {
        let before = |id| self.own_write_mode(id);
        let after = |id| if id == container { Ok(new) } else { before(id) };
        let mut affected = BTreeSet::new();
        for (_, open) in self.handles().all().filter(|(_, open)| open.purpose != Use::List) {
            let Target::Live { branch: Branch::LIVE, id, .. } = open.node.0 else { continue };
            let mut links = self.live().links(id, u32::MAX)?;
            links.extend(self.drafts().of(Branch::LIVE, id).into_iter().flat_map(|it| it.names()));
            for link in links {
                if let Ok(place) = self.locate(branch, link.parent)
                    && self.env().write_mode_at(&place, before)?
                        != self.env().write_mode_at(&place, after)?
                {
                    let path = path_to(self.live(), &link)?.unwrap_or(link.name);
                    let by = open.caller.author();
                    affected.insert(format!("{:?} by {by}", OsStr::from_bytes(&path)));
                }
            }
        }
        let mut named = Vec::from_iter(affected.iter().take(Conflicts::NAMED).cloned());
        let more = affected.len() - named.len();
        named.extend((more > 0).then(|| format!("and {more} more")));
        if named.is_empty() { Ok(()) } else { Err(Error::FilesOpen(named.join(", "))) }
    }
}
