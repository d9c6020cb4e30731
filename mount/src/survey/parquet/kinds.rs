//! The types of Parquet as query engines tell them apart, and which of them hold the values of others.

use std::fmt;

const MAX_DECIMAL_DIGITS: i32 = 38;

#[derive(Clone, PartialEq)]
#[cfg_attr(not(feature = "parquet"), allow(dead_code))]
pub enum Kind {
    /// What a writer gives a column in which it has seen only nulls.
    Null,
    Boolean,
    Integer {
        bits: u32,
        is_signed: bool,
    },
    Float {
        bits: u32,
    },
    Decimal {
        precision: i32,
        scale: i32,
    },
    /// Text or bytes.
    String,
    Date,
    /// With so many digits of a second.
    Timestamp {
        digits: u32,
        is_utc: bool,
    },
    List,
    Struct,
    Other(String),
}

/// A float of so many bits is exact for each integer that is nearer to 0 than this.
pub fn exact_below(bits: u32) -> u64 {
    if bits > 32 { 1 << f64::MANTISSA_DIGITS } else { 1 << f32::MANTISSA_DIGITS }
}

impl Kind {
    /// The digits before the decimal point, and after it.
    fn digits(&self) -> Option<(i32, i32)> {
        match *self {
            Self::Integer { bits, is_signed } => {
                let most = u128::MAX >> (128 - bits + u32::from(is_signed));
                Some((most.ilog10().cast_signed() + 1, 0))
            }
            Self::Decimal { precision, scale } => Some((precision - scale, scale)),
            _ => None,
        }
    }

    /// The type for a column that has both, if there is one. `holds` says whether it is exact.
    pub(super) fn widened(&self, other: &Self) -> Option<Self> {
        use Kind::{Decimal, Float, Integer, Null, Timestamp};
        Some(match (self, other) {
            _ if self == other => self.clone(),
            (Null, it)
            | (it, Null)
            | (it @ Float { .. }, Integer { .. })
            | (Integer { .. }, it @ Float { .. }) => it.clone(),
            (
                &Integer { bits, is_signed },
                &Integer { bits: others, is_signed: is_other_signed },
            ) => {
                let is_either_signed = is_signed || is_other_signed;
                let room =
                    |bits, is_signed| if is_signed == is_either_signed { bits } else { 2 * bits };
                let bits = room(bits, is_signed).max(room(others, is_other_signed));
                Integer { bits, is_signed: is_either_signed }
            }
            (&Float { bits }, &Float { bits: others }) => Float { bits: bits.max(others) },
            (
                &Timestamp { digits, is_utc },
                &Timestamp { digits: others, is_utc: is_other_utc },
            ) => (is_utc == is_other_utc)
                .then_some(Timestamp { digits: digits.max(others), is_utc })?,
            _ => {
                let (own, others) = (self.digits()?, other.digits()?);
                let scale = own.1.max(others.1);
                let precision = own.0.max(others.0) + scale;
                (precision <= MAX_DECIMAL_DIGITS).then_some(Decimal { precision, scale })?
            }
        })
    }

    /// Whether this widening of `narrower` is exact for values that are at most `largest` from 0.
    pub(super) fn holds(&self, narrower: &Self, largest: u64) -> bool {
        match (self, narrower) {
            (Self::Float { bits }, Self::Integer { .. }) => largest < exact_below(*bits),
            (Self::Timestamp { digits: 9, .. }, Self::Timestamp { digits: digits @ ..9, .. }) => {
                largest <= i64::MAX.unsigned_abs() / 10_u64.pow(9 - digits)
            }
            _ => true,
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Null => out.write_str("null"),
            Self::Boolean => out.write_str("boolean"),
            Self::Integer { bits, is_signed: true } => write!(out, "int{bits}"),
            Self::Integer { bits, is_signed: false } => write!(out, "uint{bits}"),
            Self::Float { bits } => write!(out, "float{bits}"),
            Self::Decimal { precision, scale } => write!(out, "decimal({precision}, {scale})"),
            Self::String => out.write_str("string"),
            Self::Date => out.write_str("date"),
            Self::Timestamp { digits, is_utc: true } => write!(out, "timestamp({digits}, UTC)"),
            Self::Timestamp { digits, is_utc: false } => write!(out, "timestamp({digits})"),
            Self::List => out.write_str("list"),
            Self::Struct => out.write_str("struct"),
            Self::Other(name) => out.write_str(name),
        }
    }
}
