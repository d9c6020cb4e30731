//! Which names are allowed.

use crate::error::{Error, Result};

const MAX_NAME: usize = 255;
/// For databases and tables, whose names must also fit those of their `.sql` files.
const MAX_CONTAINER_NAME: usize = 200;
/// How deep directories can be made in a table. Most changes climb from a directory to its table.
pub(crate) const MAX_DEPTH: usize = 500;
pub(crate) const COMMIT_FILE: &str = ".commit";
pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_NAME {
        return Err(Error::NameTooLong { limit: MAX_NAME });
    }
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        return Err(Error::Invalid("that is not a file name"));
    }
    Ok(())
}

pub(crate) fn check_container_name(name: &[u8]) -> Result<()> {
    if name.len() > MAX_CONTAINER_NAME {
        return Err(Error::NameTooLong { limit: MAX_CONTAINER_NAME });
    }
    check_name(name)
}
