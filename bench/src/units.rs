//! Quantities as people type and read them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

pub use remora::Size;
use serde::de::{self, Deserialize, Deserializer};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// The nearest whole number; zero for anything negative.
#[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "the cast saturates")]
pub fn whole(value: f64) -> u64 {
    value.round() as u64
}

/// A count of things that are in memory.
pub fn index(value: u64) -> usize {
    usize::try_from(value).expect("addresses have 64 bits")
}

/// Good for five centuries.
pub fn nanoseconds(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

/// A number followed by one of `units`, in any case, times that unit's worth.
fn quantity(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let (_, worth) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
    let number: f64 = number.trim().replace('_', "").parse().ok()?;
    (number >= 0.0).then_some(number * worth)
}

/// A length of time, such as `500ms`. A bare number is seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Time(pub Duration);

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let units = [("", 1.0), ("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("min", 60.0), ("h", 3.6e3)];
        let seconds = quantity(text, &units).filter(|seconds| *seconds < 1e8);
        let time = seconds.map(|seconds| Self(Duration::from_secs_f64(seconds)));
        time.ok_or(format!("{text:?} is not a time, such as 500ms, 10s or 2m"))
    }
}

/// Requests a second, such as `50k`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate(pub f64);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rate = quantity(text, &[("", 1.0), ("k", 1e3), ("M", 1e6)]);
        let rate = rate.filter(|rate| (1.0..=1e9).contains(rate));
        rate.map(Self).ok_or(format!("{text:?} is not a rate from 1 to 1000M, such as 50k"))
    }
}

/// One value or several: `1,8,32` on a command line, and also `[1, 8, 32]` in YAML.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct List<T>(pub Vec<T>);

impl<T: FromStr<Err: fmt::Display>> FromStr for List<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |item: &str| item.trim().parse().map_err(|error: T::Err| error.to_string());
        text.split(',').map(parse).collect::<Result<_, _>>().map(Self)
    }
}

/// Reads a YAML value as the command line would read its text.
pub fn as_on_command_line<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: fmt::Display>,
{
    fn spell(value: &serde_json::Value) -> String {
        match value {
            serde_json::Value::String(text) => text.clone(),
            serde_json::Value::Array(all) => all.iter().map(spell).collect::<Vec<_>>().join(","),
            other => other.to_string(),
        }
    }
    spell(&Deserialize::deserialize(deserializer)?).parse().map(Some).map_err(de::Error::custom)
}

/// Three significant digits, or all those before the point.
pub fn rounded(value: f64) -> String {
    let decimals = [99.95, 9.995, 0.9995].iter().filter(|limit| value.abs() < **limit).count();
    format!("{value:.decimals$}")
}

/// A latency in the unit that suits it.
pub fn latency(microseconds: f64) -> String {
    match microseconds {
        ..999.5 => format!("{} µs", rounded(microseconds)),
        ..999.5e3 => format!("{} ms", rounded(microseconds / 1e3)),
        _ => format!("{} s", rounded(microseconds / 1e6)),
    }
}

/// A whole number with its thousands marked.
pub fn grouped(value: f64) -> String {
    let mut digits = whole(value).to_string();
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_are_read_as_people_type_them() {
        assert_eq!("250ms".parse(), Ok(Time(Duration::from_millis(250))));
        assert_eq!("10k, 1.5M".parse(), Ok(List(vec![Rate(1e4), Rate(1.5e6)])));
        for text in ["", "0", "-4k", "4x", "NaN", "inf", "1e9", "9999999T"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
        assert!("50,000".parse::<List<Rate>>().is_err(), "a thousands mark is not a sweep");
    }

    #[test]
    fn quantities_are_written_briefly() {
        assert_eq!([999.0, 1e3, 1234567.0].map(grouped), ["999", "1,000", "1,234,567"]);
        assert_eq!([0.1234, 18.25, 999.7].map(latency), ["0.123 µs", "18.2 µs", "1.00 ms"]);
    }
}
