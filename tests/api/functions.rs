//! Each function's signature.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use atomicfs_engine::*;

const _: fn() -> Caller = Caller::current;
const _: fn(&Caller, &Attr, Permission) -> bool = Caller::may;
const _: fn(u32, u32, u32, u64, &str) -> Caller = Caller::new;
const _: fn(Caller, Vec<u32>) -> Caller = Caller::with_groups;

const _: fn(&Catalog, &Caller, Node, &OsStr, Option<Uuid>) -> Result<()> = Catalog::attach;
const _: fn(&Catalog, &Caller) -> Result<Transaction> = Catalog::begin;
const _: fn(&Catalog, &Caller, (Node, &OsStr), (Node, &OsStr)) -> Result<()> = Catalog::clone_tree;
const _: fn(&Catalog, &Caller, Node, Purpose) -> Result<u64> = Catalog::commit;
const _: fn(&Catalog, Node) -> Vec<OsString> = Catalog::conflicts;
const _: fn(&Catalog, &Caller, Node, &OsStr, u16, &CreateOptions) -> Result<Entry> =
    Catalog::create;
const _: fn(&Catalog, &Caller, Node, &OsStr, u16) -> Result<Entry> = Catalog::create_directory;
const _: fn(&Catalog, &Caller, Node, Option<&OsStr>, u16) -> Result<(Entry, Handle)> =
    Catalog::create_file;
const _: fn(&Catalog, &Caller, Node, &OsStr, (Kind, u32), u16) -> Result<Entry> =
    Catalog::create_node;
const _: fn(&Catalog, &Caller, Node, &OsStr, &OsStr) -> Result<Entry> = Catalog::create_symlink;
const _: fn(&Catalog, &Caller, Node, &mut dyn Write) -> Result<()> = Catalog::describe;
const _: fn(&Catalog, &Caller, Node, &OsStr) -> Result<()> = Catalog::detach;
const _: fn(&Catalog, &Caller, &Path, [&Snapshot; 2], &mut dyn Write) -> Result<()> = Catalog::diff;
const _: fn(&Catalog, &Caller, Node, &OsStr, DropOptions) -> Result<Vec<Uuid>> = Catalog::drop;
const _: fn(&Catalog, Node) -> Result<Entry> = Catalog::entry;
const _: fn(&Catalog, &Caller, &Snapshot) -> Result<()> = Catalog::expire;
const _: fn(&Catalog, &Caller, Node, Node, &OsStr) -> Result<Entry> = Catalog::link;
const _: fn(
    &Catalog,
    &Caller,
    &Path,
    Option<&Snapshot>,
    &Snapshot,
    &mut dyn Write,
) -> Result<bool> = Catalog::log;
const _: fn(&Catalog, &Caller, Node, &OsStr) -> Result<Entry> = Catalog::lookup;
const _: fn(&Path, Options) -> Result<Catalog> = Catalog::open;
const _: fn(&Catalog, &Caller, Node) -> Result<Listing> = Catalog::open_directory;
const _: fn(&Catalog, &Caller, Node, Access) -> Result<Handle> = Catalog::open_file;
const _: fn(&Catalog, &Caller, &Snapshot, &OsStr, Option<Duration>) -> Result<Entry> = Catalog::pin;
const _: fn(&Catalog, Node) -> Result<OsString> = Catalog::read_link;
const _: fn(&Catalog) -> Result<()> = Catalog::reclaim;
const _: fn(&Catalog, &Caller, Node, &OsStr) -> Result<Node> = Catalog::remove_directory;
const _: fn(&Catalog, &Caller, Node, &OsStr) -> Result<()> = Catalog::remove_file;
const _: fn(&Catalog, &Caller, (Node, &OsStr), (Node, &OsStr), RenameMode) -> Result<Option<Node>> =
    Catalog::rename;
const _: fn(&Catalog, Report, &mut dyn Write) -> Result<()> = Catalog::report;
const _: fn(&Catalog, &Caller, Node, Option<Permission>) -> Result<()> = Catalog::require_access;
const _: fn(&Catalog, &Caller, Node, &Path, &Snapshot) -> Result<()> = Catalog::restore;
const _: fn(&Catalog, &mut Scrub, &mut dyn Write) -> Result<()> = Catalog::scrub;
const _: fn(&Catalog, &Caller, Node, &AttrChange) -> Result<Entry> = Catalog::set_attr;
const _: fn(&Catalog, &Caller, Node, &OsStr, Option<&[u8]>, XattrMode) -> Result<()> =
    Catalog::set_xattr;
const _: fn(&Catalog, &OsStr) -> Result<Snapshot> = Catalog::snapshot;
const _: fn(&Catalog) -> Result<Summary> = Catalog::summary;
const _: fn(&Catalog) -> Result<()> = Catalog::sync;
const _: fn(&Catalog) -> u64 = Catalog::ts;
const _: fn(&Catalog, &Caller, &OsStr, Option<&OsStr>, Option<Uuid>) -> Result<()> =
    Catalog::undrop;
const _: fn(&Catalog, Node, &OsStr) -> Result<Vec<u8>> = Catalog::xattr;
const _: fn(&Catalog, Node) -> Result<Vec<OsString>> = Catalog::xattr_names;

const _: fn(&Error) -> i32 = Error::errno;

const _: fn(&Handle, u64, u64, Allocation, bool) -> Result<()> = Handle::allocate;
const _: fn(Handle) -> Result<()> = Handle::close;
const _: fn(&Handle, &Handle, u64, u64, u64) -> Result<u64> = Handle::copy_from;
const _: fn(&Handle) -> Node = Handle::node;
const _: fn(&Handle, &mut [u8], u64) -> Result<usize> = Handle::read_at;
const _: fn(&Handle, u64, bool) -> Result<u64> = Handle::seek;
const _: fn(&Handle, u64) -> Result<()> = Handle::set_len;
const _: fn(&Handle) -> Result<()> = Handle::sync;
const _: fn(&Handle, &[u8], u64) -> Result<()> = Handle::write_at;

const _: fn(&mut Listing) -> Result<()> = Listing::rewind;

const _: fn(Node) -> bool = Node::is_in_transaction;
const _: fn(Node) -> bool = Node::is_writable;
const _: fn(Node) -> u64 = Node::number;

const _: fn(&Scrub) -> bool = Scrub::is_done;
const _: fn(&Scrub) -> (u64, u64) = Scrub::progress;

const _: fn(&Snapshot) -> Node = Snapshot::root;
const _: fn(&Snapshot) -> u64 = Snapshot::ts;

const _: fn(&Transaction) -> &str = Transaction::name;
const _: fn(&Transaction) -> Node = Transaction::root;

const _: fn(&Path, bool, &mut dyn Write, &mut dyn FnMut(&Scrub)) -> Result<bool> = fsck;

fn find(catalog: &Catalog, caller: &Caller, from: Node, path: impl AsRef<Path>) -> Result<Entry> {
    Catalog::find(catalog, caller, from, path)
}

fn read(listing: &mut Listing, at: u64, accept: impl FnMut(&OsStr, &Entry) -> bool) -> Result<()> {
    Listing::read(listing, at, accept)
}
