//! What `mount` refuses, before it has changed anything.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{AccessFlags, access, geteuid};

use super::device::PATH as DEVICE;
use crate::config::Config;
use crate::config::replica;
use crate::mounts;

/// Returns the data directory and the mount point, resolved.
pub fn paths(config: &Config) -> Result<(PathBuf, PathBuf)> {
    let (data, mnt) = (mounts::resolve(&config.data)?, mounts::resolve(&config.mnt)?);
    let (data_name, mnt_name) = (config.data.display(), config.mnt.display());
    ensure!(
        data != mnt,
        "the data directory and the mount point are both {mnt_name}; use two directories"
    );
    ensure!(
        !mnt.starts_with(&data),
        "the mount point {mnt_name} is inside the data directory {data_name}; put them side by side"
    );
    ensure!(
        !data.starts_with(&mnt),
        "the data directory {data_name} is inside the mount point {mnt_name}; put them side by side"
    );
    if let Some(store) = config.cluster.as_ref().map(|it| Path::new(&it.object_store)) {
        ensure!(
            !store.starts_with(&data) && !store.starts_with(&mnt),
            "the object store is inside the data directory or the mount point; it must outlast both"
        );
    }
    config.replica.iter().try_for_each(|it| replica::require_apart(it, &data, &mnt))?;
    for (name, path) in &config.options.stores {
        ensure!(!path.starts_with(&mnt), "the store {name:?} is inside the mount point");
    }
    for mount in mounts::all()?.iter().filter(|mount| mount.is_ours) {
        // Several daemons can read one data directory, and its lock keeps them from a writer.
        if mount.source == data && !mount.is_dead() && !config.read_only {
            bail!(
                "{data_name} is in use by another atomicfs daemon, and already mounted on {}",
                mount.point.display()
            );
        }
    }
    match mounts::ours_at(&mnt)? {
        Some(mount) if mount.is_dead() => {}
        Some(mount) => bail!("{} is already mounted on {mnt_name}", mount.source.display()),
        None => mount_point(&mnt).with_context(|| format!("cannot mount on {mnt_name}"))?,
    }
    fuse(config.allow_other)?;
    Ok((data, mnt))
}

fn mount_point(mnt: &Path) -> Result<()> {
    for path in mnt.ancestors() {
        match path.metadata() {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                continue;
            }
            found => ensure!(found?.is_dir(), "{} is not a directory", path.display()),
        }
        // Root can mount on a directory that nobody can write to.
        let writable =
            (path == mnt && geteuid().is_root()) || access(path, AccessFlags::W_OK).is_ok();
        ensure!(writable, "{} is not writable", path.display());
        break;
    }
    Ok(())
}

fn fuse(allow_other: bool) -> Result<()> {
    match File::options().read(true).write(true).open(DEVICE) {
        Ok(_) => {}
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!(
                "{DEVICE} is missing; run `modprobe fuse`, or start the container with `--device {DEVICE}`"
            )
        }
        Err(error) => bail!("cannot open {DEVICE}: {error}; its usual mode is 0666"),
    }
    if geteuid().is_root() {
        return Ok(());
    }
    ensure!(
        mounts::helper().is_some(),
        "mounting as an ordinary user needs fusermount3; install the fuse3 package"
    );
    let allowed = || {
        std::fs::read_to_string("/etc/fuse.conf")
            .map(|text| text.lines().any(|line| line.trim() == "user_allow_other"))
    };
    // The helper can read the file even where this user cannot, and then decides by itself.
    let refused = allow_other
        && allowed().map_or_else(|error| error.kind() == ErrorKind::NotFound, |allowed| !allowed);
    ensure!(
        !refused,
        "--allow-other as an ordinary user needs the line `user_allow_other` in /etc/fuse.conf"
    );
    Ok(())
}

/// Takes away what daemons that died have left on the mount point.
pub fn clear_dead_mount(mnt: &Path) -> Result<()> {
    while let Some(mount) = mounts::ours_at(mnt)?.filter(mounts::Mount::is_dead) {
        mount
            .unmount(true)
            .with_context(|| format!("cannot clear the dead mount on {}", mnt.display()))?;
    }
    Ok(())
}
