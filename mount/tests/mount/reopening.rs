//! Opening a file for writing through a descriptor of its committed version, as Samba does.

use crate::support::{Mode, Mount, require_root};

in_both_modes!(
    a_version_can_be_reopened_for_writing,
    such_a_rewrite_is_as_atomic_as_any,
    it_is_refused_if_a_reader_would_lose_its_version,
    a_file_that_is_bound_elsewhere_can_be_written,
);

fn a_version_can_be_reopened_for_writing(mode: Mode) {
    let two = |steps: &str| format!("0 fork 1; {steps}; 1 cat f; 1 exit; 0 exit");
    let append = "0 reopen f w WRONLY APPEND; 0 write w er; 0 close w";
    let read = "0 reopen f r RDONLY; 0 read r; 0 close r";
    Mount::with_table(mode, &[]).assert_as_in_posix(&[
        (&two("0 open f PATH; 0 reopen f w WRONLY TRUNC; 0 write w n; 0 close w"), "<n>"),
        (&two("0 open f PATH; 0 reopen f w RDWR; 0 resize w 1; 0 read w; 0 close w"), "o/1 <o>"),
        (&two(&format!("0 open f PATH; {append}; {append}; {read}")), "olderer/7 <olderer>"),
        (&two(&format!("0 open f PATH; 0 reopen f w RDWR; 0 close w; {read}")), "old/3 <old>"),
        (&two(&format!("0 open f PATH; 0 shell printf young > f; {append}")), "<younger>"),
        (&two(&format!("0 open f; 0 read f; {append}; 0 read f")), "old/3 older/5 <older>"),
        (&two(&format!("0 open f PATH; {append}; 0 shell printf new > f; {read}")), "new/3 <new>"),
    ]);
}

fn such_a_rewrite_is_as_atomic_as_any(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let begin =
        "0 fork 1; 1 cat f; 0 open f PATH; 0 reopen f w RDWR TRUNC; 0 write w newer; 1 open f";
    let end = |how: &str| format!("{begin}; 1 read f; 0 cat f; 0 {how}; 1 read f; 1 cat f; 1 exit");
    assert_eq!(mount.observe("db/t", &end("exit")), "<old> old/3 <newer> old/3 <newer>");
    assert_eq!(mount.observe("db/t", &end("kill")), "<old> old/3 <newer> old/3 <old>");
    assert_eq!(mount.unfinished(), [["db/t/f", "newer"]]);
    mount.check();
}

fn it_is_refused_if_a_reader_would_lose_its_version(mode: Mode) {
    let mount = Mount::with_table(mode, &[]);
    let story =
        "0 fork 1; 1 open f; 0 open f PATH; 0 reopen f w WRONLY TRUNC; 1 read f; 1 exit; 0 exit";
    assert_eq!(mount.observe("db/t", story), "ETXTBSY old/3");
    let reason = mount.report("errors")[0]["reason"].to_string();
    assert!(reason.contains("another reader") && reason.contains("open it by name"), "{reason}");
    assert_eq!((mount.read("db/t/f"), mount.report("drafts")), ("old".to_owned(), vec![]));
}

fn a_file_that_is_bound_elsewhere_can_be_written(mode: Mode) {
    if require_root() {
        let seen = Mount::with_table(mode, &[]).sh("printf old > db/t/f; touch ../bound
            unshare --mount sh -ec 'mount --bind db/t/f ../bound; printf er >> ../bound; cat ../bound'
            cat db/t/f");
        assert_eq!(seen, "olderolder");
    }
}
