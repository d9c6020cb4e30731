//! The settings of a replica. No message here quotes a key.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use atomicfs_engine::internal::ReplicaOptions;
use serde_json::{Value, json};

use crate::cli::{MountFlags, ReplicaFlags};

const MIN_KEY_BYTES: usize = 32;
const MAX_KEY_BYTES: u64 = 4096;

pub fn of_mount(flags: &MountFlags) -> Result<Option<ReplicaOptions>> {
    let ReplicaFlags { replica_key_file, replica_retain } = &flags.replica_flags;
    let has_others = replica_key_file.is_some() || replica_retain.is_some();
    ensure!(
        flags.replica.is_some() || !has_others,
        "--replica-key-file and --replica-retain need --replica"
    );
    flags.replica.as_ref().map(|url| options(url, &flags.replica_flags)).transpose()
}

pub fn options(url: &str, flags: &ReplicaFlags) -> Result<ReplicaOptions> {
    let key_file = flags.replica_key_file.as_ref().map(std::path::absolute).transpose()?;
    let key = key_file
        .as_deref()
        .map(|it| key(it).with_context(|| format!("the key file {}", it.display())))
        .transpose()?;
    Ok(ReplicaOptions {
        url: super::cluster::object_store("a replica's URL", url.trim())?,
        key_file,
        key,
        retain: flags.replica_retain,
    })
}

/// Text counts without the space around it, however an editor has saved it. Any other bytes count as they are.
fn key(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_KEY_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_KEY_BYTES,
        "it is larger than 4 KiB, so it is probably not a key"
    );
    let text = super::text::decode(bytes.clone()).ok().filter(|it| it.is_ascii());
    let key = text.map_or(bytes, |it| it.trim().into());
    ensure!(
        key.len() >= MIN_KEY_BYTES,
        "a key needs at least 32 bytes; `head -c 32 /dev/urandom | base64` makes one"
    );
    Ok(key)
}

/// Refuses a replica that would be lost with what it is a copy of.
pub fn require_apart(options: &ReplicaOptions, data: &Path, mnt: &Path) -> Result<()> {
    let url = Path::new(&options.url);
    ensure!(
        !url.starts_with(data) && !url.starts_with(mnt),
        "the replica is inside the data directory or the mount point; it must outlast both"
    );
    ensure!(
        !data.starts_with(url),
        "the data directory is inside the replica; put them side by side"
    );
    Ok(())
}

/// What `--dry-run` prints.
pub fn describe(options: &ReplicaOptions) -> Value {
    json!({ "url": options.url, "encrypted": options.key.is_some(), "retain_seconds": options.retain.map(|it| it.as_secs_f64()) })
}
