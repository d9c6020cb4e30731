//! Carries out commands in the daemon, and tells the kernel what they have changed.

use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::Ordering;

use atomicfs_engine::{CreateOptions, DropOptions, Error, Node};
use serde_json::{Value, json};

use super::access::READ;
use super::{Action, Outcome, Request, Requester};
use crate::fuse::Server;
use crate::processes::Stat;

/// Answers one request. An error of the command's own is part of the answer.
pub fn serve(
    server: &Server,
    requester: &Requester,
    request: &[u8],
    out: &mut dyn Write,
) -> Result<(), Error> {
    let outcome = match serde_json::from_slice::<Request>(request) {
        Err(error) => Outcome::Failed {
            message: format!(
                "the daemon, atomicfs {}, does not know this request: {error}",
                env!("CARGO_PKG_VERSION")
            ),
        },
        Ok(Request { path, action }) => {
            match (Command { server, requester, path: &path }).run(&action, out) {
                Ok(()) => Outcome::Done,
                Err(error) => {
                    let path: PathBuf = path.iter().collect();
                    server.catalog.explain(
                        &requester.caller,
                        "command",
                        Node::ROOT,
                        Some(path.as_ref()),
                        &error,
                    );
                    Outcome::Failed { message: error.to_string() }
                }
            }
        }
    };
    row(out, &json!(outcome))
}

fn row(out: &mut dyn Write, value: &Value) -> Result<(), Error> {
    Ok(writeln!(out, "{value}")?)
}

struct Command<'a> {
    server: &'a Server,
    requester: &'a Requester,
    path: &'a [OsString],
}

impl Command<'_> {
    fn run(&self, action: &Action, out: &mut dyn Write) -> Result<(), Error> {
        let (catalog, caller) = (&self.server.catalog, &self.requester.caller);
        match *action {
            Action::Status => row(out, &self.status()?),
            Action::Identify => {
                let pid = std::process::id();
                row(out, &json!({ "pid": pid, "started": Stat::of(pid).map(|stat| stat.started) }))
            }
            Action::List => {
                let directory = self.requester.walk(catalog, self.path)?;
                self.requester.require(&directory.attr, READ)?;
                catalog.describe(caller, directory.node, out)
            }
            Action::Create { ref uuid, ref schema, if_not_exists } => {
                let mut options = CreateOptions::default();
                (options.uuid, options.schema) = (*uuid, schema.clone());
                let permissions = 0o777 & !self.requester.umask;
                match self.change(|directory, name| {
                    catalog.create(caller, directory, name, permissions, &options)
                }) {
                    Err(Error::Exists) if if_not_exists => {}
                    other => drop(other?),
                }
                self.identify_path(out)
            }
            Action::Drop { force, purge, if_exists } => {
                let mut options = DropOptions::default();
                (options.force, options.purge) = (force, purge);
                match self.change(|directory, name| catalog.drop(caller, directory, name, options))
                {
                    Err(Error::NotFound) if if_exists => Ok(()),
                    dropped => {
                        dropped?.iter().try_for_each(|uuid| row(out, &json!({ "uuid": uuid })))
                    }
                }
            }
            Action::Awaited(uuid) => row(out, &json!({ "waits_for": catalog.awaited_by(uuid)? })),
            Action::Undrop { uuid } => self.undrop(uuid).and_then(|()| self.identify_path(out)),
            Action::Detach => {
                self.change(|directory, name| catalog.detach(caller, directory, name))
            }
            Action::Attach { uuid } => {
                self.change(|directory, name| catalog.attach(caller, directory, name, uuid))?;
                self.identify_path(out)
            }
        }
    }

    /// Changes what the path's last name means, if the requester may.
    fn change<T>(&self, work: impl FnOnce(Node, &OsStr) -> Result<T, Error>) -> Result<T, Error> {
        let (name, parents) = self
            .path
            .split_last()
            .ok_or(Error::Invalid("expected a database or a table, not the mount point"))?;
        let directory = self.requester.may_change(&self.server.catalog, parents, name)?;
        let result = work(directory, name)?;
        self.server.drop_name(directory, name);
        self.server.drop_attributes(directory);
        self.server.drop_outdated();
        Ok(result)
    }

    fn undrop(&self, uuid: Option<uuid::Uuid>) -> Result<(), Error> {
        let (catalog, caller) = (&self.server.catalog, &self.requester.caller);
        let (database, table) = match self.path {
            [database] => (database, None),
            [database, table] => (database, Some(table.as_os_str())),
            _ => return Err(Error::Invalid("expected MNT/DATABASE or MNT/DATABASE/TABLE")),
        };
        // If the database has to come back too, the name that appears is in the root.
        let has_database = catalog.lookup(caller, Node::ROOT, database).is_ok();
        let path = if has_database { self.path } else { &self.path[..1] };
        Command { path, ..*self }.change(|_, _| catalog.undrop(caller, database, table, uuid))
    }

    fn identify_path(&self, out: &mut dyn Write) -> Result<(), Error> {
        let catalog = &self.server.catalog;
        // Someone else may have dropped it already, which does not make this command fail.
        let found = self.requester.walk(catalog, self.path);
        let uuid =
            found.and_then(|entry| catalog.xattr(entry.node, "user.atomicfs.uuid".as_ref())).ok();
        row(out, &json!({ "uuid": uuid.as_deref().map(String::from_utf8_lossy) }))
    }

    fn status(&self) -> Result<Value, Error> {
        let settings = &self.server.settings;
        let mut status = json!({
            "mount": settings.mnt.to_string_lossy(),
            "data": settings.data.to_string_lossy(),
            "pid": std::process::id(),
            "version": env!("CARGO_PKG_VERSION"),
            "passthrough": self.server.passthrough.load(Ordering::Relaxed),
            "retain_seconds": settings.options.retain.as_secs_f64(),
        });
        if let (Value::Object(status), Value::Object(summary)) =
            (&mut status, json!(self.server.catalog.summary()?))
        {
            status.extend(summary);
        }
        Ok(status)
    }
}
