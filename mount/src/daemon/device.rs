//! Mounts, and returns the descriptor through which the kernel's requests come.
//!
//! fuser could do this, but without `allow_other` it would then refuse other users' requests by
//! itself. The kernel already keeps those users out, and what it lets through has to be answered:
//! the `FLUSH` of a descriptor that was handed to one of them.

use std::ffi::OsString;
use std::fs::File;
use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::mount::MsFlags;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{getgid, getuid};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};

use crate::config::Config;
use crate::mounts::{self, Mount};

pub const PATH: &str = "/dev/fuse";

/// A mount of this daemon's. Dropping it takes the mount away, unless the connection has been cut.
pub struct OwnMount {
    mount: Mount,
    device: OwnedFd,
}

impl OwnMount {
    pub fn new(data: &Path, mnt: &Path, config: &Config) -> Result<Self> {
        let device = mount(data, mnt, config)?;
        let mount = mounts::ours_at(mnt)?.context("the new mount is not in the mount table")?;
        Ok(Self { mount, device })
    }

    pub fn mount(&self) -> &Mount {
        &self.mount
    }

    pub fn device(&self) -> &OwnedFd {
        &self.device
    }

    pub fn is_mounted(&self) -> bool {
        mounts::ours_at(&self.mount.point).is_ok_and(|now| now.as_ref() == Some(&self.mount))
    }
}

impl Drop for OwnMount {
    fn drop(&mut self) {
        let mut device = [PollFd::new(self.device.as_fd(), PollFlags::empty())];
        if poll(&mut device, PollTimeout::ZERO) == Ok(0) && self.is_mounted() {
            let _ = self.mount.unmount(true);
        }
    }
}

fn mount(data: &Path, mnt: &Path, config: &Config) -> Result<OwnedFd> {
    let other = if config.allow_other { ",allow_other" } else { "" };
    let options = format!("subtype={},default_permissions{other}", mounts::SUBTYPE);
    let mut flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOATIME;
    flags.set(MsFlags::MS_NOEXEC, config.no_exec);
    flags.set(MsFlags::MS_RDONLY, config.read_only);
    let device = File::options().read(true).write(true).open(PATH).context(PATH)?;
    let (fd, mode, uid, gid) = (device.as_raw_fd(), mnt.metadata()?.mode(), getuid(), getgid());
    let all = format!("fd={fd},rootmode={mode:o},user_id={uid},group_id={gid},{options}");
    match nix::mount::mount(Some(data), mnt, Some("fuse"), flags, Some(all.as_str())) {
        Ok(()) => Ok(device.into()),
        Err(Errno::EPERM) => {
            let exec = if config.no_exec { ",noexec" } else { "" };
            let writes = if config.read_only { ",ro" } else { "" };
            through_helper(data, mnt, &format!("{options},nosuid,nodev,noatime{exec}{writes}"))
        }
        Err(errno) => Err(std::io::Error::from(errno).into()),
    }
}

/// fusermount3 mounts, and sends the descriptor over the socket that its environment names.
fn through_helper(data: &Path, mnt: &Path, options: &str) -> Result<OwnedFd> {
    let helper = mounts::helper().context("that needs CAP_SYS_ADMIN, or fusermount3")?;
    let mut options = format!("{options},fsname=").into_bytes();
    for &byte in data.as_os_str().as_bytes() {
        options.extend(matches!(byte, b',' | b'\\').then_some(b'\\').into_iter().chain([byte]));
    }
    let (ours, theirs) = UnixStream::pair()?;
    let output = Command::new(&helper)
        .args([&"-o".into(), &OsString::from_vec(options), &"--".into()])
        .arg(mnt)
        .env("_FUSE_COMMFD", "0")
        .stdin(OwnedFd::from(theirs))
        .output()
        .with_context(|| format!("cannot run {}", helper.display()))?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut messages = RecvAncillaryBuffer::new(&mut space);
    recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut messages, RecvFlags::CMSG_CLOEXEC)?;
    let device = messages.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    device.ok_or_else(|| anyhow!("{}", String::from_utf8_lossy(&output.stderr).trim()))
}
