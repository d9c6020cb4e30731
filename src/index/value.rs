//! What a statement is given, in a form that the redo log can keep.

use rusqlite::ToSql;
use rusqlite::types::{Assign, FromSql, FromSqlResult, ValueRef};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::format::{Time, Ts};
use crate::ids::{BlobId, FileId, TxnId, VersionId};

/// The order of the variants is format.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Value<'a> {
    Null,
    Integer(i64),
    Blob(&'a [u8]),
    Text(&'a str),
}

impl ToSql for Value<'_> {
    fn to_sql(&self, to: Assign) -> rusqlite::Result<()> {
        match self {
            Self::Null => ValueRef::Null.to_sql(to),
            Self::Integer(number) => number.to_sql(to),
            Self::Blob(bytes) => bytes.to_sql(to),
            Self::Text(text) => text.to_sql(to),
        }
    }
}

pub(super) trait Param {
    fn value(&self) -> Value<'_>;
}

pub(super) trait Params: Copy {
    fn values(&self) -> impl Iterator<Item = Value<'_>>;
}

/// Parameters of several types.
macro_rules! params {
    ($($param:expr),+ $(,)?) => { &[$(&$param as &dyn $crate::index::value::Param),+] as &[_] };
}
pub(super) use params;

impl Params for &[&dyn Param] {
    fn values(&self) -> impl Iterator<Item = Value<'_>> {
        self.iter().map(Param::value)
    }
}

/// With one type for it, `[]` needs no annotation.
impl Params for [FileId; 0] {
    fn values(&self) -> impl Iterator<Item = Value<'_>> {
        std::iter::empty()
    }
}

macro_rules! arrays {
    ($($len:literal),*) => {$(
        impl<T: Param + Copy> Params for [T; $len] {
            fn values(&self) -> impl Iterator<Item = Value<'_>> {
                self.iter().map(T::value)
            }
        }
    )*};
}

arrays!(1, 2);

macro_rules! plain {
    ($($name:ty => |$it:ident| $value:expr),* $(,)?) => {$(
        impl Param for $name {
            fn value(&self) -> Value<'_> {
                let $it = self;
                $value
            }
        }
    )*};
}

plain! {
    bool => |it| Value::Integer((*it).into()),
    u32 => |it| Value::Integer((*it).into()),
    i64 => |it| Value::Integer(*it),
    [u8] => |it| Value::Blob(it),
    Vec<u8> => |it| Value::Blob(it),
    Uuid => |it| Value::Blob(it.as_bytes()),
    str => |it| Value::Text(it),
    Key => |it| Value::Integer(it.number()),
}

impl<T: Param + ?Sized> Param for &T {
    fn value(&self) -> Value<'_> {
        T::value(self)
    }
}

impl<T: Param> Param for Option<T> {
    fn value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null, T::value)
    }
}

/// Which of a file's two rows in `records`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Key {
    Record(FileId),
    Xattrs(FileId),
}

impl Key {
    fn number(self) -> i64 {
        match self {
            Self::Record(id) => id.0 << 1,
            Self::Xattrs(id) => id.0 << 1 | 1,
        }
        .cast_signed()
    }
}

impl FromSql for Key {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        let key = value.as_i64()?.cast_unsigned();
        Ok(if key % 2 == 0 { Self::Record(FileId(key / 2)) } else { Self::Xattrs(FileId(key / 2)) })
    }
}

/// Stores a newtype as an integer. Values past SQLite's range compare as its ends.
macro_rules! integer_column {
    ($($name:ident),*) => {$(
        impl Param for $name {
            fn value(&self) -> Value<'_> {
                let end = if self.0 > 0 { i64::MAX } else { i64::MIN };
                Value::Integer(i64::try_from(self.0).unwrap_or(end))
            }
        }

        impl FromSql for $name {
            fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
                let value = i128::from(value.as_i64()?);
                Ok(Self(value.try_into().unwrap_or_default()))
            }
        }
    )*};
}

integer_column!(FileId, VersionId, BlobId, TxnId, Ts, Time);
