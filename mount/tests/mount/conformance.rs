//! Other people's test suites, inside a table. `scripts/test` installs them.

use std::process::Command;

use crate::support::{Mode, Mount, on_one_core, require_root, require_tool, success};

in_both_modes!(
    pjdfstest_passes_but_for_the_stated_differences,
    fsx_finds_nothing_in_100_000_operations
);

fn tool(name: &str) -> Option<Command> {
    require_tool(name).then(|| Command::new(name))
}

fn beside(file: &str) -> String {
    format!("{}/tests/mount/{file}", env!("CARGO_MANIFEST_DIR"))
}

fn pjdfstest_passes_but_for_the_stated_differences(mode: Mode) {
    let mount = Mount::with_table(
        mode,
        &["--allow-other"; 1][..usize::from(nix::unistd::geteuid().is_root())],
    );
    let Some(mut pjdfstest) = tool("pjdfstest").filter(|_| require_root()) else { return };
    pjdfstest
        .args(["-c", &beside("pjdfstest.toml"), "-p"])
        .arg(mount.path("db/t"))
        .arg("-s")
        .arg(mount.directory.path());
    let output = success(&pjdfstest.env("RUST_BACKTRACE", "0").output().unwrap());
    assert!(
        output.contains("Summary: 0 failed, 14 skipped, 383 passed, 1 expected failures"),
        "{output}"
    );
}

fn fsx_finds_nothing_in_100_000_operations(mode: Mode) {
    let _core = on_one_core();
    let mount = Mount::with_table(mode, &["--retain", "0s"]);
    let Some(mut fsx) = tool("fsx") else { return };
    fsx.args(["-N", "100000", "-S", "20261220", "-f", &beside("fsx.toml"), "-P"])
        .arg(mount.directory.path());
    assert!(
        success(&fsx.arg(mount.path("db/t/file")).output().unwrap())
            .contains("All operations completed A-OK!")
    );
}
