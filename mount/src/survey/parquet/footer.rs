//! Reads a part's columns from its footer, in the same form whichever way a writer spells them.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use parquet::basic::{ConvertedType, LogicalType, Repetition, TimeUnit, Type as Physical};
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaDataReader, RowGroupMetaData};
use parquet::file::statistics::Statistics;
use parquet::schema::types::{ColumnDescriptor, SchemaDescriptor, Type};

use super::{Field, Footer, Kind};

/// The schema is at the start of a footer, so a longer one only loses its statistics.
const MAX_FOOTER_BYTES: u32 = 32 << 20;

pub fn read(path: &Path) -> Result<Footer> {
    let file = match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Footer::Removed),
        other => other?,
    };
    let (size, mut trailer) = (file.metadata()?.len(), [0; 8]);
    match size {
        0 => return Ok(Footer::Empty),
        1..12 => {}
        _ => file.read_exact_at(&mut trailer, size - 8)?,
    }
    let len = match trailer.split_first_chunk() {
        Some((len, b"PAR1")) => u32::from_le_bytes(*len),
        Some((_, b"PARE")) => bail!("it is encrypted"),
        _ => return Ok(Footer::Missing),
    };
    let start = size.checked_sub(8 + u64::from(len)).context("its footer is longer than it is")?;
    let mut bytes = vec![0; len.min(MAX_FOOTER_BYTES) as usize];
    file.read_exact_at(&mut bytes, start)?;
    Ok(match ParquetMetaDataReader::decode_metadata(&bytes) {
        Ok(all) => Walk::through(all.file_metadata().schema_descr(), Some(all.row_groups())),
        Err(_) => ParquetMetaDataReader::decode_schema(&bytes)
            .map_or(Footer::Unknown, |schema| Walk::through(&schema, None)),
    })
}

/// Goes through a schema, and so meets its leaves in their order.
struct Walk<'a> {
    schema: &'a SchemaDescriptor,
    groups: Option<&'a [RowGroupMetaData]>,
    next_leaf: usize,
}

fn is_repeated(node: &Type) -> bool {
    let info = node.get_basic_info();
    info.has_repetition() && info.repetition() == Repetition::REPEATED
}

fn nested(node: &Type, kind: Kind, fields: Vec<Field>) -> Field {
    Field { name: node.name().to_owned(), kind, path: String::new(), largest: 0, fields }
}

fn list(node: &Type, item: Field) -> Field {
    nested(node, Kind::List, vec![Field { name: "element".to_owned(), ..item }])
}

impl<'a> Walk<'a> {
    fn through(schema: &'a SchemaDescriptor, groups: Option<&'a [RowGroupMetaData]>) -> Footer {
        Footer::Read(Self { schema, groups, next_leaf: 0 }.fields(schema.root_schema()))
    }

    fn fields(&mut self, group: &Type) -> Vec<Field> {
        Vec::from_iter(group.get_fields().iter().map(|it| self.field(it)))
    }

    fn field(&mut self, node: &Type) -> Field {
        let value = self.value(node);
        if is_repeated(node) { list(node, value) } else { value }
    }

    /// The node, as if it were not repeated.
    fn value(&mut self, node: &Type) -> Field {
        if node.is_primitive() {
            return self.leaf();
        }
        let info = node.get_basic_info();
        match (info.logical_type_ref(), info.converted_type(), node.get_fields()) {
            (Some(LogicalType::List), _, [inner]) | (_, ConvertedType::LIST, [inner]) => {
                // In the lists of older writers, the repeated node is itself the item.
                let is_item = inner.is_primitive()
                    || inner.name() == "array"
                    || inner.name() == format!("{}_tuple", node.name());
                match (!is_item).then(|| inner.get_fields()) {
                    Some([item]) => list(node, self.field(item)),
                    _ => list(node, self.value(inner)),
                }
            }
            (Some(LogicalType::Map), _, [pair])
            | (_, ConvertedType::MAP | ConvertedType::MAP_KEY_VALUE, [pair])
                if pair.is_group() =>
            {
                let fields = self.fields(pair).into_iter().zip(["key", "value"]);
                let fields = fields.map(|(it, name)| Field { name: name.to_owned(), ..it });
                nested(node, Kind::Other("map".to_owned()), fields.collect())
            }
            (Some(LogicalType::Variant(_)), ..) => {
                // Each part may shred a variant in its own way.
                self.fields(node);
                nested(node, Kind::Other("variant".to_owned()), Vec::new())
            }
            _ => nested(node, Kind::Struct, self.fields(node)),
        }
    }

    fn leaf(&mut self) -> Field {
        let at = self.next_leaf;
        self.next_leaf += 1;
        let column = self.schema.column(at);
        let kind = kind_of(&column);
        let (bits, is_signed) = if let Kind::Integer { bits, is_signed } = kind {
            (bits, is_signed)
        } else {
            (64, true)
        };
        let stated = self.groups.and_then(|groups| {
            let mut chunks = groups.iter().map(|it| largest(it.columns().get(at)?, is_signed));
            chunks.try_fold(0, |most, it| Some(it?.max(most)))
        });
        Field {
            name: column.name().to_owned(),
            kind,
            path: column.path().parts().join("."),
            largest: stated.unwrap_or(u64::MAX >> (64 - bits)),
            fields: Vec::new(),
        }
    }
}

/// How far from 0 a chunk's integers are at most, if its statistics say.
fn largest(chunk: &ColumnChunkMetaData, is_signed: bool) -> Option<u64> {
    let values = chunk.num_values().unsigned_abs();
    if values == 0 || chunk.statistics()?.null_count_opt() == Some(values) {
        return Some(0);
    }
    let (bounds, mask) = match chunk.statistics()? {
        Statistics::Int32(it) => ([*it.min_opt()?, *it.max_opt()?].map(i64::from), u32::MAX.into()),
        Statistics::Int64(it) => ([*it.min_opt()?, *it.max_opt()?], u64::MAX),
        _ => return None,
    };
    let distance = |it: i64| if is_signed { it.unsigned_abs() } else { it.cast_unsigned() & mask };
    bounds.into_iter().map(distance).max()
}

fn kind_of(column: &ColumnDescriptor) -> Kind {
    use ConvertedType as Old;
    let integer = |bits, is_signed| Kind::Integer { bits, is_signed };
    match (column.logical_type_ref(), column.converted_type(), column.physical_type()) {
        (Some(LogicalType::Unknown), ..) => Kind::Null,
        (Some(LogicalType::Float16), ..) => Kind::Float { bits: 16 },
        (Some(LogicalType::Timestamp(it)), ..) => {
            let digits = match it.unit {
                TimeUnit::MILLIS => 3,
                TimeUnit::MICROS => 6,
                TimeUnit::NANOS => 9,
            };
            Kind::Timestamp { digits, is_utc: it.is_adjusted_to_u_t_c }
        }
        (_, Old::TIMESTAMP_MILLIS, _) => Kind::Timestamp { digits: 3, is_utc: true },
        (_, Old::TIMESTAMP_MICROS, _) => Kind::Timestamp { digits: 6, is_utc: true },
        (_, _, Physical::INT96) => Kind::Timestamp { digits: 9, is_utc: false },
        (_, Old::DATE, _) => Kind::Date,
        (_, Old::DECIMAL, _) => {
            Kind::Decimal { precision: column.type_precision(), scale: column.type_scale() }
        }
        (_, Old::INT_8, _) => integer(8, true),
        (_, Old::INT_16, _) => integer(16, true),
        (_, Old::INT_32, _) | (None, Old::NONE, Physical::INT32) => integer(32, true),
        (_, Old::INT_64, _) | (None, Old::NONE, Physical::INT64) => integer(64, true),
        (_, Old::UINT_8, _) => integer(8, false),
        (_, Old::UINT_16, _) => integer(16, false),
        (_, Old::UINT_32, _) => integer(32, false),
        (_, Old::UINT_64, _) => integer(64, false),
        (_, Old::UTF8 | Old::ENUM, _) | (None, Old::NONE, Physical::BYTE_ARRAY) => Kind::String,
        (_, _, Physical::BOOLEAN) => Kind::Boolean,
        (_, _, Physical::FLOAT) => Kind::Float { bits: 32 },
        (_, _, Physical::DOUBLE) => Kind::Float { bits: 64 },
        (None, Old::NONE, _) => Kind::Other(format!("binary({})", column.type_length())),
        (Some(logical), Old::NONE, _) => Kind::Other(format!("{logical:?}")),
        (_, old, _) => Kind::Other(old.to_string()),
    }
}
