//! `-o`: the options of `mount(8)` and of a line in fstab.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::keys;
use crate::cli::MountFlags;

/// Those that are for `mount(8)` itself, or that it passes whether or not they were asked for. A
/// mount is always `nosuid`, `nodev` and `noatime`.
const IGNORED: &str = "rw defaults auto noauto nofail _netdev user users nouser owner group comment \
    dev nodev suid nosuid async atime noatime relatime norelatime nodiratime lazytime \
    default_permissions";

#[derive(Default)]
pub struct Given {
    pub flags: MountFlags,
    pub config: Option<PathBuf>,
    pub no_exec: bool,
}

pub fn parse(options: &[String]) -> Result<Given> {
    let (mut given, mut known) = (Given::default(), keys::flag_names());
    known.push("config".to_owned());
    for option in options.iter().filter(|option| !option.is_empty()) {
        let (key, value) =
            option.split_once('=').map_or((&**option, None), |it| (it.0, Some(it.1)));
        match (key, value) {
            _ if IGNORED.split(' ').any(|it| it == key) => {}
            _ if key.starts_with("x-") || key.starts_with("X-") => {}
            ("exec" | "noexec", None) => given.no_exec = key == "noexec",
            ("sync", None) => keys::set(&mut given.flags, key, Some("always"))?,
            ("ro", None) => given.flags.read_only = Some(true),
            ("uid" | "gid" | "umask", _) => {
                bail!("there is no `{key}`: each file has its own owner and mode")
            }
            ("remount", _) => bail!("settings cannot be changed by `remount`; unmount, and mount"),
            _ => match keys::recognise(key, &known)? {
                "config" => given.config = Some(value.context("`config` needs a value")?.into()),
                name => keys::set(&mut given.flags, name, value)?,
            },
        }
    }
    Ok(given)
}
