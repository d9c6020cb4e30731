//! One command in the daemon: who asked, about which path, and the steps that all commands share.

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::PathBuf;
use std::rc::Rc;

use atomicfs_engine::internal::CatalogExt;
use atomicfs_engine::{Caller, Catalog, Error, Node, Permission, Snapshot};
use serde_json::{Value, json};

use super::access::Requester;
use super::{Outcome, view_of};
use crate::instance::Instance;

/// Writes one line of an answer.
pub fn row(out: &mut dyn Write, value: &Value) -> Result<(), Error> {
    Ok(writeln!(out, "{value}")?)
}

pub struct Command<'a> {
    instance: &'a Instance,
    requester: &'a Requester,
    path: &'a [OsString],
    notices: Rc<RefCell<Vec<String>>>,
}

impl<'a> Command<'a> {
    pub fn new(instance: &'a Instance, requester: &'a Requester, path: &'a [OsString]) -> Self {
        Self { instance, requester, path, notices: Rc::default() }
    }

    /// The same command, about another path.
    pub fn at(&self, path: &'a [OsString]) -> Self {
        Self { path, notices: Rc::clone(&self.notices), ..*self }
    }

    pub fn instance(&self) -> &'a Instance {
        self.instance
    }

    pub fn catalog(&self) -> &'a Catalog {
        self.instance.catalog()
    }

    pub fn requester(&self) -> &'a Requester {
        self.requester
    }

    pub fn caller(&self) -> &'a Caller {
        self.requester.caller()
    }

    pub fn path(&self) -> &'a [OsString] {
        self.path
    }

    /// The path in the catalog, whichever view it was given in.
    pub fn catalog_path(&self) -> PathBuf {
        view_of(self.path).1.iter().collect()
    }

    /// The commit that `when` names. In a snapshot, `latest` is the snapshot's own, and otherwise a capture.
    pub fn commit_in_view(&self, when: &OsStr) -> Result<Snapshot, Error> {
        match view_of(self.path).0 {
            [top, _] if when == "latest" && top == ".txn" => Err(Error::Invalid(
                "a transaction's own changes are in no commit yet; do this after it has committed, or name a commit",
            )),
            [_, name] if when == "latest" => self.catalog().snapshot(name),
            _ => self.capture(when),
        }
    }

    /// The commit that `when` names. For `latest`, the open files of live tables are committed first.
    pub fn capture(&self, when: &OsStr) -> Result<Snapshot, Error> {
        if when == "latest" { self.catalog().capture(self.caller()) } else { self.snapshot(when) }
    }

    /// The commit that `when` names. If that is a time whose commit has gone, the user is told.
    pub fn snapshot(&self, when: &OsStr) -> Result<Snapshot, Error> {
        let snapshot = self.catalog().snapshot(when)?;
        if let Some(Ok(time)) = snapshot.rounded_to().map(jiff::Timestamp::try_from) {
            self.notices.borrow_mut().push(format!("{} was rounded down to commit {} of {time:.0}, the last before it that history has kept", when.display(), snapshot.ts()));
        }
        Ok(snapshot)
    }

    pub fn is_privileged(&self) -> bool {
        self.requester.is_trusted(self.instance.settings())
    }

    pub fn directory(&self, what: Permission) -> Result<Node, Error> {
        Ok(self.requester.directory(self.catalog(), Node::ROOT, self.path, what)?.node)
    }

    /// Changes what the path's last name means, if the requester may.
    pub fn change<T>(
        &self,
        work: impl FnOnce(Node, &OsStr) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (directory, name) = self.requester.may_change(self.catalog(), Node::ROOT, self.path)?;
        let result = work(directory, name)?;
        self.instance.forget_change((directory, name));
        Ok(result)
    }

    /// Writes the last line of an answer.
    pub fn conclude(&self, result: Result<(), Error>, out: &mut dyn Write) -> Result<(), Error> {
        self.notices.take().iter().try_for_each(|it| row(out, &json!({ "notice": it })))?;
        let Err(error) = result else { return row(out, &json!(Outcome::Done)) };
        let (path, message) = (self.path.iter().collect::<PathBuf>(), error.to_string());
        self.catalog().explain(self.caller(), "command", Node::ROOT, Some(path.as_ref()), &error);
        let is_conflict = matches!(error, Error::Conflict(_));
        row(
            out,
            &json!(if is_conflict {
                Outcome::Conflict { message }
            } else {
                Outcome::Failed { message }
            }),
        )
    }
}
