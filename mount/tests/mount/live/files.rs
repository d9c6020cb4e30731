//! A live file behaves as in a plain directory.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use super::live_table;
use crate::support::{
    Background, Mode, NOTHING, assert_errno, contents, helper, map_shared, open_to_edit,
    require_root, success,
};

in_both_modes!(
    everyone_sees_each_write_at_once,
    a_killed_writer_loses_nothing,
    a_removed_file_lives_on_for_those_that_have_it_open,
    a_file_has_one_inode_for_life,
    tail_follows_and_rotation_loses_no_line,
    a_temporary_file_is_listed_once_it_is_linked,
    a_running_program_cannot_be_emptied,
    a_copy_that_passes_over_holes_has_what_was_stored_through_a_mapping,
);

fn story(steps: &str) -> String {
    format!("0 fork 1; {steps}; 1 exit; 0 exit")
}

fn everyone_sees_each_write_at_once(mode: Mode) {
    let large = "0 shell truncate -s 999999 f";
    let stories = [
        ("0 open g WRONLY; 1 ls; 0 write g new; 1 cat g", "<f g> <new>"),
        (
            "1 open f; 1 read f; 0 open f WRONLY TRUNC; 1 read f; 0 write f a; 1 read f",
            "old/3 /0 a/1",
        ),
        (
            "1 open f; 0 open f WRONLY; 0 write f n; 0 close f; 0 shell printf s >> f; 1 read f",
            "nlds/4",
        ),
        (
            "0 open f WRONLY APPEND; 1 open f WRONLY APPEND; 0 write f a; 1 write f b; 0 write f c; 1 cat f",
            "<oldabc>",
        ),
        (
            &format!(
                "{large}; 1 open f; 1 map f read; 1 load f; 0 open f WRONLY; 0 write f new; 1 load f"
            ),
            "<old> <new>",
        ),
        (
            &format!(
                "{large}; 1 open f; 1 map f read; 0 open f RDWR; 0 map f; 0 close f; 0 store f 0 new; 1 load f"
            ),
            "<new>",
        ),
        ("1 open f; 0 open f PATH; 0 reopen f w WRONLY TRUNC; 0 write w new; 1 read f", "new/3"),
        ("1 open f; 1 flock f SH; 0 open f RDWR; 0 flock f EX; 1 close f; 0 flock f EX", "EAGAIN"),
        (
            "0 open f; 0 open f:2 RDWR; 0 fcntl f:2 SETLK WRLCK; 0 close f; 1 open f; 1 fcntl f GETLK WRLCK; 1 cat f",
            "<old>",
        ),
    ];
    let mount = live_table(mode, &[]);
    for (steps, seen) in stories {
        mount.assert_as_in_posix(&[(&story(steps), seen)]);
    }
    assert_eq!(mount.report("errors").len(), 0);
}

fn a_killed_writer_loses_nothing(mode: Mode) {
    let mount = live_table(mode, &[]);
    mount.assert_fates(&[
        ("0 open f WRONLY TRUNC; 0 write f ha; 0 kill", "ha", &[]),
        ("0 open f WRONLY APPEND; 0 write f er; 0 kill TERM", "older", &[]),
        ("0 shell printf 12345678 > f; 0 open f RDWR; 0 map f; 0 close f; 0 store f 1 xx; 0 kill", "1xx45678", &[]),
    ]);
    mount.check();
}

fn a_removed_file_lives_on_for_those_that_have_it_open(mode: Mode) {
    let mount = live_table(mode, &["--retain", "0s"]);
    mount.assert_as_in_posix(&[
        (
            &story(
                "1 open f; 0 open f WRONLY APPEND; 0 unlink f; 0 write f er; 0 close f; 1 read f",
            ),
            "older/5",
        ),
        (
            &story("1 open f; 0 unlink f; 1 reopen f w WRONLY; 1 write w n; 1 close w; 1 read f"),
            "nld/3",
        ),
    ]);
    mount.write("db/t/f", "one");
    let reader = File::open(mount.path("db/t/f")).unwrap();
    mount.sh("printf two >> db/t/f; printf six > db/t/g; mv db/t/g db/t/f");
    mount.let_the_reclaimer_run();
    assert_eq!((contents(&reader), mount.read("db/t/f")), ("onetwo".to_owned(), "six".to_owned()));
    drop(reader);
    assert_eq!(mount.list(".unfinished"), NOTHING);
    mount.check();
}

fn a_file_has_one_inode_for_life(mode: Mode) {
    let mount = live_table(mode, &[]);
    if !require_root() {
        return;
    }
    fs::create_dir(mount.path("../plain")).unwrap();
    for directory in [mount.directory.path().join("plain"), mount.path("db/t")] {
        let output = helper("identity.py").current_dir(directory).env("MNT", &mount.mnt).output();
        assert_eq!(success(&output.unwrap()), "watched\nsix ten\nsix ten end\nf True\n");
    }
    let inode = || mount.sh("stat -c %i db/t/d/f");
    let before = inode();
    mount.remount(true);
    assert_eq!(inode(), before);
}

fn tail_follows_and_rotation_loses_no_line(mode: Mode) {
    let mount = live_table(mode, &[]);
    let lines = mount.sh("cd db/t; exec 3>> log; echo 1 >&3
        timeout 20 tail -n +1 -f log > ../../../seen & until [ -s ../../../seen ]; do sleep 0.01; done
        echo 2 >&3; echo 3 >> log; until grep -q 3 ../../../seen; do sleep 0.01; kill -0 $!; done; kill $!
        cp log log.1; : > log; echo 4 >&3; mv log log.2; echo 5 >&3
        cat ../../../seen log.1 log.2");
    assert_eq!(lines, "1\n2\n3\n1\n2\n3\n4\n5\n");
    assert_eq!(mount.list(".unfinished"), NOTHING);
}

fn a_temporary_file_is_listed_once_it_is_linked(mode: Mode) {
    let mount = live_table(mode, &[]);
    let mut file =
        File::options().write(true).custom_flags(libc::O_TMPFILE).open(mount.path("db/t")).unwrap();
    file.write_all(b"one").unwrap();
    let own = format!("/proc/{}/fd/{}", std::process::id(), std::os::fd::AsRawFd::as_raw_fd(&file));
    mount.sh(&format!("mkdir db/u; ln -L {own} db/t/f; ln db/t/f db/u/copy"));
    file.write_all(b"two").unwrap();
    assert_eq!(mount.dump("db"), "t/f:onetwo u/copy:one");
    mount.remount(false);
    assert_eq!(mount.dump("db"), "t/f:onetwo u/copy:one");
}

fn a_running_program_cannot_be_emptied(mode: Mode) {
    let mount = live_table(mode, &[]);
    mount.sh("cp $BASH db/t/bash");
    let program = Background::start(&mut mount.shell("exec db/t/bash -c 'echo ready; read || :'"));
    let open = File::options().read(true).custom_flags(libc::O_TRUNC).open(mount.path("db/t/bash"));
    assert_errno(open, libc::ETXTBSY);
    program.finish();
    mount.sh("cmp $BASH db/t/bash; : > db/t/bash");
}

fn a_copy_that_passes_over_holes_has_what_was_stored_through_a_mapping(mode: Mode) {
    let mount = live_table(mode, &[]);
    mount.sh("mkdir db/atomic");
    for table in ["db/t", "db/atomic"] {
        for copy in
            ["cp --reflink=never f $0", "cp f g; cat g > $0", "tar -Scf - f | tar -xOf - > $0"]
        {
            mount.sh(&format!("rm -f {table}/*"));
            let file = open_to_edit(&mount.path(table).join("f"));
            file.set_len(8 << 20).unwrap();
            let mut mapping = map_shared(&file);
            mapping[1 << 20..][..4].copy_from_slice(b"rows");
            let mut script = mount.shell(&format!("cd {table}; {copy}; tr -d '\\0' < $0"));
            let output = script.arg(mount.directory.path().join("copy")).output().unwrap();
            assert_eq!(success(&output), "rows", "{table}: {copy}");
        }
    }
}
