//! What the daemon says of itself and of the whole catalog.

use atomicfs_engine::internal::CatalogWatching;
use atomicfs_engine::internal::{CatalogCluster, CatalogReplicas};
use atomicfs_engine::{Error, Report};
use serde_json::{Value, json};

use super::command::Command;
use super::health;
use crate::processes::{self, Stat};

pub fn identify(command: &Command) -> Value {
    let (pid, settings) = (std::process::id(), command.instance().settings());
    let started = Stat::of(pid).map(|stat| stat.started);
    let unfinished = command.catalog().summary().ok().map(|it| it.unfinished);
    let cluster = command.catalog().cluster_status().map(|it| (it.has_founded, it.waiting_closes));
    let (has_founded, closes) = cluster.unwrap_or_default();
    json!({
        "pid": pid, "started": started, "pid_namespace": processes::pid_namespace(),
        "unfinished": unfinished,
        "has_founded": has_founded, "waiting_closes": closes,
        "has_replicas": !settings.is_member && !settings.read_only,
        "replica": command.catalog().replica_status().ok().flatten(),
    })
}

pub fn status(command: &Command, with_space: bool) -> Result<Value, Error> {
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
    status["read_only"] = settings.read_only.into();
    status["replica"] = json!(command.catalog().replica_status()?);
    let (stores, moving, problem) = command.catalog().stores();
    (status["stores"], status["moving_tables"], status["moving_problem"]) =
        (json!(stores), moving.into(), problem.into());
    status["metrics_listen"] = json!(settings.metrics_listen);
    status["sync_seconds"] = within.as_secs_f64().into();
    let (health, concerns) =
        health::judge(&status, &command.catalog().stray_drops(command.caller())?);
    (status["health"], status["concerns"]) = (json!(health), json!(concerns));
    let with_space = with_space && command.is_privileged();
    // The report of space names other users' tables, transactions and processes.
    let mut lines = Vec::new();
    if with_space {
        command.catalog().report(Report::Space, &mut lines)?;
    }
    let space: Vec<Value> =
        serde_json::Deserializer::from_slice(&lines).into_iter().flatten().collect();
    status["space"] = with_space.then_some(space).into();
    Ok(status)
}
