//! Tables with `writes=live`.

mod crashes;
mod files;
mod history;
mod setting;

use crate::support::{Mode, Mount};

/// Mounted, with the live table `db/t`.
fn live_table(mode: Mode, flags: &[&str]) -> Mount {
    let mount = Mount::with_table(mode, flags);
    set_writes(&mount, "db/t", "live").unwrap();
    mount
}

fn set_writes(mount: &Mount, path: &str, value: &str) -> std::io::Result<()> {
    xattr::set(mount.path(path), "user.atomicfs.settings.writes", value.as_bytes())
}
