//! Reading YAML, and explaining its errors. No other module knows which parser we use.
//!
//! A message never quotes the file's text, since the line may hold a secret.

use std::ops::Deref;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_saphyr::{Error, MessageFormatter, Spanned, UserMessageFormatter};

use super::{MAX_FILE_BYTES, Mistake};

const MAX_DEPTH: usize = 16;
/// Counting those that aliases repeat.
const MAX_EVENTS: usize = 200_000;

/// A value, and the line that it is on. The line plays no part in comparisons.
#[derive(Clone, Debug, Default)]
pub struct At<T> {
    pub value: T,
    pub line: u64,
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

pub(super) fn read<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Mistake> {
    let text = decode(bytes)?;
    let options = serde_saphyr::options! {
        with_snippet: false,
        budget: serde_saphyr::budget! { max_depth: MAX_DEPTH, max_events: MAX_EVENTS },
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: MAX_EVENTS },
    };
    serde_saphyr::from_str_with_options(&text, options).map_err(|error| {
        misleading_blank(&text).unwrap_or_else(|| Mistake {
            line: error.location().map_or(0, |location| location.line()),
            message: explain(error.original_error()),
        })
    })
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

/// What looks like spaces and is not upsets the parser in many ways, and often on a later line.
fn misleading_blank(text: &str) -> Option<Mistake> {
    text.lines().zip(1..).find_map(|(text, line)| {
        let content = text.trim_start();
        let indentation = text[..text.len() - content.len()].chars();
        let after_key = content.split_once(':').and_then(|(_, value)| value.chars().next());
        let after_key = after_key.filter(|&blank| blank.is_whitespace() && blank != '\t');
        let odd = indentation.chain(after_key).find(|&blank| blank != ' ')?;
        let what = if odd == '\t' { "a tab" } else { "a non-breaking or wide space" };
        let message = format!("YAML does not take {what} here: use plain spaces");
        (!content.is_empty() && !content.starts_with('#')).then_some(Mistake { line, message })
    })
}

fn explain(error: &Error) -> String {
    match error {
        Error::SerdeUnknownField { field, expected, .. } => unknown("key", field, expected),
        Error::SerdeUnknownVariant { variant, expected, .. } => unknown("value", variant, expected),
        Error::SerdeMissingField { field, .. } => format!("the key `{field}` is missing: add it"),
        Error::DuplicateMappingKey { key, .. } => {
            let key = first_word(key.as_deref().unwrap_or_default());
            format!("the key `{key}` is given twice: remove one, or merge the two")
        }
        Error::Eof { .. } => "the file is empty: `remora init` writes one to start from".into(),
        Error::MultipleDocuments { .. } => "a second document starts here: remove `---`".into(),
        Error::Unexpected { expected, .. } if expected.contains("sequence") => {
            "expected a list: write [one, two], or start each item's line with `- `".into()
        }
        Error::Unexpected { expected, .. } if expected.contains("mapping") => {
            "expected `key: value` pairs: check the indentation, and the space after `:`".into()
        }
        Error::Unexpected { .. } => "expected a single value, not a list or a section".into(),
        Error::NullIntoString { .. } => "a value is missing: give one, or remove the key".into(),
        Error::InvalidScalar { ty, .. } if ty.contains("bool") => "write true or false".into(),
        Error::InvalidScalar { .. } => "expected a whole number, with no unit and no quotes".into(),
        Error::SerdeInvalidType { expected, .. } | Error::SerdeInvalidValue { expected, .. } => {
            format!("expected {expected}")
        }
        Error::UnknownAnchor { .. } | Error::UnsupportedTag { .. } => {
            "a value that starts with `*` or `!` needs quotes".into()
        }
        Error::Budget { .. } | Error::AliasReplayLimitExceeded { .. } => {
            format!("the file nests deeper than {MAX_DEPTH} levels, or has too many values")
        }
        Error::Message { msg, .. } => msg.clone(),
        other => format!("this is not valid YAML: {}", UserMessageFormatter.format_message(other)),
    }
}

/// In `secret:hunter2`, with its space forgotten, the parser takes the secret for part of the key.
fn first_word(key: &str) -> &str {
    key.split(|letter: char| !letter.is_alphanumeric() && !"-_".contains(letter))
        .next()
        .unwrap_or(key)
}

fn unknown(what: &str, found: &str, expected: &[&str]) -> String {
    let word = first_word(found);
    if expected.contains(&word) {
        return format!("`{word}` needs a colon and a space after it");
    }
    let likeness = |name: &&&str| strsim::jaro(&word.to_lowercase(), name);
    let nearest = expected.iter().max_by(|one, other| likeness(one).total_cmp(&likeness(other)));
    match nearest.filter(|name| likeness(name) > 0.8) {
        Some(name) => format!("unknown {what} `{word}`: did you mean `{name}`?"),
        // Beside a secret, a stray word may be the part of it after a comma.
        None if expected.contains(&"secret") => {
            format!(
                "unknown {what}: choose from {}, and put quotes round secrets",
                expected.join(", ")
            )
        }
        None => format!("unknown {what} `{word}`: choose from {}", expected.join(", ")),
    }
}
