//! `atomicfs mount`.

use anyhow::Result;
use serde_json::json;

use crate::cli::MountArgs;
use crate::config::Config;
use crate::control::{Action, Location};
use crate::{daemon, mounts, output};

pub fn mount(args: &MountArgs, json: bool) -> Result<()> {
    let config = Config::of(args)?;
    if args.dry_run {
        let settings = config.describe();
        return match settings.as_object() {
            Some(row) if !json => Ok(output::fields(row)?),
            _ => super::say_json(json, &settings),
        };
    }
    daemon::mount(&config, args.launched)?;
    if config.foreground || args.launched {
        return Ok(());
    }
    // Mounting has succeeded, even if the daemon has already gone again.
    let Ok(daemon) = Location::of(&config.mnt).and_then(|it| it.ask_one(Action::Identify)) else {
        return Ok(());
    };
    if let Some(cluster) = config.cluster.as_ref().filter(|_| daemon["has_founded"] == true) {
        let place = &cluster.zookeeper;
        output::complain(&format!(
            "mounted; there was no catalog at {place}, so this is a new cluster"
        ));
    }
    if let Some(problem) = daemon.get("replica").and_then(|it| it["problem"].as_str()) {
        output::complain(&format!("mounted, but nothing is being replicated yet: {problem}"));
    }
    if let Some(count @ 1..) = daemon["unfinished"].as_u64() {
        let place = config.mnt.join(".unfinished");
        output::complain(&format!(
            "mounted; {} holds {count} of the files that did not commit",
            place.display()
        ));
    }
    let (mnt, data) = (mounts::resolve(&config.mnt)?, mounts::resolve(&config.data)?);
    let (mnt, data) = (mnt.to_string_lossy(), data.to_string_lossy());
    super::say_json(json, &json!({ "mount": mnt, "data": data, "pid": daemon["pid"] }))
}
