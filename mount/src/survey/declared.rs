//! A table's schema, where it is a list of columns such as `id UInt64, "unit price" DECIMAL(9, 2)`.

use super::is_same_name;
use super::spelling::Type;

pub struct Column {
    pub name: String,
    /// Nothing for a type that views do not have. The column's values decide then.
    pub kind: Option<Type>,
    /// Whether its type names a time zone other than UTC.
    pub has_zone: bool,
}

/// Cuts at the commas that are in no brackets or quotes.
fn split(text: &str) -> Option<Vec<&str>> {
    let (mut items, mut start, mut depth, mut quote) = (Vec::new(), 0, 0_u32, None);
    for (at, character) in text.char_indices() {
        match (quote, character) {
            (Some(open), _) if open == character => quote = None,
            (None, '"' | '`' | '\'') => quote = Some(character),
            (None, '(' | '[' | '<') => depth += 1,
            (None, ')' | ']' | '>') => depth = depth.checked_sub(1)?,
            (None, ',') if depth == 0 => {
                items.push(&text[start..at]);
                start = at + 1;
            }
            _ => {}
        }
    }
    items.push(&text[start..]);
    (depth == 0 && quote.is_none()).then_some(items)
}

/// The name at the start of an item, and what follows it.
fn name_of(item: &str) -> Option<(String, &str)> {
    let Some(quote @ ('"' | '`')) = item.chars().next() else {
        let end = item.find(|it: char| !it.is_alphanumeric() && it != '_')?;
        return Some((item[..end].to_owned(), &item[end..]));
    };
    let (mut pieces, mut rest) = (Vec::new(), item);
    while let Some(inside) = rest.strip_prefix(quote) {
        let (piece, after) = inside.split_once(quote)?;
        pieces.push(piece);
        rest = after;
    }
    Some((pieces.join(&quote.to_string()), rest))
}

/// For a type in lower case, with whatever follows it, such as `not null`.
fn type_of(text: &str) -> Option<Type> {
    let end = text.find(|it: char| !it.is_ascii_alphanumeric()).unwrap_or(text.len());
    let (word, rest) = (&text[..end], text[end..].trim_start());
    let inside = rest.strip_prefix('(').map(str::trim_start);
    let number = |at: usize| inside?.split(')').next()?.split(',').nth(at)?.trim().parse().ok();
    let decimal = |precision: u8, scale: u8| {
        ((1..=38).contains(&precision) && scale <= precision)
            .then_some(Type::Decimal { precision, scale })
    };
    let integer = |bits| {
        let is_signed = !word.starts_with('u') && !rest.contains("unsigned");
        Some(Type::Integer { bits, is_signed })
    };
    match word {
        _ if rest.starts_with('[') => None,
        "nullable" | "lowcardinality" => type_of(inside?),
        "string" | "fixedstring" | "text" | "varchar" | "char" | "character" | "str" | "uuid"
        | "enum" | "enum8" | "enum16" | "json" | "ipv4" | "ipv6" => Some(Type::Text),
        "bool" | "boolean" => Some(Type::Boolean),
        "tinyint" | "utinyint" | "uint8" => integer(8),
        "smallint" | "usmallint" | "int16" | "uint16" => integer(16),
        "int" | "integer" | "uinteger" | "int32" | "uint32" => integer(32),
        // `int8` is eight bits to ClickHouse, and eight bytes to DuckDB and PostgreSQL.
        "bigint" | "ubigint" | "long" | "int8" | "int64" | "uint64" => integer(64),
        "float" | "float32" | "float64" | "real" | "double" => Some(Type::Float),
        "decimal" | "numeric" => decimal(number(0)?, number(1).unwrap_or(0)),
        "decimal32" => decimal(9, number(0)?),
        "decimal64" => decimal(18, number(0)?),
        "decimal128" => decimal(38, number(0)?),
        "date" | "date32" => Some(Type::Date),
        "datetime" | "datetime64" | "timestamp" | "timestamptz" => Some(Type::Timestamp),
        "time" => Some(Type::Time),
        _ => None,
    }
}

/// Nothing if the text is no such list. To be one, it must have a type that views know.
pub fn parse(schema: &str) -> Option<Vec<Column>> {
    let schema = schema.trim();
    let list = schema.strip_prefix('(').and_then(|it| it.strip_suffix(')')).unwrap_or(schema);
    let mut columns: Vec<Column> = Vec::new();
    for item in split(list.trim_end().trim_end_matches(','))? {
        let (name, rest) = name_of(item.trim())?;
        let kind = rest.trim_start_matches(|it: char| it == ':' || it.is_whitespace());
        let is_new = !name.is_empty() && !columns.iter().any(|it| is_same_name(&it.name, &name));
        if !is_new || !kind.starts_with(|it: char| it.is_ascii_alphabetic()) {
            return None;
        }
        let written = kind.to_ascii_lowercase();
        let kind = type_of(&written);
        let has_zone =
            kind == Some(Type::Timestamp) && written.contains('/') && !written.contains("utc");
        columns.push(Column { name, kind, has_zone });
    }
    columns.iter().any(|it| it.kind.is_some()).then_some(columns)
}
