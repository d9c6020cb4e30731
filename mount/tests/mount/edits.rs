//! What an edit of a large file stores, and how its file becomes one blob again.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::support::{Mode, Mount, open_to_edit, success, wait_until};

in_both_modes!(
    edits_are_copied_once_they_waste_half_of_the_file,
    an_edited_file_is_flattened_and_nobody_can_tell,
    a_damaged_patch_is_an_error,
    patches_outlive_a_lost_index,
);

mod storing {
    use super::an_edit_stores_only_what_it_changes;
    on_every_backing!(an_edit_stores_only_what_it_changes);
}

const MIB: u64 = 1 << 20;

/// `db/t/f` and `../plain`, which have the same 4 MiB.
fn with_large_file(mode: Mode, flags: &[&str]) -> Mount {
    let mount = Mount::with_table(mode, flags);
    mount.sh("head -c 4M /dev/urandom | tee ../plain > db/t/f");
    mount
}

fn edit(mount: &Mount, script: &str) {
    mount.sh(&format!("for f in ../plain db/t/f; do {script}; done; cmp ../plain db/t/f"));
}

const EDIT: &str = "printf new | dd of=$f bs=3 seek=5000 conv=notrunc status=none";

fn an_edit_stores_only_what_it_changes(mode: Mode) {
    for writes in ["atomic", "live"] {
        let mount = with_large_file(mode, &["--writes", writes]);
        mount.sh("mkdir .snapshots/before; cp ../plain ../before");
        for script in [EDIT, "echo more >> $f", "truncate -s -9999 $f", "truncate -s +99999 $f"] {
            edit(&mount, script);
        }
        assert_eq!(mount.stored_sizes(), [4 * 512, 4 * MIB]);
        mount.sh("cmp ../before .snapshots/before/db/t/f
            cp db/t/f ../copy; cmp ../copy ../plain; cp db/t/f db/t/copy; cmp db/t/copy ../plain
            cat ../plain > db/t/whole; atomicfs scrub .");
        let sum = |name: &str| xattr::get(mount.path(name), "user.atomicfs.checksum").unwrap();
        assert_eq!(sum("db/t/f"), sum("db/t/whole"));
        mount.check();
        mount.sh("cmp ../plain db/t/f");
    }
}

fn edits_are_copied_once_they_waste_half_of_the_file(mode: Mode) {
    let mount = with_large_file(mode, &["--retain", "0s"]);
    edit(&mount, "dd if=/dev/zero of=$f bs=64K count=48 conv=notrunc status=none");
    wait_until("only the copy is left", || mount.stored_sizes() == [4 * MIB]);
    edit(&mount, "truncate -s 1M $f");
    wait_until("only the beginning is left", || mount.stored_sizes() == [MIB]);
}

fn an_edited_file_is_flattened_and_nobody_can_tell(mode: Mode) {
    let mount = with_large_file(mode, &[]);
    edit(&mount, EDIT);
    let describe =
        || mount.sh("stat -c '%i %y %z %s' db/t/f .snapshots/latest/db/t/f; atomicfs log db");
    let (reader, before, ts) = (File::open(mount.path("db/t/f")).unwrap(), describe(), mount.ts());
    wait_until("it has been flattened", || mount.ts() > ts);
    assert_eq!(describe(), before);
    assert_eq!(mount.run(&["diff", ".", &ts.to_string()]), "");
    mount.sh("atomicfs expire . --before latest; cmp ../plain db/t/f");
    let mut edited = [0; 3];
    reader.read_exact_at(&mut edited, 15_000).unwrap();
    assert_eq!(&edited, b"new");
    drop(reader);
    wait_until("only the flat copy is left", || mount.stored_sizes() == [4 * MIB]);
    mount.check();
    if mode == Mode::Passthrough {
        // Only a reader on passthrough outlives the daemon.
        let reader = File::open(mount.path("db/t/f")).unwrap();
        mount.signal(nix::sys::signal::Signal::SIGKILL);
        reader.read_exact_at(&mut edited, 2 * MIB).unwrap();
    }
}

fn a_damaged_patch_is_an_error(mode: Mode) {
    let mount = with_large_file(mode, &[]);
    edit(&mount, EDIT);
    let patch = mount.newest_blob("db/t");
    mount.umount();
    assert_eq!(patch.metadata().unwrap().size(), 512);
    open_to_edit(&patch).write_all_at(&[9], 0).unwrap();
    mount.mount();
    assert_eq!(fs::read(mount.path("db/t/f")).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(mount.try_run(&["scrub", "."]).status.code(), Some(1));
}

fn patches_outlive_a_lost_index(mode: Mode) {
    let mount = with_large_file(mode, &[]);
    edit(&mount, EDIT);
    edit(&mount, "echo more >> $f");
    mount.umount();
    fs::remove_file(mount.data.join("index.db")).unwrap();
    success(&mount.fsck(&["--repair"]));
    mount.mount();
    assert_eq!(mount.sh("cmp ../plain db/t/f; ls db/t"), "f\n");
}
