//! The catalog as a tree of files: looking, listing, naming, and attributes.

mod access;
mod attrs;
mod create;
mod listing;
mod lookup;
mod node;
mod place;
mod remove;
mod rename;
mod touched;
mod xattrs;

pub(crate) use access::still_allows;
pub use attrs::AttrChange;
pub use listing::Listing;
pub(crate) use lookup::Version;
pub use node::{Attr, Entry, Kind, Node};
pub(crate) use node::{Hub, Target, View};
pub(crate) use place::{
    COMMIT_FILE, MAX_DEPTH, Place, Slot, check_name, check_object_name, path_of, path_to,
};
pub use rename::RenameMode;
pub(crate) use touched::Touched;
pub use xattrs::XattrMode;
pub(crate) use xattrs::check_xattrs;
