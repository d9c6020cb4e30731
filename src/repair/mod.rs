//! `fsck`, and the rebuilding of an index that is lost. Both need a data directory that nobody has open.

mod fsck;
mod rebuild;

pub use self::fsck::fsck;
