//! Sizes as people write them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};

const PREFIXES: [&str; 5] = ["K", "M", "G", "T", "P"];
/// More than any size needs, and few enough that the arithmetic fits in 128 bits.
const MAX_DIGITS: usize = 20;

/// A number of bytes. `1G` and `1GiB` are 2³⁰, `1GB` is 10⁹, and case and spaces do not matter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// Text that is not a [`Size`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a size: {advice}")]
pub struct BadSize {
    text: String,
    advice: &'static str,
}

fn unit_bytes(unit: &str) -> Option<u128> {
    let unit = unit.to_ascii_uppercase();
    if unit.is_empty() || unit == "B" {
        return Some(1);
    }
    PREFIXES.iter().zip(1..).find_map(|(prefix, power)| match unit.strip_prefix(prefix)? {
        "" | "I" | "IB" => Some(1024u128.pow(power)),
        "B" => Some(1000u128.pow(power)),
        _ => None,
    })
}

impl FromStr for Size {
    type Err = BadSize;

    /// A fraction of a byte is rounded up.
    fn from_str(text: &str) -> Result<Self, BadSize> {
        const USUAL: &str = "write a number and a unit, such as 512MiB, 20G or 1.5TB";
        let bad = |advice| BadSize { text: text.chars().take(40).collect(), advice };
        if text.contains(',') {
            return Err(bad("write a decimal point, and no commas, as in 1.5TB"));
        }
        let number = text.trim().trim_end_matches(char::is_alphabetic);
        let unit = unit_bytes(&text.trim()[number.len()..]).ok_or_else(|| bad(USUAL))?;
        let (whole, fraction) =
            number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
        let digits = [whole, fraction].concat();
        let is_number = digits.bytes().all(|byte| byte.is_ascii_digit());
        if digits.is_empty() || !is_number || (unit == 1 && !fraction.is_empty()) {
            return Err(bad(USUAL));
        }
        let scale = || fraction.bytes().fold(1, |scale, _| scale * 10);
        let mantissa = digits.parse::<u128>().ok().filter(|_| digits.len() <= MAX_DIGITS);
        mantissa
            .and_then(|mantissa| u64::try_from((mantissa * unit).div_ceil(scale())).ok())
            .map(Self)
            .ok_or_else(|| bad("it is too large"))
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

impl fmt::Display for Size {
    /// In binary units, to one decimal place unless the number is whole.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut units = PREFIXES.iter().enumerate().map(|(at, name)| (name, 1024u64 << (10 * at)));
        formatter.pad(&match units.rfind(|&(_, unit)| self.0 >= unit) {
            None => format!("{} B", self.0),
            Some((name, unit)) if self.0.is_multiple_of(unit) => {
                format!("{} {name}iB", self.0 / unit)
            }
            Some((name, unit)) => format!("{:.1} {name}iB", self.0 as f64 / unit as f64),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_has_its_documented_meaning() {
        for text in ["1GiB", "1G", "1 gib", "1Gi", " 1g ", "1024M", "1073741824", "1\u{a0}GiB"] {
            assert_eq!(text.parse(), Ok(Size(1 << 30)), "{text}");
        }
        assert_eq!("1.5TB".parse(), Ok(Size(1_500_000_000_000)));
        assert_eq!(".5k".parse(), Ok(Size(512)));
        assert_eq!("0.1KiB".parse(), Ok(Size(103)));
        assert_eq!("18446744073709551615".parse(), Ok(Size(u64::MAX)));
    }

    #[test]
    fn what_is_unclear_is_refused() {
        let long = format!("0.{}1G", "0".repeat(60));
        for text in ["", "G", "-1G", "+1G", "1,5G", "1.5", "1 0G", "1e9", "1.2.3G", "1Gigs", &long]
        {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
        assert!("16384P".parse::<Size>().unwrap_err().to_string().contains("too large"));
    }

    #[test]
    fn sizes_are_shown_in_binary_units() {
        let shown = [0, 1023, 1 << 20, 3 << 29].map(|bytes| Size(bytes).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "1 MiB", "1.5 GiB"]);
    }
}
