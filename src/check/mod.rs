//! Checksums, and holding the index, the store and the metadata against each other.

mod finding;
mod fsck;
mod rebuild;
mod scrub;
mod strays;
mod sums;

pub use fsck::fsck;
pub use scrub::Scrub;
pub(crate) use strays::{Aside, DIRECTORY as ASIDE, strays};
