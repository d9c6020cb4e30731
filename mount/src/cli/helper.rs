//! The forms in which `mount -t fuse.atomicfs` calls this program.

use std::ffi::OsString;
use std::path::Path;

/// The arguments, with `mount` put in if `mount(8)` is calling. It runs `mount.fuse.atomicfs DATA
/// MNT [-sfnv] -o OPTIONS` if that exists. Otherwise `mount.fuse` runs `atomicfs DATA MNT -o OPTIONS`.
pub fn arguments() -> Vec<OsString> {
    let mut all: Vec<_> = std::env::args_os().collect();
    let program = all.first().and_then(|it| Path::new(it).file_name()).unwrap_or_default();
    let is_helper = program.as_encoded_bytes().starts_with(b"mount.");
    if !is_helper && !matches!(&all[..], [_, data, _, flag, _] if flag == "-o" && data != "mount") {
        return all;
    }
    all.retain(|it| !["-s", "-n", "-v"].iter().any(|ignored| it == ignored));
    for fake in all.iter_mut().filter(|it| *it == "-f") {
        *fake = "--dry-run".into();
    }
    all.splice(..1, ["atomicfs".into(), "mount".into()]);
    all
}
