//! Names a merged part, and finds the directories whose parts another tool keeps a list of.

use crate::error::Result;
use crate::heuristics::{ICEBERG_DIRECTORY, MANAGERS, is_iceberg_metadata, parquet_ending};
use crate::ids::FileId;
use crate::index::Tree;

/// With the dot, a merged part sorts where its first input did. Engines take the first part's schema.
const MARK: &[u8] = b".merged-";
/// With the mark and a number, this leaves room in a name for Hadoop's `.NAME.crc`.
const MAX_STEM: usize = 200;
/// It begins and ends as that of the first input does, so that the same globs find it.
pub(super) fn merged_name(first: &[u8], number: u64) -> Vec<u8> {
    let ending = parquet_ending(first).unwrap_or_default();
    let stem = &first[..first.len() - ending.len()];
    let mut len =
        stem.windows(MARK.len()).rposition(|it| it == MARK).unwrap_or(stem.len()).min(MAX_STEM);
    while len > 1 && stem.get(len).is_some_and(|byte| byte & 0xC0 == 0x80) {
        len -= 1;
    }
    [&stem[..len], MARK, format!("{number:016x}").as_bytes(), ending].concat()
}

pub(super) fn managed_by(manager: &str) -> String {
    format!("{manager} manages it, and keeps its own list of the parts")
}

/// What keeps its own list of the parts in and under a directory, which a merge would make wrong.
pub(super) fn manager_of(tree: Tree, directory: FileId) -> Result<Option<&'static str>> {
    for (name, manager) in MANAGERS {
        if tree.entry(directory, name.as_bytes())?.is_some() {
            return Ok(Some(manager));
        }
    }
    let (name, limit) = ICEBERG_DIRECTORY;
    let Some(metadata) = tree.entry(directory, name)? else { return Ok(None) };
    let is_iceberg = |(name, _): &(Vec<u8>, FileId)| is_iceberg_metadata(name);
    Ok(tree.entries(metadata, b"", limit)?.iter().any(is_iceberg).then_some("Iceberg"))
}

#[cfg(test)]
mod tests {
    use super::merged_name;

    #[test]
    fn a_merged_name_keeps_both_ends_and_does_not_grow() {
        let name = |first: &str| String::from_utf8(merged_name(first.as_bytes(), 0xab)).unwrap();
        assert_eq!(name("part-0.snappy.parquet"), "part-0.merged-00000000000000ab.snappy.parquet");
        assert_eq!(name("2026.1.merged-0123.PQ"), "2026.1.merged-00000000000000ab.PQ");
        assert!(name(&format!("a{}.snappy.parquet", "é".repeat(119))).len() + "..crc".len() <= 255);
    }
}
