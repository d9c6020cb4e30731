//! The commands that read history, and those that need a transaction of their own.

use std::cell::Cell;
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::PathBuf;

use atomicfs_engine::{Error, Node, Permission, Purpose, RenameMode, Snapshot};
use serde_json::json;

use super::Adoption;
use super::access::split;
use super::server::{Command, row};

/// How often a command is run before its conflict is left to the user.
const ATTEMPTS: u32 = 4;

/// Splits a path into the view that it is in, which is empty for the live tree, and the rest.
pub fn view_of(path: &[OsString]) -> (&[OsString], &[OsString]) {
    let is_in_view = path.len() >= 2 && (path[0] == ".txn" || path[0] == ".snapshots");
    path.split_at(if is_in_view { 2 } else { 0 })
}

impl Command<'_> {
    /// The path in the catalog, whichever view it was given in.
    pub(super) fn catalog_path(&self) -> PathBuf {
        view_of(self.path).1.iter().collect()
    }

    /// The commit that `when` names. In a snapshot, `latest` is the snapshot's own.
    pub(super) fn commit_in_view(&self, when: &OsStr) -> Result<Snapshot, Error> {
        match view_of(self.path).0 {
            [hub, _] if when == "latest" && hub == ".txn" => Err(Error::Invalid(
                "a transaction's own changes are in no commit yet; do this after it has committed, or name a commit",
            )),
            [_, name] if when == "latest" => self.server.catalog.snapshot(name),
            _ => self.server.catalog.snapshot(when),
        }
    }

    /// Runs `work` on the root of the transaction that the path is in, or else of a new one, which
    /// it then commits.
    fn in_transaction(
        &self,
        purpose: Purpose,
        out: &mut dyn Write,
        work: impl Fn(Node, &[OsString]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (catalog, caller) = (&self.server.catalog, &self.requester.caller);
        let (view, path) = view_of(self.path);
        if !view.is_empty() {
            let root =
                self.requester.directory(catalog, Node::ROOT, view, Permission::Search)?.node;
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

    pub(super) fn log(
        &self,
        after: Option<u64>,
        until: u64,
        must_exist: bool,
        out: &mut dyn Write,
    ) -> Result<(), Error> {
        let catalog = &self.server.catalog;
        let commit = |ts: u64| catalog.snapshot(ts.to_string().as_ref());
        let (after, until) = (after.map(commit).transpose()?, commit(until)?);
        let path = self.catalog_path();
        let was_there = catalog.log(&self.requester.caller, &path, after.as_ref(), &until, out)?;
        if must_exist && !was_there { Err(Error::NotFound) } else { Ok(()) }
    }

    pub(super) fn restore(&self, when: &OsString, out: &mut dyn Write) -> Result<(), Error> {
        let (catalog, caller) = (&self.server.catalog, &self.requester.caller);
        let then = catalog.snapshot(when)?;
        self.in_transaction(Purpose::Restore, out, |root, _| {
            catalog.restore(caller, root, &self.catalog_path(), &then)
        })
    }

    pub(super) fn clone_from(
        &self,
        source: &[OsString],
        when: Option<&OsString>,
        out: &mut dyn Write,
    ) -> Result<(), Error> {
        let (catalog, requester) = (&self.server.catalog, self.requester);
        let (view, in_view) = view_of(source);
        if when.is_some() && view.first().is_some_and(|hub| hub == ".snapshots") {
            return Err(Error::Invalid(
                "the source is in a snapshot already, so --at cannot apply",
            ));
        }
        let is_live = view.is_empty() && source.first().is_none_or(|first| first != ".dropped");
        let when = when.map(OsString::as_os_str).or(is_live.then_some("latest".as_ref()));
        let snapshot = when.map(|when| catalog.snapshot(when)).transpose()?;
        let (root, source) =
            snapshot.as_ref().map_or((Node::ROOT, source), |it| (it.root(), in_view));
        let (name, parents) = split(source)?;
        let directory = requester.directory(catalog, root, parents, Permission::Search)?.node;
        self.in_transaction(Purpose::Clone, out, |root, path| {
            let target = requester.may_change(catalog, root, path).map_err(|error| match error {
                Error::NotFound => {
                    Error::Invalid("the database or directory that it would go in does not exist")
                }
                other => other,
            });
            catalog.clone_tree(&requester.caller, (directory, name), target?)
        })
    }

    pub(super) fn rename_all(
        &self,
        pairs: &[[Vec<OsString>; 2]],
        out: &mut dyn Write,
    ) -> Result<(), Error> {
        if pairs.as_flattened().iter().any(|path| view_of(path).0 != view_of(self.path).0) {
            return Err(Error::NotPermitted(
                "the paths must all be live, or all in one transaction",
            ));
        }
        let failed = Cell::new(None);
        let result = self.in_transaction(Purpose::Rename, out, |root, _| {
            for (done, [from, to]) in pairs.iter().enumerate() {
                if let Err(error) = self.rename(root, from, to) {
                    // The transaction may be the user's, and so go on. Each rename can be undone.
                    pairs[..done]
                        .iter()
                        .rev()
                        .try_for_each(|[from, to]| self.rename(root, to, from))?;
                    failed.set(Some(done));
                    return Err(error);
                }
            }
            Ok(())
        });
        row(out, &json!({ "failed_pair": failed.get() })).and(result)
    }

    fn rename(&self, root: Node, from: &[OsString], to: &[OsString]) -> Result<(), Error> {
        let (catalog, requester) = (&self.server.catalog, self.requester);
        let [from, to] =
            [from, to].map(|path| requester.may_change(catalog, root, view_of(path).1));
        let (from, to) = (from?, to?);
        let moved = catalog.lookup(&requester.caller, from.0, from.1)?;
        let is_directory = moved.attr.kind == atomicfs_engine::Kind::Directory;
        if is_directory
            && from.0.number() != to.0.number()
            && !requester.caller.may(&moved.attr, Permission::Change)
        {
            return Err(Error::Denied);
        }
        catalog.rename(&requester.caller, from, to, RenameMode::NoReplace)?;
        self.server.forget_change(from);
        self.server.forget_change(to);
        Ok(())
    }

    pub(super) fn adopt(&self, files: &[Adoption], out: &mut dyn Write) -> Result<(), Error> {
        let (catalog, requester) = (&self.server.catalog, self.requester);
        for Adoption { source, identity, path } in files {
            let (directory, name) = requester.may_change(catalog, Node::ROOT, path)?;
            let adopted =
                catalog.adopt(&requester.caller, (source.as_ref(), *identity), directory, name)?;
            row(out, &json!({ "adopted": adopted }))?;
        }
        Ok(())
    }
}
