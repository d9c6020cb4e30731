//! Carries out commands in the daemon, and tells the kernel what they have changed.

use std::io::Write;
use std::sync::Arc;

use atomicfs_engine::internal::CatalogCluster;
use atomicfs_engine::internal::{CatalogExt, check_snapshot_name};
use atomicfs_engine::{DropOptions, Error, Permission, Report};
use serde_json::{Value, json};

use super::access::Requester;
use super::command::{Command, row};
use super::optimize::{Jobs, Stream};
use super::{Action, Outcome, Request, ddl, history};
use crate::instance::Instance;
use crate::processes::{self, Stat};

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
        match action {
            Action::Status => row(out, &status(command)?),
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
                match command
                    .change(|directory, name| catalog.drop(caller, directory, name, options))
                {
                    Err(Error::NotFound) if if_exists => Ok(()),
                    dropped => {
                        dropped?.iter().try_for_each(|uuid| row(out, &json!({ "uuid": uuid })))
                    }
                }
            }
            Action::Awaited(uuid) => row(out, &json!({ "waits_for": catalog.awaited_by(*uuid)? })),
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
                    if captures { command.capture(when) } else { catalog.snapshot(when) }?;
                row(out, &json!({ "ts": snapshot.ts() }))
                    .map(|()| *held = Held::Value(Box::new(snapshot)))
            }
            Action::Begin => {
                let transaction = catalog.begin(caller)?;
                row(out, &json!({ "name": transaction.name() }))
                    .map(|()| *held = Held::Value(Box::new(transaction)))
            }
            Action::Commit(purpose) => {
                let root = command.directory(Permission::Search).map_err(|error| match error {
                    Error::NotFound => Error::NotPermitted(
                        "the transaction has been rolled back or committed already",
                    ),
                    other => other,
                })?;
                row(out, &json!({ "ts": catalog.commit(caller, root, *purpose)? }))
            }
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
                let before = catalog.snapshot(before)?;
                catalog
                    .expire(caller, &before)
                    .and_then(|()| row(out, &json!({ "ts": before.ts() })))
            }
            Action::Adopt(_) | Action::Scrub(_) if !command.is_privileged() => {
                Err(Error::NotPermitted("only root and the daemon's own user can do that"))
            }
            Action::Scrub(scrub) => {
                let mut scrub = scrub.clone();
                catalog.scrub(&mut scrub, out).and_then(|()| row(out, &json!(scrub)))
            }
            Action::Adopt(files) => history::adopt(command, files, out),
        }
    }
}

fn identify(command: &Command) -> Value {
    let pid = std::process::id();
    let started = Stat::of(pid).map(|stat| stat.started);
    let unfinished = command.catalog().summary().ok().map(|it| it.unfinished);
    let cluster = command.catalog().cluster_status().map(|it| (it.has_founded, it.waiting_closes));
    let (has_founded, closes) = cluster.unwrap_or_default();
    json!({
        "pid": pid, "started": started, "pid_namespace": processes::pid_namespace(),
        "unfinished": unfinished,
        "has_founded": has_founded, "waiting_closes": closes,
    })
}

fn status(command: &Command) -> Result<Value, Error> {
    let settings = command.instance().settings();
    let mut status = json!({
        "mount": settings.mnt.to_string_lossy(),
        "data": settings.data.to_string_lossy(),
        "pid": std::process::id(),
        "version": env!("CARGO_PKG_VERSION"),
        "passthrough": command.instance().has_passthrough(),
    });
    if let (Value::Object(status), Value::Object(summary)) =
        (&mut status, json!(command.catalog().summary()?))
    {
        status.extend(summary);
    }
    let within = settings.options.sync_within;
    status["cluster"] = json!(command.catalog().cluster_status());
    status["metrics_listen"] = json!(settings.metrics_listen);
    status["sync_seconds"] = within.as_secs_f64().into();
    // The report of space names other users' tables, transactions and processes.
    let mut lines = Vec::new();
    if command.is_privileged() {
        command.catalog().report(Report::Space, &mut lines)?;
    }
    let space: Vec<Value> =
        serde_json::Deserializer::from_slice(&lines).into_iter().flatten().collect();
    status["space"] = command.is_privileged().then_some(space).into();
    Ok(status)
}
