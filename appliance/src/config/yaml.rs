//! Reading YAML. Only this module and [`advice`] know which parser we use.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::ops::Deref;
use std::path::Path;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Deserializer};
use serde_saphyr::{Error, Spanned};

use super::advice;
use super::limits::{MAX_DEPTH, MAX_EVENTS, MAX_FILE_BYTES};
use super::mistake::{Mistake, located};
use crate::error::{Code, Result};

/// A value, and the line that it is on. The line plays no part in comparisons.
#[derive(Clone, Debug, Default)]
pub struct At<T> {
    pub value: T,
    pub line: u64,
}

impl<T> At<T> {
    pub(super) fn mistake(&self, message: impl Display) -> Mistake {
        Mistake { line: self.line, message: message.to_string() }
    }
}

impl<T> Deref for At<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: PartialEq> PartialEq for At<T> {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for At<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Spanned { value, referenced, .. } = Spanned::deserialize(deserializer)?;
        Ok(Self { value, line: referenced.line() })
    }
}

/// A section that guards something is not turned off by having every line in it commented out.
pub(super) fn present<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Default + Deserialize<'de>,
{
    Ok(Some(Option::deserialize(deserializer)?.unwrap_or_default()))
}

/// At most one byte more than `limit`, so that the caller can tell a file that is too long.
pub(super) fn read_bounded(path: &Path, limit: usize) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Reads any YAML file as the configuration is read: in the same encodings, with the same errors.
pub fn load_yaml<T: DeserializeOwned>(path: &Path) -> Result<T> {
    read(&read_file(path)?).map_err(|mistake| mistake.in_file(path))
}

pub(super) fn read_file(path: &Path) -> Result<Vec<u8>> {
    read_bounded(path, MAX_FILE_BYTES)
        .map_err(|error| Code::Invalid.because(located(path, 0, error)))
}

pub(super) fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Mistake> {
    let text = decode(bytes)?;
    parse(&text).map_err(|error| {
        // A key that is badly indented ends its section early, and so seems to be missing.
        let is_missing = matches!(error.original_error(), Error::SerdeMissingField { .. });
        let cause = is_missing.then(|| parse::<IgnoredAny>(&text).err()).flatten();
        advice::explain(&text, &cause.filter(advice::is_about_syntax).unwrap_or(error))
    })
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    let options = serde_saphyr::options! {
        with_snippet: false,
        budget: serde_saphyr::budget! { max_depth: MAX_DEPTH, max_events: MAX_EVENTS },
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: MAX_EVENTS },
    };
    serde_saphyr::from_str_with_options(text, options)
}

/// UTF-8, or whatever a byte-order mark says.
pub(super) fn decode(bytes: &[u8]) -> Result<String, Mistake> {
    if bytes.len() > MAX_FILE_BYTES {
        let message = "the file is larger than the 1 MiB that a configuration may be".to_owned();
        return Err(Mistake { line: 0, message });
    }
    let (text, _, malformed) = encoding_rs::UTF_8.decode(bytes);
    let is_bad = |character| character == '\0' || (malformed && character == '\u{fffd}');
    match text.lines().zip(1..).find(|(text, _)| text.contains(is_bad)) {
        None => Ok(text.into_owned()),
        Some((_, line)) => {
            Err(Mistake { line, message: "this is not UTF-8 text: save the file as UTF-8".into() })
        }
    }
}
