//! Commits transactions, and builds clone, restore, import and UNDROP on top of them.
//!
//! Isolation is by snapshot, and the first committer wins. All the work here is done in short steps
//! under the commit lock, so that nobody waits for it.

mod adopt;
mod checks;
mod commit;
mod copying;
mod outdated;
mod rebase;
mod refill;
mod restore;

pub(crate) use self::adopt::{adopt, release_adopted};
pub use self::commit::Purpose;
pub(crate) use self::commit::{commit, conflicts};
pub(crate) use self::copying::clone_tree;
pub(crate) use self::refill::refill_if_large;
pub(crate) use self::restore::restore;
