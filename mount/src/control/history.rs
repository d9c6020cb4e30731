//! The commands that read history, and those that need a transaction of their own.

use std::cell::Cell;
use std::ffi::OsString;
use std::io::Write;

use atomicfs_engine::internal::CatalogExt;
use atomicfs_engine::{Error, Node, Permission, Purpose, RenameMode};
use serde_json::json;

use super::access::split;
use super::command::{Command, row};
use super::{Adoption, view_of};

/// How often a command is run before its conflict is left to the user.
const ATTEMPTS: u32 = 4;

/// Runs `work` on the root of the transaction that the path is in, or else of a new one, which
/// it then commits.
fn in_transaction(
    command: &Command,
    purpose: Purpose,
    out: &mut dyn Write,
    work: impl Fn(Node, &[OsString]) -> Result<(), Error>,
) -> Result<(), Error> {
    let (catalog, caller) = (command.catalog(), command.caller());
    let (view, path) = view_of(command.path());
    if !view.is_empty() {
        let root =
            command.requester().directory(catalog, Node::ROOT, view, Permission::Search)?.node;
        return if root.is_writable() { work(root, path) } else { Err(Error::ReadOnly) };
    }
    let mut attempts = 1..ATTEMPTS;
    loop {
        let transaction = catalog.begin(caller)?;
        work(transaction.root(), path)?;
        match catalog.commit(caller, transaction.root(), purpose) {
            Err(Error::Conflict(_)) if attempts.next().is_some() => {}
            ts => return row(out, &json!({ "ts": ts? })),
        }
    }
}

pub fn log(
    command: &Command,
    after: Option<u64>,
    until: u64,
    must_exist: bool,
    out: &mut dyn Write,
) -> Result<(), Error> {
    let catalog = command.catalog();
    let commit = |ts: u64| catalog.snapshot(ts.to_string().as_ref());
    let (after, until) = (after.map(commit).transpose()?, commit(until)?);
    let path = command.catalog_path();
    let was_there = catalog.log(command.caller(), &path, after.as_ref(), &until, out)?;
    if must_exist && !was_there { Err(Error::NotFound) } else { Ok(()) }
}

pub fn restore(command: &Command, when: &OsString, out: &mut dyn Write) -> Result<(), Error> {
    let (catalog, caller) = (command.catalog(), command.caller());
    let then = command.snapshot(when)?;
    in_transaction(command, Purpose::Restore, out, |root, _| {
        catalog.restore(caller, root, &command.catalog_path(), &then)
    })
}

pub fn clone_from(
    command: &Command,
    source: &[OsString],
    when: Option<&OsString>,
    out: &mut dyn Write,
) -> Result<(), Error> {
    let (catalog, requester) = (command.catalog(), command.requester());
    let (view, in_view) = view_of(source);
    if when.is_some() && view.first().is_some_and(|top| top == ".snapshots") {
        return Err(Error::Invalid("the source is in a snapshot already, so --at cannot apply"));
    }
    let is_live = view.is_empty() && source.first().is_none_or(|first| first != ".dropped");
    let when = when.map(OsString::as_os_str).or(is_live.then_some("latest".as_ref()));
    let snapshot = when.map(|when| command.capture(when)).transpose()?;
    let (root, source) = snapshot.as_ref().map_or((Node::ROOT, source), |it| (it.root(), in_view));
    let (name, parents) = split(source)?;
    let directory = requester.directory(catalog, root, parents, Permission::Search)?.node;
    in_transaction(command, Purpose::Clone, out, |root, path| {
        let target = requester.may_change(catalog, root, path).map_err(|error| match error {
            Error::NotFound => {
                Error::Invalid("the database or directory that it would go in does not exist")
            }
            other => other,
        });
        catalog.clone_tree(requester.caller(), (directory, name), target?)
    })
}

pub fn rename_all(
    command: &Command,
    pairs: &[[Vec<OsString>; 2]],
    out: &mut dyn Write,
) -> Result<(), Error> {
    if pairs.as_flattened().iter().any(|path| view_of(path).0 != view_of(command.path()).0) {
        return Err(Error::NotPermitted("the paths must all be live, or all in one transaction"));
    }
    let failed = Cell::new(None);
    let result = in_transaction(command, Purpose::Rename, out, |root, _| {
        for (done, [from, to]) in pairs.iter().enumerate() {
            if let Err(error) = rename(command, root, from, to) {
                // The transaction may be the user's and go on, so the earlier renames are undone.
                pairs[..done]
                    .iter()
                    .rev()
                    .try_for_each(|[from, to]| rename(command, root, to, from))?;
                failed.set(Some(done));
                return Err(error);
            }
        }
        Ok(())
    });
    row(out, &json!({ "failed_pair": failed.get() })).and(result)
}

fn rename(command: &Command, root: Node, from: &[OsString], to: &[OsString]) -> Result<(), Error> {
    let (catalog, requester) = (command.catalog(), command.requester());
    let [from, to] = [from, to].map(|path| requester.may_change(catalog, root, view_of(path).1));
    let (from, to) = (from?, to?);
    let moved = catalog.lookup(requester.caller(), from.0, from.1)?;
    let is_directory = moved.attr.kind == atomicfs_engine::Kind::Directory;
    if is_directory
        && from.0.number() != to.0.number()
        && !catalog.allows(requester.caller(), moved.node, Permission::Change)?
    {
        return Err(Error::Denied);
    }
    catalog.rename(requester.caller(), from, to, RenameMode::NoReplace)?;
    command.instance().forget_change(from);
    command.instance().forget_change(to);
    Ok(())
}

pub fn adopt(command: &Command, files: &[Adoption], out: &mut dyn Write) -> Result<(), Error> {
    let (catalog, requester) = (command.catalog(), command.requester());
    for Adoption { source, identity, path } in files {
        let (directory, name) = requester.may_change(catalog, Node::ROOT, path)?;
        let adopted =
            catalog.adopt(requester.caller(), (source.as_ref(), *identity), directory, name)?;
        row(out, &json!({ "adopted": adopted }))?;
    }
    Ok(())
}
