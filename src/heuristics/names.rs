//! The rules that rest on what the names of files and directories say to the tools that read them.

const CODECS: [&[u8]; 8] = [b"snappy", b"gz", b"gzip", b"zstd", b"zst", b"lz4", b"lz4raw", b"br"];

/// What a directory holds when a tool keeps its own list of the parts in it, and that tool.
pub(crate) const MANAGERS: [(&str, &str); 4] = [
    ("_delta_log", "Delta Lake"),
    (".hoodie", "Hudi"),
    ("_spark_metadata", "Spark's streaming"),
    ("_metadata", "its `_metadata` file"),
];

/// Iceberg's directory, and how many of the names in it are looked at.
pub(crate) const ICEBERG_DIRECTORY: (&[u8], u32) = (b"metadata", 64);

/// Whether a file in that directory shows that Iceberg keeps a list of the parts.
pub(crate) fn is_iceberg_metadata(name: &[u8]) -> bool {
    name.ends_with(b".avro") || String::from_utf8_lossy(name).contains(".metadata.json")
}

/// Every Spark job writes these markers, and two jobs on one table must not conflict over them.
pub(crate) fn is_marker(name: &[u8]) -> bool {
    matches!(name, b"_SUCCESS" | b"._SUCCESS.crc")
}

/// The file in which Hadoop keeps a part's checksum. It goes when a merge takes the part away.
pub(crate) fn checksum_name(part: &[u8]) -> Vec<u8> {
    [b".", part, b".crc"].concat()
}

pub(crate) fn is_checksum_name(name: &[u8]) -> bool {
    is_hidden_file(name) && name.ends_with(b".crc")
}

/// The name of the database whose journal SQLite would keep under this name. SQLite does not lock its
/// journals, and with `synchronous=off` it does not sync them either. It removes one at each commit.
pub(crate) fn database_of_journal(name: &[u8]) -> Option<&[u8]> {
    name.strip_suffix(b"-journal").or_else(|| name.strip_suffix(b"-wal"))
}

/// Whether a file is taken to be Parquet. Merges, views and the allowance for polars all ask this.
pub fn is_parquet(name: &[u8]) -> bool {
    split_extension(name).is_some_and(|(_, end)| {
        ["parquet", "parq", "pq"].iter().any(|it| end.eq_ignore_ascii_case(it.as_bytes()))
    })
}

/// Whether Spark, Hive and pyarrow pass over a file, as they do `_SUCCESS` and `.part.crc`.
pub fn is_hidden_file(name: &[u8]) -> bool {
    matches!(name.first(), Some(b'.' | b'_'))
}

/// They pass over `_temporary`, and not over the partition `_day=1`.
pub fn is_hidden_directory(name: &[u8]) -> bool {
    name.starts_with(b".") || (name.starts_with(b"_") && !name.contains(&b'='))
}

fn split_extension(name: &[u8]) -> Option<(&[u8], &[u8])> {
    name.iter().rposition(|&byte| byte == b'.').map(|dot| (&name[..dot], &name[dot + 1..]))
}

/// How a Parquet part's name ends, such as `.snappy.parquet`. A glob may depend on it.
pub(crate) fn parquet_ending(name: &[u8]) -> Option<&[u8]> {
    let (mut stem, _) = split_extension(name).filter(|_| is_parquet(name))?;
    if let Some((shorter, _)) = split_extension(stem).filter(|(_, end)| CODECS.contains(end)) {
        stem = shorter;
    }
    Some(&name[stem.len()..])
}

/// Why a file cannot be merged, going by its name.
pub(crate) fn objection(name: &[u8]) -> Option<&'static str> {
    // Spark ends the name of a bucket's part with `_00003.c000`.
    let is_bucket =
        |it: &[u8]| it[0] == b'_' && it[1..6].iter().all(u8::is_ascii_digit) && it.ends_with(b".c");
    Some(match name {
        _ if is_hidden_file(name) => "its name starts with `.` or `_`",
        _ if !is_parquet(name) => {
            "it is not Parquet: its name does not end in .parquet, .parq or .pq"
        }
        _ if name.starts_with(b"tmp_") => {
            "its name starts with `tmp_`, as one that DuckDB is about to rename does"
        }
        _ if name.starts_with(b"ducklake-") => "DuckLake manages it",
        _ if name.starts_with(b"part-") && name.windows(8).any(is_bucket) => {
            "its name says which of Spark's buckets it is"
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::objection;

    #[test]
    fn only_the_parts_of_buckets_are_taken_for_them() {
        assert!(objection(b"part-00000-5e2f_00003.c000.snappy.parquet").is_some());
        assert_eq!(objection(b"part-00000-5e2f-c000.snappy.parquet"), None);
        assert_eq!(objection(b"part-00000-5e2f.c000.snappy.parquet"), None);
    }
}
