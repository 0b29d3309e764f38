//! A point in time, as the API writes it.

use crate::clock::{MILLISECOND, Nanos};
use jiff::Timestamp;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

/// Milliseconds since 1970. As text, it is in RFC 3339, in UTC and with milliseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(i64);

impl Time {
    pub const EARLIEST: Self = Self(0);
    /// The start of the year 5000. Up to here, a time fits in the ID of a record.
    pub const LATEST: Self = Self(95_617_584_000_000);

    /// Returns the nearest time that is in range.
    pub fn from_ms(ms: i64) -> Self {
        Self(ms.clamp(Self::EARLIEST.0, Self::LATEST.0))
    }

    pub fn from_unix_nanos(time: Nanos) -> Self {
        Self::from_ms((time / MILLISECOND) as i64)
    }

    pub fn now() -> Self {
        Self::from_unix_nanos(crate::clock::nanos(crate::threads::wall_clock()))
    }

    pub fn ms(self) -> i64 {
        self.0
    }

    pub fn plus_ms(self, ms: i64) -> Self {
        Self::from_ms(self.0.saturating_add(ms))
    }

    pub fn minus(self, duration: Nanos) -> Self {
        self.plus_ms(-((duration / MILLISECOND) as i64))
    }

    pub fn ms_since(self, earlier: Self) -> i64 {
        self.0 - earlier.0
    }

    pub fn timestamp(self) -> Timestamp {
        Timestamp::from_millisecond(self.0).expect("every `Time` is within jiff's range")
    }
}

impl From<Timestamp> for Time {
    fn from(timestamp: Timestamp) -> Self {
        Self::from_ms(timestamp.as_millisecond())
    }
}

impl fmt::Display for Time {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:.3}", self.timestamp())
    }
}

impl FromStr for Time {
    type Err = jiff::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // In a URL, the plus sign of an offset that was not percent-encoded arrives as a space.
        let with_plus = || text.rsplit_once(' ').map(|(time, offset)| format!("{time}+{offset}"));
        let parsed = text.parse::<Timestamp>();
        parsed.or_else(|error| with_plus().ok_or(error)?.parse()).map(Self::from)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl JsonSchema for Time {
    fn schema_name() -> Cow<'static, str> {
        "Time".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "format": "date-time" })
    }
}
