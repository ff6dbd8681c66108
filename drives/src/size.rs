//! Sizes as people write them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};

const PREFIXES: [&str; 5] = ["K", "M", "G", "T", "P"];
const USUAL_FORM: &str = "write a number and a unit, such as 512MiB, 20G or 1.5TB";
const TOO_LARGE: &str = "it is too large";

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

/// A size as it was written, which may end in a fraction of a byte: `numerator / denominator`.
struct Exact {
    numerator: u128,
    denominator: u128,
    is_in_bytes: bool,
}

impl Exact {
    /// The error is advice.
    fn parse(text: &str) -> Result<Self, &'static str> {
        if text.contains(',') {
            return Err("write a decimal point, and no commas, as in 1.5TB");
        }
        let number = text.trim().trim_end_matches(char::is_alphabetic);
        let unit = unit_bytes(&text.trim()[number.len()..]).ok_or(USUAL_FORM)?;
        let (whole, fraction) =
            number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
        let digits = [whole, fraction].concat();
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(USUAL_FORM);
        }
        let numerator = digits.parse().ok().and_then(|digits| unit.checked_mul(digits));
        let denominator = fraction.bytes().try_fold(1u128, |scale, _| scale.checked_mul(10));
        let (numerator, denominator) = numerator.zip(denominator).ok_or(TOO_LARGE)?;
        Ok(Self { numerator, denominator, is_in_bytes: unit == 1 })
    }
}

impl FromStr for Size {
    type Err = BadSize;

    /// A fraction of a byte is rounded up.
    fn from_str(text: &str) -> Result<Self, BadSize> {
        let bad = |advice| BadSize { text: text.chars().take(40).collect(), advice };
        let Exact { numerator, denominator, is_in_bytes } = Exact::parse(text).map_err(bad)?;
        // Whoever writes `1.5` has forgotten the unit.
        if is_in_bytes && denominator > 1 {
            return Err(bad(USUAL_FORM));
        }
        u64::try_from(numerator.div_ceil(denominator)).map(Self).map_err(|_| bad(TOO_LARGE))
    }
}

/// The size in a drive's name. It may have a plus sign, and any fraction of a byte is dropped.
pub(crate) fn in_drive_name(text: &str) -> Option<usize> {
    let size = Exact::parse(text.trim().strip_prefix('+').unwrap_or(text)).ok()?;
    usize::try_from(size.numerator / size.denominator).ok()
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
    fn a_drives_name_takes_a_sign_and_drops_a_fraction_of_a_byte() {
        for text in ["1GiB", "+1G", "1 gib ", "1024MiB", "1073741824", "1073741824.9"] {
            assert_eq!(in_drive_name(text), Some(1 << 30), "{text}");
        }
        assert_eq!(in_drive_name("0.1KiB"), Some(102));
        for text in ["", "GiB", "-1G", "1X", "1GiBs", "99999999999T", "1.2.3G", "1é"] {
            assert_eq!(in_drive_name(text), None, "{text}");
        }
    }

    #[test]
    fn sizes_are_shown_in_binary_units() {
        let shown = [0, 1023, 1 << 20, 3 << 29].map(|bytes| Size(bytes).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "1 MiB", "1.5 GiB"]);
    }
}
