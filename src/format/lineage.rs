//! Which parts a merged part came from.
//!
//! It is kept among the part's extended attributes, under a name that no user can see or set. So
//! it outlasts the merge's commit, and goes wherever the part does, until the part is written to.

use super::record::Xattrs;

/// Its value is the inputs' names, with `/` between them.
pub(crate) const LINEAGE: &[u8] = b"atomicfs.merged_from";

pub(crate) fn merged_from(xattrs: &Xattrs) -> Option<Vec<&[u8]>> {
    Some(xattrs.get(LINEAGE)?.split(|&byte| byte == b'/').collect())
}

pub(crate) fn record_lineage(xattrs: &mut Xattrs, inputs: &[&[u8]]) {
    xattrs.insert(LINEAGE.to_vec(), inputs.join(&b'/'));
}
