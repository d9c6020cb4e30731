//! Rules that take a file's name as a sign of what it holds.
//!
//! `atomicfs views` needs them because DuckDB and ClickHouse find parts by glob, and choose how to
//! decompress a part by its ending.

pub use atomicfs_engine::internal::is_parquet;

/// The kinds that both query engines read.
#[derive(Clone, Copy)]
pub enum Compression {
    Gzip,
    Zstd,
}

impl Compression {
    /// Also returns the name without the ending that says so.
    pub fn of(name: &str) -> Option<(Self, &str)> {
        let endings = [(Self::Gzip, ".gz"), (Self::Zstd, ".zst")];
        endings.into_iter().find_map(|(it, ending)| Some((it, name.strip_suffix(ending)?)))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Parquet,
    Csv,
    Tsv,
    JsonLines,
}

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Parquet => "parquet",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::JsonLines => "jsonl",
        }
    }

    /// Also returns the ending that says so, with that of the compression.
    pub fn of(name: &str) -> Option<(Self, &str)> {
        let plain = Compression::of(name).map_or(name, |(_, plain)| plain);
        let dot = plain.rfind('.')?;
        let format = match plain[dot + 1..].to_ascii_lowercase().as_str() {
            _ if is_parquet(name.as_bytes()) => Self::Parquet,
            "csv" => Self::Csv,
            "tsv" => Self::Tsv,
            "jsonl" | "ndjson" | "json" => Self::JsonLines,
            _ => return None,
        };
        Some((format, &name[dot..]))
    }
}

/// Whether a file would be a part, but for a compression that views do not read.
pub fn has_unsupported_compression(name: &str) -> bool {
    let endings = ["bz2", "xz", "lz4", "zip", "br", "snappy", "deflate", "gzip", "zstd", "7z"];
    name.rsplit_once('.')
        .is_some_and(|(rest, it)| endings.contains(&it) && Format::of(rest).is_some())
}

/// A table that holds one of these names belongs to that table format. The format's own log says
/// which parts count, so a glob would give wrong rows.
pub const TABLE_FORMAT_MARKERS: [(&str, &str); 2] =
    [("_delta_log", "Delta Lake"), (".hoodie", "Hudi")];

/// The same for Iceberg, of a name in the table's `metadata` directory.
pub fn is_iceberg_metadata(name: &str) -> bool {
    name.contains(".metadata.json")
}

#[cfg(test)]
mod tests {
    #[test]
    fn parquet_is_known_by_its_last_ending_in_any_case() {
        let is_parquet = |name: &str| super::is_parquet(name.as_bytes());
        assert_eq!(["a.parquet", "a.snappy.PARQ", "a.Pq"].map(is_parquet), [true; 3]);
        assert_eq!(["parquet", "a.parquet.gz", "a.xpq"].map(is_parquet), [false; 3]);
    }
}
