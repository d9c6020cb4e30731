//! Data directories on filesystems of the test's own, which it can fill or cut the power to.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;

use super::{Background, Mode, Mount, require_root, require_tool, shell, success};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backing {
    Ext4,
    Xfs,
    /// It has no `RENAME_EXCHANGE`, no extended attributes and no `syncfs`.
    Bindfs,
    Btrfs,
    Overlay,
    Tmpfs,
}

thread_local!(static CHOSEN: Cell<Option<Backing>> = const { Cell::new(None) });

impl Backing {
    /// The tool that it needs, and a script that mounts it on `disk`.
    fn recipe(self, mib: u32) -> (&'static str, String) {
        let image =
            |mkfs| format!("truncate -s {mib}M image; {mkfs} image; mount -o loop image disk");
        match self {
            Self::Ext4 => ("mkfs.ext4", image("mkfs.ext4 -q -m 0 -b 4096 -i 8192")),
            Self::Xfs => ("mkfs.xfs", image("mkfs.xfs -q")),
            Self::Btrfs => ("mkfs.btrfs", image("mkfs.btrfs -q")),
            Self::Bindfs => ("bindfs", "mkdir image; bindfs --xattr-none image disk".to_owned()),
            Self::Tmpfs => {
                ("mount", format!("mkdir image; mount -t tmpfs -o size={mib}M none disk"))
            }
            Self::Overlay => (
                "mount",
                format!(
                    "mkdir image; mount -t tmpfs -o size={mib}M none image; mkdir image/{{l,u,w}}
                    mount -t overlay -o lowerdir=image/l,upperdir=image/u,workdir=image/w none disk
                    umount --lazy image"
                ),
            ),
        }
    }

    fn is_possible(self) -> bool {
        require_root() && require_tool(self.recipe(0).0) && require_tool("xfs_io")
    }

    /// Runs a test whose data directories are all on this kind of filesystem.
    pub fn run(self, mode: Mode, test: fn(Mode)) {
        if self.is_possible() {
            mode.run_after(|| CHOSEN.set(Some(self)), test);
            CHOSEN.set(None);
        }
    }

    /// The one that the running test has been given, if any.
    pub fn chosen() -> Option<Self> {
        CHOSEN.get()
    }
}

pub(super) fn detach(mnt: &Path) {
    let disk = mnt.with_file_name("disk");
    if disk.with_file_name("image").exists() {
        let _ = Command::new("umount").arg("--lazy").arg(disk).output();
    }
}

impl Mount {
    /// Mounted, on a filesystem with room enough for passthrough. `None` if the test cannot run here.
    pub fn on(backing: Backing, mode: Mode, flags: &[&str]) -> Option<Self> {
        Self::on_disk_of(2048, backing, mode, flags)
    }

    pub fn on_disk_of(mib: u32, backing: Backing, mode: Mode, flags: &[&str]) -> Option<Self> {
        let mut mount = backing.is_possible().then(|| Self::prepare(mode, flags))?;
        mount.make_disk(backing, mib);
        mount.mount();
        Some(mount)
    }

    pub(super) fn make_disk(&mut self, backing: Backing, mib: u32) {
        self.beside(&format!("mkdir disk; {}", backing.recipe(mib).1));
        self.data = self.disk().join("data");
    }

    pub fn disk(&self) -> PathBuf {
        self.directory.path().join("disk")
    }

    /// Runs a script in the directory that holds the mount point.
    #[track_caller]
    pub fn beside(&self, script: &str) -> String {
        success(&shell(script).current_dir(self.directory.path()).output().unwrap())
    }

    /// A process that, when it is finished, stops the filesystem dead: nothing more reaches the
    /// disk. With `index_first`, the kernel has happened to write the index back just before.
    pub fn power_switch(&self, index_first: bool) -> Background {
        let cut = "exec xfs_io -x -c shutdown index.db-redo";
        let ahead =
            "exec xfs_io -x -c fsync -c 'open index.db-redo' -c fsync -c shutdown index.db-wal";
        let script = format!("echo ready; read -r || {}", if index_first { ahead } else { cut });
        Background::start(shell(&script).current_dir(&self.data))
    }

    /// What follows a power cut, short of mounting the catalog.
    pub fn reboot(&self) {
        self.signal_at_once(Signal::SIGKILL);
        // Another test's mount namespace may have copies of both mounts, which would keep the dead
        // filesystem alive. Removing a mount point ends those.
        self.beside("umount --lazy mnt; rmdir mnt; mkdir mnt");
        // The kernel lets go of a dead mount's stored files a moment later.
        super::wait_until("the disk is unmounted", || {
            Command::new("umount").arg(self.disk()).output().unwrap().status.success()
        });
        self.beside("rmdir disk; mkdir disk");
        super::wait_until("its device is free", || self.beside("losetup -j image").is_empty());
        self.beside("mount -o loop image disk");
    }

    pub fn cut_power(&self, index_first: bool) {
        nix::sys::statfs::statfs(&self.mnt).unwrap();
        self.power_switch(index_first).finish();
        self.reboot();
        self.mount();
    }
}
