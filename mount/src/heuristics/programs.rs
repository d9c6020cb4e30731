//! Rules that go by the name or the habits of the calling program.

/// Whether a directory that is opened with `flags` is about to be listed, and not only held.
///
/// The C library's `opendir` adds `O_NONBLOCK`, which means nothing for a directory.
pub fn is_by_opendir(flags: i32) -> bool {
    flags & libc::O_NONBLOCK != 0
}

/// The programs whose `rmdir` only ever means "if it is empty", and so must not drop a table.
///
/// They count on `ENOTEMPTY`: `mv` from another filesystem, for one, tries `rmdir` on a directory
/// that is in its way. No request shows that, so they are known by name.
const PRUNERS: [&str; 22] = [
    "bfs",
    "bsdcpio",
    "bsdtar",
    "cp",
    "cpio",
    "dpkg",
    "find",
    "gcp",
    "gfind",
    "git",
    "gmv",
    "gtar",
    "install",
    "mv",
    "openrsync",
    "pax",
    "rclone",
    "rsync",
    // The kernel cuts a name to 15 bytes.
    "systemd-tmpfile",
    "tar",
    "tmpreaper",
    "tmpwatch",
];
/// Each of these is whichever program its first argument names.
const TOOLBOXES: [&str; 3] = ["busybox", "coreutils", "toybox"];

/// Whether [`only_prunes`] needs this program's command line. Reading that can wait.
pub fn needs_command_line(name: &str) -> bool {
    ["rm", "rmdir"].contains(&name) || TOOLBOXES.contains(&name)
}

/// Whether a program's `rmdir` is meant for empty directories only.
pub fn only_prunes(name: &str, command_line: impl FnOnce() -> Vec<u8>) -> bool {
    let line = if needs_command_line(name) { command_line() } else { Vec::new() };
    let line = String::from_utf8_lossy(&line);
    means_if_empty(name, &Vec::from_iter(line.split('\0').skip(1)))
}

fn means_if_empty(name: &str, arguments: &[&str]) -> bool {
    let options = || arguments.iter().take_while(|it| **it != "--");
    // Any unambiguous beginning of a long option stands for it.
    let has_long = |long: &str| options().any(|it| it.len() > 2 && long.starts_with(it));
    let has_short = |letters: &[char]| {
        options().any(|it| it.starts_with('-') && !it.starts_with("--") && it.contains(letters))
    };
    match (name, arguments) {
        ("rmdir", _) => has_long("--ignore-fail-on-non-empty"),
        ("rm", _) => !has_short(&['r', 'R']) && !has_long("--recursive") && !arguments.is_empty(),
        (_, [program, rest @ ..]) if TOOLBOXES.contains(&name) => {
            means_if_empty(program.trim_start_matches("--coreutils-prog="), rest)
        }
        _ => PRUNERS.contains(&name),
    }
}

/// Whether a program asks for each name to see what it has to copy, and may delete what else it finds.
pub fn mirrors_by_name(name: &str) -> bool {
    ["rsync", "openrsync"].contains(&name)
}

/// Whether such a program does delete, or takes its options from the network. If it found the inputs of a
/// merge by name, `--delete-after` would copy nothing, and then delete the merged part.
pub fn deletes_extras(command_line: &[u8]) -> bool {
    command_line.split(|it| *it == 0).any(|it| it.starts_with(b"--del") || it == b"--daemon")
}

/// Whether a program that has one file open to read, and opens another to write, is about to call
/// `copy_file_range`. Its output then stays off passthrough, and shares the bytes at once.
///
/// This only saves time. Any other program's copy ends up shared too, after a real copy.
pub fn copies_by_range(name: &str) -> bool {
    name == "cp"
}

/// Whether a program asks for each file's ACL, until it is told that the filesystem has none.
///
/// `ls -l` is told that while it is true, which saves a request for each part. Others must not be: `setfacl` would give up.
pub fn asks_for_acls_until_refused(name: &str) -> bool {
    name == "ls"
}

/// Whether a transaction's owner is a command such as `atomicfs run`, which keeps the mount busy.
/// `atomicfs umount` names those in its error.
pub fn is_own_command(name: &str) -> bool {
    name == "atomicfs"
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_command_line_says_whether_it_means_to_drop() {
        for (line, spares) in [
            ("mv a b", true),
            ("rmdir t", false),
            ("rmdir -pv t", false),
            ("rmdir t --ignore-fail-on-non-empty", true),
            ("rmdir --ign t", true),
            ("rmdir -- --ignore-fail-on-non-empty", false),
            ("rm -d t", true),
            ("rm -rfd t", false),
            ("rm --rec t", false),
            ("busybox mv a b", true),
            ("busybox rmdir t", false),
            ("coreutils --coreutils-prog=rmdir --ignore t", true),
            ("python3 mv", false),
        ] {
            let words = Vec::from_iter(line.split(' '));
            assert_eq!(super::means_if_empty(words[0], &words[1..]), spares, "{line}");
        }
    }
}
