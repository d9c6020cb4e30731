//! The kernel's table of mounts: which mount a path is in, and how to take one away.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};
use std::process::Command;
use std::{fs, io};

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};

pub const SUBTYPE: &str = "atomicfs";

#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    /// `major:minor`, which bind mounts of one filesystem share.
    pub device: OsString,
    /// The directory of the filesystem that is mounted.
    pub root: PathBuf,
    pub point: PathBuf,
    /// The data directory, for one of ours.
    pub source: PathBuf,
    pub is_ours: bool,
}

/// Undoes the kernel's `\040` escapes.
fn unescape(field: &[u8]) -> OsString {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut plain = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at(piece.len().min(3));
        plain.push(
            digits.iter().fold(0u8, |byte, digit| byte.wrapping_mul(8).wrapping_add(digit & 7)),
        );
        plain.extend_from_slice(rest);
    }
    OsString::from_vec(plain)
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
    let field = |at: usize| fields.get(at).map(|field| unescape(field));
    let dash = fields.iter().skip(6).position(|field| field == b"-")? + 6;
    Some(Mount {
        device: field(2)?,
        root: field(3)?.into(),
        point: field(4)?.into(),
        source: field(dash + 2)?.into(),
        is_ours: field(dash + 1)? == format!("fuse.{SUBTYPE}").as_str(),
    })
}

/// Every mount, oldest first.
pub fn all() -> Result<Vec<Mount>> {
    let table = fs::read("/proc/self/mountinfo").context("cannot read /proc/self/mountinfo")?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// The mount that a resolved path is in.
pub fn containing(path: &Path) -> Result<Option<Mount>> {
    // A later mount hides every earlier one at or under its mount point.
    Ok(all()?.into_iter().rfind(|mount| path.starts_with(&mount.point)))
}

/// The mount of ours whose mount point is this resolved path.
pub fn ours_at(path: &Path) -> Result<Option<Mount>> {
    Ok(containing(path)?.filter(|mount| mount.is_ours && mount.point == path))
}

/// Makes a path absolute and free of symbolic links. Its end need not exist, and may be a mount
/// whose daemon has died.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    const MAX_LINKS: u32 = 40;
    let mut resolved = PathBuf::new();
    let absolute = std::path::absolute(path).with_context(|| format!("{:?}", path.display()))?;
    let components = |path: &Path| {
        path.components().rev().map(|it| PathBuf::from(it.as_os_str())).collect::<Vec<_>>()
    };
    let (mut rest, mut links) = (components(&absolute), 0);
    while let Some(next) = rest.pop() {
        match next.components().next() {
            Some(Component::ParentDir) => drop(resolved.pop()),
            Some(Component::CurDir) => {}
            _ => resolved.push(next),
        }
        if let Ok(target) = fs::read_link(&resolved) {
            links += 1;
            if links > MAX_LINKS {
                bail!("{}: too many levels of symbolic links", path.display());
            }
            resolved.pop();
            rest.extend(components(&target));
        }
    }
    Ok(resolved)
}

impl Mount {
    /// Whether its daemon has gone. `statfs` always asks, where `stat` may come from a cache.
    pub fn is_dead(&self) -> bool {
        matches!(nix::sys::statfs::statfs(&self.point), Err(Errno::ENOTCONN | Errno::ECONNABORTED))
    }

    /// Unmounts it. With `lazily`, that succeeds while it is in use.
    pub fn unmount(&self, lazily: bool) -> io::Result<()> {
        match umount2(&self.point, if lazily { MntFlags::MNT_DETACH } else { MntFlags::empty() }) {
            Err(Errno::EPERM) => {}
            other => return Ok(other?),
        }
        let helper = helper().ok_or_else(|| io::Error::other("fusermount3 is not installed"))?;
        let mut command = Command::new(helper);
        let output = command
            .arg(if lazily { "-uz" } else { "-u" })
            .arg("--")
            .arg(&self.point)
            .env("LC_ALL", "C")
            .output()?;
        match String::from_utf8_lossy(&output.stderr).trim() {
            _ if output.status.success() => Ok(()),
            message if message.ends_with("busy") => Err(Errno::EBUSY.into()),
            message => Err(io::Error::other(message)),
        }
    }
}

/// The set-user-ID program through which ordinary users mount.
pub fn helper() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories: Vec<_> =
        std::env::split_paths(&path).chain(["/bin".into(), "/sbin".into()]).collect();
    let candidates = ["fusermount3", "fusermount"]
        .into_iter()
        .flat_map(|name| directories.iter().map(move |it| it.join(name)));
    candidates.into_iter().find(|candidate| candidate.is_file())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_with_escapes_and_optional_fields_is_read() {
        let line = br"36 35 0:44 /db /my\040mnt rw shared:1 - fuse.atomicfs /d\134ata rw,user_id=0";
        let expected = Mount {
            device: "0:44".into(),
            root: "/db".into(),
            point: "/my mnt".into(),
            source: r"/d\ata".into(),
            is_ours: true,
        };
        assert_eq!(parse(line), Some(expected));
    }
}
