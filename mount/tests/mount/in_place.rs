//! Files that their writers change in place and keep consistent themselves, and the parts that they are not.

use std::os::unix::fs::FileExt;

use crate::support::{Mode, Mount, NOTHING, helper, open_to_edit, success};

in_both_modes!(
    others_see_a_file_that_is_changed_in_place,
    it_commits_as_it_stands_when_its_writer_dies,
    a_part_that_is_locked_or_synced_is_still_a_part,
    its_readers_see_the_changes_of_later_writers,
    a_new_one_is_listed_once_on_any_page,
    sqlite_readers_see_what_an_open_writer_has_committed,
    a_killed_sqlite_writer_loses_no_commit_and_leaves_none_half_done,
);

/// Steps of process 0, with what `f` then holds.
const IN_PLACE: [(&str, &str); 8] = [
    ("0 open f RDWR TRUNC; 0 flock f EX; 0 write_at f 1 ow; 0 write_at f 0 ne", "new"),
    ("0 open f RDWR; 0 flock f EX; 0 write f n", "nld"),
    ("0 open f RDWR; 0 write f n; 0 fcntl f SETLK WRLCK", "nld"),
    ("0 open f WRONLY; 0 write f n; 0 fsync f; 0 write f e", "ned"),
    ("0 open f RDWR; 0 flock f EX; 0 resize f 0; 0 write f new", "new"),
    ("0 open f WRONLY APPEND; 0 flock f EX; 0 write f er", "older"),
    ("0 open f RDWR TRUNC; 0 fcntl f SETLK WRLCK 9 1; 0 write f new", "new"),
    ("0 open f WRONLY APPEND; 0 flock f EX; 0 shell printf one > f; 0 shell printf two > f", "two"),
];

const PARTS: [&str; 9] = [
    "0 open f WRONLY; 0 fcntl f SETLK WRLCK; 0 resize f 0; 0 write f new",
    "0 open f RDWR TRUNC; 0 flock f EX; 0 write_at f 2 w; 0 write_at f 0 n; 0 write_at f 1 e",
    "0 open f RDWR; 0 write f new",
    "0 open f WRONLY TRUNC; 0 flock f EX; 0 write f new",
    "0 open f RDWR TRUNC; 0 fcntl f SETLK WRLCK; 0 resize f 3; 0 write f new",
    "0 open lock RDWR; 0 flock lock EX; 0 close lock; 0 open f WRONLY TRUNC; 0 write f new",
    "0 open f; 0 flock f EX; 0 open f:2 WRONLY TRUNC; 0 write f:2 new",
    "2 open f WRONLY APPEND; 2 flock f EX; 0 open f WRONLY TRUNC; 0 write f new",
    "2 open f RDWR; 2 flock f EX; 0 open f WRONLY; 0 write f new",
];

fn others_see_a_file_that_is_changed_in_place(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let story = |steps: &str| format!("0 fork 1; {steps}; 1 exit; 0 exit");
    for (steps, text) in IN_PLACE {
        let steps = format!("1 cat f; {steps}; 1 cat f");
        mount.assert_as_in_posix(&[(&story(&steps), &format!("<old> <{text}>"))]);
    }
    mount.assert_as_in_posix(&[
        (&story("0 open g RDWR; 0 write g aa; 0 write_at g 0 b; 0 fsync g; 1 ls"), "<f g>"),
        (&story("0 open g RDWR; 0 write g aa; 1 open g RDWR; 1 fsync g; 1 ls"), "<f g>"),
        (
            &story("0 open f WRONLY TRUNC; 0 flock f EX; 0 write f new; 0 flock f UN; 1 open f; 1 flock f SH; 1 read f"),
            "new/3",
        ),
        (
            &story("0 open f RDWR; 0 map f; 0 flock f EX; 0 store f 0 n; 0 flock f UN; 1 open f; 1 flock f SH; 1 read f; 1 flock f UN; \
                0 flock f EX; 0 store f 1 e; 0 flock f UN; 1 flock f SH; 1 read f; 1 cat f"),
            "nld/3 ned/3 <ned>",
        ),
    ]);
}

fn it_commits_as_it_stands_when_its_writer_dies(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    for (steps, text) in IN_PLACE {
        mount.assert_fates(&[(&format!("{steps}; 0 kill"), text, &[])]);
    }
    mount.check();
}

fn a_part_that_is_locked_or_synced_is_still_a_part(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    for steps in PARTS {
        let story =
            format!("0 fork 1; 0 fork 2; {steps}; 1 cat f; 0 kill; 2 exit; 1 cat f; 1 exit");
        mount.sh("rm -f .unfinished/*");
        assert_eq!(mount.observe("db/t", &story), "<old> <old>", "{steps}");
        assert_eq!(mount.unfinished(), [["db/t/f", "new"]], "{steps}");
    }
    for steps in [
        "0 open f WRONLY TRUNC; 0 write f ne; 0 fsync f; 0 write f w",
        "0 open f RDWR; 0 resize f 0; 0 write f new; 0 fsync f",
        "0 open f WRONLY APPEND; 0 write f er; 0 fsync f",
        "0 open g RDWR; 0 resize g 9; 0 write g new; 0 fsync g",
    ] {
        let story = format!("0 fork 1; {steps}; 1 cat f; 1 ls; 1 exit; 0 exit");
        assert_eq!(mount.observe("db/t", &story), "<old> <f>", "{steps}");
    }
}

/// This is how LMDB reads: through a mapping, and with no lock on that file.
fn its_readers_see_the_changes_of_later_writers(mode: Mode) {
    let edit = |text: &str| format!("0 open f RDWR; 0 write f {text}; 0 fsync f");
    let large = "0 shell truncate -s 99999 f; 0 fork 1";
    let [one, two, six] = ["one", "two", "six"].map(edit);
    let (map, idle) = ("1 open f; 1 map f read; 1 load f", "0 open f RDWR; 0 close f");
    let later = format!("{two}; 1 load f; 0 close f; {idle}; {six}; 0 close f; 1 load f");
    Mount::with_table(mode, &[]).assert_as_in_posix(&[
        (
            &format!("{large}; {one}; {map}; 0 close f; {later}; 1 exit; 0 exit"),
            "<one> <two> <six>",
        ),
        (
            &format!("{large}; {one}; 0 close f; {map}; {later}; 1 exit; 0 exit"),
            "<one> <two> <six>",
        ),
    ]);
}

fn a_new_one_is_listed_once_on_any_page(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("cd db/t; touch {100..299}");
    let mut expected = mount.list("db/t");
    let _drafts = ["0", "163a", "200a", "z"].map(|name| {
        let file = open_to_edit(&mount.path("db/t").join(name));
        (0..2).for_each(|_| file.write_all_at(b"page", 0).unwrap());
        file.sync_all().unwrap();
        expected.push(name.to_owned());
        file
    });
    expected.sort();
    assert_eq!(mount.sh("ls -U db/t"), expected.join("\n") + "\n");
    assert_eq!(mount.list(".snapshots/latest/db/t").len(), 200);
}

#[track_caller]
fn sqlite(mount: &Mount, story: &str, journal: &str) -> String {
    mount.sh("rm -f db/t/*");
    let mut command = helper("databases.py");
    success(&command.args([story, journal]).current_dir(mount.path("db/t")).output().unwrap())
}

fn sqlite_readers_see_what_an_open_writer_has_committed(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    for journal in ["delete", "wal"] {
        assert_eq!(sqlite(&mount, "reader_comes_second", journal), "100 200 300 400\n");
        assert_eq!(sqlite(&mount, "reader_comes_first", journal), "0 100 200 300 400\n");
        // The kernel reads a large file directly, and the first connection to one stays on that version.
        let first = if mode == Mode::Passthrough { "refused" } else { "1100" };
        let expected = format!("1000 {first} 1200 1300 1400\n");
        assert_eq!(sqlite(&mount, "reader_of_a_large_file_comes_first", journal), expected);
    }
}

fn a_killed_sqlite_writer_loses_no_commit_and_leaves_none_half_done(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    for journal in ["delete", "truncate", "wal"] {
        assert_eq!(sqlite(&mount, "writer_is_killed", journal), "500 ok 1000 ok\n");
    }
    assert_eq!(mount.list(".unfinished"), NOTHING);
    mount.check();
}
