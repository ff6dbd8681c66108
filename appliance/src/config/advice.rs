//! What the YAML parser's errors mean to whoever wrote the file.
//!
//! The parser says what it expected. What to do about that depends on what it found, so the advice
//! looks at the text. It never quotes more of it than a key, since the line may hold a secret.

use serde_saphyr::{Error, ExternalMessageSource, MessageFormatter, UserMessageFormatter};

use super::limits::MAX_DEPTH;
use super::mistake::Mistake;

const MAX_SHOWN_CHARACTERS: usize = 40;
const NO_VALUE: &str = "a value is missing: give one, or remove the key";

/// The line of an error, cut where the parser stopped.
#[derive(Clone, Copy)]
struct Place<'a> {
    before: &'a str,
    found: &'a str,
}

impl<'a> Place<'a> {
    fn new(text: &'a str, line: u64, column: u64) -> Self {
        let line = text.lines().zip(1..).find(|&(_, number)| number == line).unwrap_or_default().0;
        let offset = line.char_indices().zip(1..).find(|&(_, number)| number == column);
        let (before, found) = line.split_at(offset.map_or(line.len(), |((offset, _), _)| offset));
        Self { before, found }
    }

    fn is_quoted(self) -> bool {
        self.found.starts_with(['"', '\''])
    }

    /// The value that starts here, as far as it could be a number or a word.
    fn word(self) -> &'a str {
        let found = self.found.trim_start_matches([':', ' ', '"', '\'']);
        found.split([',', ']', '}', '#', '"', '\'']).next().unwrap_or_default().trim()
    }

    fn is_blank(self) -> bool {
        self.word().is_empty() && !self.is_quoted()
    }

    fn is_list(self) -> bool {
        self.found.starts_with(['[', '-']) || self.before.trim_end().ends_with('-')
    }
}

pub(super) fn explain(text: &str, error: &Error) -> Mistake {
    let (line, column) = error.location().map_or((0, 0), |it| (it.line(), it.column()));
    let error = error.original_error();
    // A mistake in one word is not caused by the blanks of a later line.
    let is_local = matches!(
        error,
        Error::SerdeUnknownField { .. } | Error::SerdeUnknownVariant { .. } | Error::Message { .. }
    );
    misleading_blank(text)
        .filter(|blank| blank.line <= line || !is_local)
        .unwrap_or_else(|| Mistake { line, message: advise(error, Place::new(text, line, column)) })
}

/// Whether the text is not YAML at all, whatever was expected of it.
pub(super) fn is_about_syntax(error: &Error) -> bool {
    matches!(error.original_error(), Error::ExternalMessage { source, .. }
        if matches!(**source, ExternalMessageSource::Parser(_)))
}

/// What looks like spaces and is not upsets the parser in many ways, and often on another line.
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

fn advise(error: &Error, place: Place) -> String {
    match error {
        Error::SerdeUnknownField { field, expected, .. } => unknown_key(field, expected, place),
        Error::SerdeUnknownVariant { variant, expected, .. } => unknown_value(variant, expected),
        Error::SerdeMissingField { field, .. } => format!("the key `{field}` is missing: add it"),
        Error::DuplicateMappingKey { key, .. } => {
            let key = first_word(key.as_deref().unwrap_or_default());
            format!("the key `{key}` is given twice: remove one, or merge the two")
        }
        Error::Eof { .. } => "the file is empty (`remora init` writes a configuration)".into(),
        Error::MultipleDocuments { .. } => "a second document starts here: remove `---`".into(),
        Error::Unexpected { expected, .. } => wrong_shape(expected, place).into(),
        Error::ExternallyTaggedEnumExpectedScalarOrMapping { .. }
        | Error::ExpectedStringKeyForExternallyTaggedEnum { .. }
        | Error::ExpectedMappingEndAfterEnumVariantValue { .. }
        | Error::UnexpectedValueForUnitEnumVariant { .. }
        | Error::UnexpectedValueForUnit { .. } => "expected one word, and nothing else".into(),
        Error::NullIntoString { .. } => no_value(place).into(),
        Error::InvalidScalar { .. } if place.is_blank() => NO_VALUE.into(),
        Error::InvalidScalar { ty, .. } => wrong_scalar(ty, place),
        Error::NonFiniteFloat { .. } | Error::FloatUnderflow { .. } => {
            "the number is too large or too small".into()
        }
        Error::SerdeInvalidType { expected, .. } | Error::SerdeInvalidValue { expected, .. } => {
            format!("expected {expected}")
        }
        Error::UnknownAnchor { .. }
        | Error::UnsupportedTag { .. }
        | Error::TaggedEnumMismatch { .. }
        | Error::TaggedScalarCannotDeserializeIntoString { .. } => {
            "a value that starts with `*` or `!` needs quotes".into()
        }
        Error::Budget { .. } | Error::AliasReplayLimitExceeded { .. } => {
            format!("the file nests deeper than {MAX_DEPTH} levels, or has too many values")
        }
        Error::Message { msg, .. } => msg.clone(),
        other => bad_syntax(&UserMessageFormatter.format_message(other), place),
    }
}

fn bad_syntax(complaint: &str, place: Place) -> String {
    let advice = if complaint.contains("mapping values are not allowed") {
        "line this key up with its neighbours, or put quotes round a value that has `: ` in it"
    } else if complaint.contains("did not find expected '-'") || complaint.contains("expected key")
    {
        "line this up with its neighbours, and put quotes round the whole of a value or none of it"
    } else if place.found.starts_with(',') {
        "remove the extra comma"
    } else if place.found.starts_with(['@', '`', '%']) {
        "a value that starts with `@`, `%` or a backtick needs quotes"
    } else {
        complaint
    };
    format!("this is not valid YAML: {advice}")
}

fn wrong_shape(expected: &str, place: Place) -> &'static str {
    let (wants_list, wants_keys) = (expected.contains("sequence"), expected.contains("mapping"));
    if (wants_list || wants_keys) && place.is_blank() {
        "this section is empty: indent what belongs in it, or remove it"
    } else if wants_list {
        "expected a list: write [one, two], or start each item's line with `- `"
    } else if wants_keys && place.found.starts_with(['[', '-']) {
        "expected `key: value` pairs, not a list"
    } else if wants_keys {
        "expected `key: value` pairs: check the indentation, and the space after `:`"
    } else if place.found.starts_with('[') && place.found.contains("]:") {
        "an address that starts with `[` needs quotes"
    } else if place.is_list() && place.found.contains(": ") && !place.found.starts_with(['[', '{'])
    {
        "expected a single value: remove the space after `:`, or put quotes round it all"
    } else {
        "expected a single value, not a list or a section"
    }
}

fn no_value(place: Place) -> &'static str {
    let last_word = place.before.trim_end().rsplit([' ', '[', ',']).next().unwrap_or_default();
    if last_word.starts_with(['&', '!']) || place.found.starts_with(['&', '!']) {
        "a value that starts with `&` or `!` needs quotes"
    } else if place.is_blank() {
        NO_VALUE
    } else {
        "to YAML this means no value: put it in quotes, or remove the key"
    }
}

/// `kind` is the parser's name for the type that it wanted.
fn wrong_scalar(kind: &str, place: Place) -> String {
    let word = place.word();
    let no_quotes = if place.is_quoted() { ", without quotes" } else { "" };
    if kind.contains("bool") {
        return format!("write true or false{no_quotes}");
    } else if kind.contains("float") || kind.starts_with('f') {
        return format!("write a number such as 0.9{no_quotes}");
    }
    let digits = word.trim_start_matches('-');
    let largest = kind.strip_prefix('u').and_then(|bits| bits.parse::<u32>().ok());
    let largest = largest.and_then(|bits| u128::MAX.checked_shr(128u32.checked_sub(bits)?));
    let is_digits = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    let fits = |largest| word.parse::<u128>().is_ok_and(|number| number <= largest);
    match largest {
        _ if is_digits && word.starts_with('-') => "this number cannot be negative".into(),
        Some(largest) if is_digits && !fits(largest) => "this number is too large".into(),
        _ if is_digits && place.is_quoted() => "write the number without quotes".into(),
        _ if is_digits && digits.starts_with('0') => "write the number without a leading 0".into(),
        _ => format!("write one whole number, in digits alone{no_quotes}"),
    }
}

fn unknown_value(found: &str, expected: &[&str]) -> String {
    let shown: String = found.chars().take(MAX_SHOWN_CHARACTERS).collect();
    match nearest(found, expected) {
        _ if ["", "~"].contains(&found) => {
            format!("a value is missing: choose from {}", expected.join(", "))
        }
        Some(name) => format!("unknown value `{shown}`: did you mean `{name}`?"),
        None => format!("unknown value `{shown}`: choose from {}", expected.join(", ")),
    }
}

fn unknown_key(found: &str, expected: &[&str], place: Place) -> String {
    let word = first_word(found);
    let has_colon = place.is_quoted()
        || place.found.strip_prefix(found).is_some_and(|rest| rest.trim_start().starts_with(':'));
    if expected.contains(&word) && (found.contains([':', '=']) || !has_colon) {
        return format!("`{word}` needs a colon and a space after it");
    }
    let is_beside_secret = expected.contains(&"secret");
    let is_plain = found.chars().all(|letter| is_in_word(letter) || letter == '.');
    let shown = match found == word || (is_plain && !is_beside_secret) {
        true => found.chars().take(MAX_SHOWN_CHARACTERS).collect(),
        false => format!("{word}…"),
    };
    let choices = expected.join(", ");
    match nearest(found, expected).or_else(|| nearest(word, expected)) {
        Some(name) if name == word => format!("unknown key `{shown}`: write `{name}:` alone"),
        Some(name) => format!("unknown key `{shown}`: did you mean `{name}`?"),
        // A stray word may be the part of a secret after a comma.
        None if is_beside_secret => {
            format!("unknown key: choose from {choices}, and put quotes round secrets")
        }
        None => format!("unknown key `{shown}`: choose from {choices}, or check its indentation"),
    }
}

fn nearest<'a>(found: &str, expected: &[&'a str]) -> Option<&'a str> {
    let found: String = found.chars().take(MAX_SHOWN_CHARACTERS).collect::<String>().to_lowercase();
    let likeness = |name: &&str| strsim::jaro(&found, name);
    let best =
        expected.iter().copied().max_by(|one, other| likeness(one).total_cmp(&likeness(other)));
    best.filter(|name| likeness(name) > 0.8)
}

fn is_in_word(letter: char) -> bool {
    letter.is_alphanumeric() || "-_".contains(letter)
}

/// In `secret:hunter2`, with its space forgotten, the parser takes the secret for part of the key.
fn first_word(key: &str) -> &str {
    key.split(|letter| !is_in_word(letter)).next().unwrap_or(key)
}
