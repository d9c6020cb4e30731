//! Checksums, `scrub`, and the search for files in the store that the index does not explain.

mod finding;
mod scrub;
mod strays;
mod sums;

pub(crate) use self::finding::Finding;
pub use self::scrub::Scrub;
pub(crate) use self::scrub::{findings_for, scrub};
pub(crate) use self::strays::{Aside, strays, strays_in_use};
pub(crate) use self::sums::{checksum_all, checksum_of, verify};
