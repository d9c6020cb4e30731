//! Appended bytes, when their file is truncated, removed or replaced before they have committed.

use nix::sys::signal::Signal;

use crate::support::{Background, Mode, Mount, helper, wait_until};

in_both_modes!(
    another_process_cannot_drop_appended_bytes,
    an_appender_can_drop_its_own,
    they_outlast_the_daemon_too,
    a_transaction_that_rotates_a_log_commits_and_keeps_them,
);

const A: &str = "0 open f WRONLY APPEND; 0 write f er";

fn another_process_cannot_drop_appended_bytes(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let after = |command: &str| format!("{A}; 0 shell {command}; 0 write f !; 0 exit");
    let joined = "0 open f WRONLY TRUNC; 0 write f new; 0 shell printf er >> f";
    let stories: [(&str, &str, &[&str]); 11] = [
        ("0 open f RDWR; 0 to_end f; 0 write f er; 0 shell rm f; 0 exit", "", &["older"]),
        (&after("truncate -s 0 f"), "!", &["older"]),
        (&after("truncate -s 2 f"), "ol!", &["older"]),
        (&after("sh -c ': > f'"), "!", &["older"]),
        (&after("rm f"), "", &["older!"]),
        (&after("mv f f.1 && gzip f.1"), "", &["older!"]),
        (&after("printf new > g && mv g f"), "new", &["older!"]),
        (&after("sh -c 'exec > g && printf new && mv g f'"), "new", &["older!"]),
        (&format!("0 shell rm f; {}", after("rm f")), "", &["er!"]),
        (&format!("{joined}; 0 resize f 1; 0 exit"), "n", &["newer"]),
        (&format!("{joined}; 0 shell printf again > f; 0 exit"), "again", &["newer"]),
    ];
    mount.assert_fates(&stories);
    let errors = mount.report("errors");
    assert_eq!(errors.len(), stories.len());
    for row in errors {
        let reason = row["reason"].as_str().unwrap();
        assert!(reason.contains("append") && reason.contains(".unfinished/"), "{row}");
        assert!(row["path"].as_str().unwrap().starts_with("db/t/f"), "{row}");
    }
    mount.check();
}

fn an_appender_can_drop_its_own(mode: Mode) {
    Mount::with_table(mode, &[]).assert_fates(&[
        (&format!("{A}; 0 resize f 0; 0 write f new; 0 exit"), "new", &[]),
        (&format!("{A}; 0 open f:2 WRONLY TRUNC; 0 exit"), "", &[]),
        (&format!("{A}; 0 unlink f; 0 exit"), "", &[]),
        // So can any of the processes that share a database.
        (
            "0 open f RDWR; 0 to_end f; 0 write f er; 0 fsync f; 0 shell truncate -s 1 f; 0 exit",
            "o",
            &[],
        ),
        // The file lives on under its other name.
        (
            &format!("0 shell ln f g; {A}; 0 shell rm f; 0 close f; 0 shell mv g f; 0 exit"),
            "older",
            &[],
        ),
        ("0 open f WRONLY APPEND; 0 shell truncate -s 1 f; 0 exit", "o", &[]),
    ]);
}

fn they_outlast_the_daemon_too(mode: Mode) {
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    mount.sh("printf old | tee db/t/removed > db/t/emptied");
    let append = |name: &str, options: &[&str]| {
        let path = mount.path("db/t").join(name);
        Background::start(helper("writer.py").arg(path).args(["a", "er"]).args(options))
    };
    let writers =
        [append("removed", &["fsync"]), append("emptied", &["fsync"]), append("new", &[])];
    mount.sh("rm db/t/removed db/t/new; truncate -s 0 db/t/emptied");
    mount.signal(Signal::SIGKILL);
    drop(writers);
    mount.mount();
    let mut kept = mount.unfinished();
    kept.sort();
    let more = "older and more";
    assert_eq!(kept, [["db/t/emptied", more], ["db/t/new", "er"], ["db/t/removed", more]]);
    assert_eq!(mount.sh("wc -c db/t/*"), "0 db/t/emptied\n");
    mount.check();
    mount.sh("rm .unfinished/*");
    wait_until("they are reclaimed", || mount.stored_sizes().is_empty());
}

fn a_transaction_that_rotates_a_log_commits_and_keeps_them(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    mount.sh("printf old | tee db/t/a > db/t/b
        atomicfs run . -- sh -c 'exec 3>> db/t/a 4>> db/t/b; printf er >&3; printf est >&4; rm db/t/a; truncate -s 0 db/t/b'");
    assert_eq!(
        mount.sh("wc -c db/t/*; cat .unfinished/*.a .unfinished/*.b"),
        "0 db/t/b\nolderoldest"
    );
    mount.check();
}
