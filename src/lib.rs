//! The engine of atomicfs: a catalog of databases and tables in which every change is a commit
//! and every recent commit is a snapshot. It knows nothing of FUSE.
//!
//! A [`Catalog`] is a tree of [`Node`]s. Directories in the root are databases, directories in
//! those are tables, and a table holds any tree of files.
//!
//! ```
//! use atomicfs_engine::{Access, Caller, Catalog, Node, Options, Purpose};
//!
//! # let directory = tempfile::tempdir()?;
//! let catalog = Catalog::open(&directory.path().join("data"), Options::default())?;
//! let me = Caller::current();
//! let shop = catalog.create_directory(&me, Node::ROOT, "shop".as_ref(), 0o755)?.node;
//! let orders = catalog.create_directory(&me, shop, "orders".as_ref(), 0o755)?.node;
//!
//! let (_, draft) = catalog.create_file(&me, orders, Some("1.csv".as_ref()), 0o644)?;
//! draft.write_at(b"1,apple\n", 0)?;
//! draft.close()?; // The part commits here.
//! let before = catalog.snapshot("latest".as_ref())?;
//!
//! // A transaction is a private catalog, in which the same calls work.
//! let transaction = catalog.begin(&me)?;
//! let own = catalog.find(&me, transaction.root(), "shop/orders")?.node;
//! catalog.remove_file(&me, own, "1.csv".as_ref())?;
//! assert!(catalog.find(&me, Node::ROOT, "shop/orders/1.csv").is_ok());
//! catalog.commit(&me, transaction.root(), Purpose::Any)?;
//! assert!(catalog.find(&me, Node::ROOT, "shop/orders/1.csv").is_err());
//!
//! // The snapshot still has the part.
//! let part = catalog.find(&me, before.root(), "shop/orders/1.csv")?.node;
//! let mut bytes = [0; 8];
//! catalog.open_file(&me, part, Access::Read)?.read_at(&mut bytes, 0)?;
//! assert_eq!(&bytes, b"1,apple\n");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! One process has a data directory open at a time, so it cannot be mounted meanwhile. A catalog can
//! be shared between threads.
//!
//! The API is what these pages show. The module `internal` is there for the `atomicfs` binary, and
//! changes with it.
//!
//! The engine leaves permission bits to whoever serves it to users, except in the calls that go
//! through a whole tree: [`Catalog::clone_tree`], [`Catalog::restore`], [`Catalog::diff`] and
//! [`Catalog::log`]. In snapshots and transactions, that server must also ask
//! [`Catalog::require_access`].

mod api;
mod branches;
mod check;
mod cluster;
mod engine;
mod error;
mod faults;
mod format;
#[cfg(test)]
mod fuzz;
mod heuristics;
mod ids;
mod index;
#[doc(hidden)]
pub mod internal;
mod ledger;
mod merge;
mod metadata;
mod namespace;
mod node;
mod parts;
mod placing;
mod reclaim;
mod recovery;
mod repair;
mod replica;
mod report;
#[doc(hidden)]
mod runtime;
mod standalone;
mod store;
mod sys;
mod txn;
mod view;

pub use uuid::Uuid;

pub use self::api::Catalog;
pub use self::check::Scrub;
pub use self::engine::{Listing, Snapshot, Transaction};
pub use self::error::{Error, Result};
pub use self::ledger::Options;
pub use self::metadata::WriteMode;
pub use self::namespace::{CreateOptions, DropOptions, RenameMode, XattrMode};
pub use self::node::{Attr, AttrChange, Caller, Entry, Kind, Node, Permission};
pub use self::parts::{Access, Allocation, Handle};
pub use self::repair::fsck;
pub use self::report::{Report, Summary};
pub use self::txn::Purpose;
