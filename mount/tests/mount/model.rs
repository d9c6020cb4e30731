//! The engine's model, run through a mount with ordinary system calls.

#[path = "../../../tests/model/driver.rs"]
mod driver;
#[path = "../../../tests/model/merging.rs"]
mod merging;
#[path = "../../../tests/model/reference.rs"]
mod reference;

use std::fs::{self, File, Permissions};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;

use nix::fcntl::RenameFlags;

use self::driver::{History, Subject};
use self::reference::{Contents, Data, Item, Op, Path, Where};
use crate::support::{Mode, Mount, on_one_core, wait_until};

in_both_modes!(
    every_commit_agrees_with_the_model,
    live_tables_agree_with_the_model,
    pins_outlast_reclaiming_and_nothing_else_does
);

const TAG: &str = "user.tag";

struct Mounted {
    mount: Mount,
    dropped: Vec<String>,
    writes: &'static str,
}

impl Mounted {
    fn new(mode: Mode, retain: &str, writes: &'static str) -> Self {
        Self {
            mount: Mount::new(mode, &["--strict-rmdir", "--retain", retain, "--writes", writes]),
            dropped: Vec::new(),
            writes,
        }
    }

    fn path(&self, path: &Path) -> PathBuf {
        self.mount.path(path.join("/"))
    }

    /// A command gives no errno.
    fn command(&self, name: &str, path: &Path, more: &[&str]) -> io::Result<String> {
        let output = self.mount.try_run(&[&[name, &path.join("/"), "--json"], more].concat());
        let succeeded = output.status.success().then(|| String::from_utf8(output.stdout).unwrap());
        succeeded.ok_or(io::Error::from_raw_os_error(0))
    }

    fn try_apply(&mut self, op: &Op) -> io::Result<()> {
        match op {
            Op::Mkdir(path) => fs::create_dir(self.path(path)),
            Op::Rmdir(path) => fs::remove_dir(self.path(path)),
            Op::Write { path, at, first, len } => {
                let mut options = File::options();
                options
                    .write(true)
                    .create(true)
                    .truncate(*at == Where::Instead)
                    .append(*at == Where::AtTheEnd);
                let mut file = options.read(first % 2 == 0).open(self.path(path))?;
                if let Where::At(offset) = at {
                    file.seek(SeekFrom::Start(*offset as u64))?;
                }
                file.write_all(&reference::bytes(*first, *len))
            }
            Op::Truncate(path, len) => {
                Ok(nix::unistd::truncate(&self.path(path), (*len).try_into().unwrap())?)
            }
            Op::Unlink(path) => fs::remove_file(self.path(path)),
            Op::Rename(from, to, how) => {
                let flags = [
                    RenameFlags::empty(),
                    RenameFlags::RENAME_NOREPLACE,
                    RenameFlags::RENAME_EXCHANGE,
                ];
                self.mount.rename(&from.join("/"), &to.join("/"), flags[*how as usize])
            }
            Op::Link(from, to) => fs::hard_link(self.path(from), self.path(to)),
            Op::Symlink(path, target) => std::os::unix::fs::symlink(target, self.path(path)),
            Op::Chmod(path, permissions) => {
                fs::set_permissions(self.path(path), Permissions::from_mode((*permissions).into()))
            }
            Op::Tag(path, tag) => xattr::set_deref(self.path(path), TAG, tag),
            Op::Drop(path) => {
                let row = crate::support::rows(&self.command("drop", path, &[])?).remove(0);
                self.dropped.push(row["uuid"].as_str().unwrap().to_owned());
                Ok(())
            }
            Op::Undrop(path) => {
                self.command("undrop", path, &["--uuid", self.dropped.last().unwrap()])?;
                self.dropped.pop();
                Ok(())
            }
            Op::Detach(path) => self.command("detach", path, &[]).map(drop),
            Op::Attach(path) => self.command("attach", path, &[]).map(drop),
        }
    }
}

fn collect(directory: &std::path::Path, path: &Path, into: &mut Contents) {
    for name in crate::support::names(directory) {
        let (file, path) = (directory.join(&name), [path.clone(), vec![name]].concat());
        let stat = file.symlink_metadata().unwrap();
        let data = if stat.is_dir() {
            collect(&file, &path, into);
            Data::Directory
        } else if stat.is_symlink() {
            Data::Symlink(fs::read_link(&file).unwrap().display().to_string())
        } else {
            let bytes = fs::read(&file).unwrap();
            assert_eq!(stat.len(), bytes.len() as u64, "{path:?}");
            Data::File(bytes)
        };
        let (permissions, nlink) =
            ((stat.mode() & 0o7777).try_into().unwrap(), stat.nlink().try_into().unwrap());
        into.insert(path, Item { data, permissions, nlink, tag: xattr::get(&file, TAG).unwrap() });
    }
}

impl Subject for Mounted {
    fn apply(&mut self, op: &Op) -> Result<(), i32> {
        self.try_apply(op).map_err(|error| error.raw_os_error().unwrap())
    }

    fn ts(&mut self) -> u64 {
        self.mount.list(".snapshots")[0].parse().unwrap()
    }

    fn contents(&mut self, top: &[String]) -> Contents {
        let mut contents = Contents::new();
        collect(&self.mount.path(top.join("/")), &Vec::new(), &mut contents);
        contents
    }

    fn commit(&mut self, top: &[String]) -> bool {
        match fs::write(self.mount.path(top.join("/")).join(".commit"), "\n") {
            Err(error) if error.raw_os_error() == Some(libc::ECANCELED) => false,
            other => other.map(|()| true).unwrap(),
        }
    }

    fn is_live(&self) -> bool {
        self.writes == "live"
    }

    fn restart(&mut self, cleanly: bool) {
        self.mount.remount(cleanly);
        assert_eq!(self.mount.report("errors"), [] as [serde_json::Value; 0]);
    }
}

fn seeds(mode: Mode) -> impl Iterator<Item = u64> {
    (0..std::env::var("ATOMICFS_SEEDS").map_or(2, |count| count.parse().unwrap()))
        .map(move |n: u64| 100 + n * 2 + mode as u64)
}

fn every_commit_agrees_with_the_model(mode: Mode) {
    let _core = on_one_core();
    for seed in seeds(mode) {
        driver::run(&mut Mounted::new(mode, "1h", "atomic"), seed, 600, History::Kept);
    }
}

fn live_tables_agree_with_the_model(mode: Mode) {
    let _core = on_one_core();
    for seed in seeds(mode).step_by(2) {
        driver::run(&mut Mounted::new(mode, "1h", "live"), seed, 600, History::Kept);
    }
}

fn pins_outlast_reclaiming_and_nothing_else_does(mode: Mode) {
    let _core = on_one_core();
    for seed in seeds(mode) {
        let mut subject = Mounted::new(mode, "0s", "atomic");
        driver::run(&mut subject, seed, 600, History::Pinned);
        let mount = subject.mount;
        for database in mount.list("") {
            mount.run(&["drop", &database]);
        }
        wait_until("everything is reclaimed", || mount.status()["dropped"] == 0);
        assert_eq!(
            mount.sh("cd ../data; find store/*/ metadata metadata_dropped data -mindepth 1"),
            "",
            "seed {seed}"
        );
    }
}
