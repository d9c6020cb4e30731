//! Reads one state of the catalog: paths, places, permissions and differences.
//!
//! Everything here needs only a [`Tree`](crate::index::Tree), which may be on a connection of its own.
//! Nothing takes a lock or changes anything.

mod access;
mod diff;
mod growth;
mod paths;
mod place;
mod writes;

pub(crate) use self::access::{allows_in, still_allows};
pub(crate) use self::diff::{Diff, Difference, follow};
pub(crate) use self::growth::{LiveGrowth, growth_of, parts_and_bytes};
pub(crate) use self::paths::{path_of, path_to};
pub(crate) use self::place::Place;
pub(crate) use self::writes::writes_of;
