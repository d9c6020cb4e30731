//! Carries out commands in the daemon, and tells the kernel what they have changed.

use std::io::Write;
use std::sync::Arc;

use atomicfs_engine::internal::CatalogWatching;
use atomicfs_engine::internal::{CatalogCluster, CatalogReplicas};
use atomicfs_engine::internal::{CatalogExt, check_snapshot_name};
use atomicfs_engine::{DropOptions, Error, Permission, Purpose};
use serde_json::json;

use super::access::Requester;
use super::command::{Command, row};
use super::optimize::{Jobs, Stream};
use super::overview::{identify, status};
use super::view_of;
use super::{Action, Outcome, Request, ddl, history};
use crate::instance::Instance;

/// What a request has asked to have kept until its descriptor is closed.
#[derive(Default)]
pub enum Held {
    #[default]
    Nothing,
    Value(#[expect(dead_code, reason = "it is only dropped")] Box<dyn Send>),
    /// The answer is still to come.
    Answer(Stream),
}

pub struct Service {
    instance: Arc<Instance>,
    jobs: Jobs,
}

impl Service {
    pub fn new(instance: Arc<Instance>) -> Self {
        Self { instance, jobs: Jobs::default() }
    }

    /// Waits for the commands that are still running. Dropping its [`Held`] stops each.
    pub fn finish(&self) {
        self.jobs.join();
    }

    /// Answers one request. An error of the command's own is part of the answer.
    pub fn serve(
        &self,
        requester: &Requester,
        request: &[u8],
        out: &mut dyn Write,
    ) -> Result<Held, Error> {
        let mut held = Held::Nothing;
        match serde_json::from_slice::<Request>(request) {
            Err(error) => {
                let version = env!("CARGO_PKG_VERSION");
                let message =
                    format!("the daemon, atomicfs {version}, does not know this request: {error}");
                row(out, &json!(Outcome::Failed { message }))?;
            }
            Ok(Request { path, action }) => {
                let command = Command::new(&self.instance, requester, &path);
                let result = self.instance.durably(|| self.run(&command, &action, out, &mut held));
                if !matches!(held, Held::Answer(_)) {
                    command.conclude(result, out)?;
                }
            }
        }
        Ok(held)
    }

    fn run(
        &self,
        command: &Command,
        action: &Action,
        out: &mut dyn Write,
        held: &mut Held,
    ) -> Result<(), Error> {
        let (catalog, caller) = (command.catalog(), command.caller());
        if self.instance.settings().read_only
            && matches!(action, Action::Begin | Action::Optimize { dry_run: false })
        {
            return Err(Error::MountedReadOnly);
        }
        match action {
            Action::Status | Action::Health => {
                row(out, &status(command, matches!(action, Action::Status))?)
            }
            Action::Usage if !view_of(command.path()).0.is_empty() => Err(Error::Invalid(
                "`du` is about the live catalog; `atomicfs ls` adds up a snapshot or a transaction",
            )),
            Action::Usage => catalog.usage(caller, &command.catalog_path(), out),
            Action::IsBeforeHistory(when) => {
                row(out, &json!({ "is_before": catalog.is_before_history(when)? }))
            }
            Action::Sync => {
                catalog.sync_with_cluster().and_then(|()| row(out, &json!({ "ts": catalog.ts() })))
            }
            Action::Identify => row(out, &identify(command)),
            Action::List if command.path().last().is_some_and(|name| name == ".system") => {
                Err(Error::Invalid("this holds plain files; use `ls` and `cat`"))
            }
            Action::List => catalog.describe(caller, command.directory(Permission::List)?, out),
            Action::Create { uuid, schema, if_not_exists } => {
                ddl::create(command, *uuid, schema.clone(), *if_not_exists, out)
            }
            &Action::Drop { force, purge, if_exists } => {
                let mut options = DropOptions::default();
                (options.force, options.purge) = (force, purge);
                ddl::drop(command, options, if_exists, out)
            }
            Action::Awaited(uuid) => row(
                out,
                &json!({ "waits_for": catalog.awaited_by(*uuid)?, "is_left_to_history": catalog.is_left_to_history(*uuid)? }),
            ),
            Action::Undrop { uuid } => {
                ddl::undrop(command, *uuid).and_then(|()| ddl::identify_path(command, out))
            }
            Action::Detach => {
                ddl::identify_path(command, out)?;
                command.change(|directory, name| catalog.detach(caller, directory, name))
            }
            Action::Attach { uuid } => {
                command.change(|directory, name| catalog.attach(caller, directory, name, *uuid))?;
                ddl::identify_path(command, out)
            }
            Action::Pin { name, when, keep } => {
                check_snapshot_name(name)?;
                let snapshot = command.commit_in_view(when)?;
                catalog.pin(caller, &snapshot, name, *keep)?;
                row(out, &json!({ "name": name.to_string_lossy(), "ts": snapshot.ts() }))
            }
            Action::Hold(when) | Action::Capture(when) => {
                let captures = matches!(action, Action::Capture(_));
                let snapshot =
                    if captures { command.capture(when) } else { command.snapshot(when) }?;
                row(out, &json!({ "ts": snapshot.ts() }))
                    .map(|()| *held = Held::Value(Box::new(snapshot)))
            }
            Action::Begin => {
                let transaction = catalog.begin(caller)?;
                row(out, &json!({ "name": transaction.name() }))
                    .map(|()| *held = Held::Value(Box::new(transaction)))
            }
            Action::Commit(purpose) => commit(command, *purpose, out),
            Action::RequireWhole => catalog.require_whole(command.directory(Permission::Search)?),
            &Action::Log { after, until, must_exist } => {
                history::log(command, after, until, must_exist, out)
            }
            Action::Diff([from, to]) => catalog.diff(
                caller,
                &command.catalog_path(),
                [&command.commit_in_view(from)?, &command.commit_in_view(to)?],
                out,
            ),
            Action::Restore(when) => history::restore(command, when, out),
            Action::Clone { source, when } => {
                history::clone_from(command, source, when.as_ref(), out)
            }
            Action::Rename(pairs) => history::rename_all(command, pairs, out),
            &Action::Optimize { dry_run } => {
                self.jobs.start(&self.instance, command, dry_run).map(|it| *held = Held::Answer(it))
            }
            Action::Expire(before) => {
                let before = command.snapshot(before)?;
                catalog
                    .expire(caller, &before)
                    .and_then(|()| row(out, &json!({ "ts": before.ts() })))
            }
            Action::Watch
            | Action::Adopt(_)
            | Action::Scrub(_)
            | Action::Question(_)
            | Action::Replica(_) => run_privileged(command, action, out, held),
        }
    }
}

fn commit(command: &Command, purpose: Purpose, out: &mut dyn Write) -> Result<(), Error> {
    let root = command.directory(Permission::Search).map_err(|error| match error {
        Error::NotFound => {
            Error::NotPermitted("the transaction has been rolled back or committed already")
        }
        other => other,
    })?;
    row(out, &json!({ "ts": command.catalog().commit(command.caller(), root, purpose)? }))
}

/// The actions that name everything in the catalog, or reach into the data directory.
fn run_privileged(
    command: &Command,
    action: &Action,
    out: &mut dyn Write,
    held: &mut Held,
) -> Result<(), Error> {
    const REFUSED: Error = Error::NotPermitted("only root and the daemon's own user can do that");
    let catalog = command.catalog();
    match action {
        _ if !command.is_privileged() => Err(REFUSED),
        Action::Scrub(scrub) => {
            let mut scrub = scrub.clone();
            catalog.scrub(&mut scrub, out).and_then(|()| row(out, &json!(scrub)))
        }
        Action::Question(question) => {
            let (bytes, kept) = catalog.answer_writer(question)?;
            *held = Held::Value(kept);
            bytes.chunks(1 << 16).try_for_each(|bytes| row(out, &json!({ "bytes": bytes })))
        }
        Action::Watch => catalog.watch(out),
        Action::Replica(job) => catalog.run_replica_job(job, out),
        Action::Adopt(files) => history::adopt(command, files, out),
        _ => Err(REFUSED),
    }
}
