//! A label's body as bytes, in whichever format it has.

use serde::Deserialize;

use super::body::Label;
use super::format1;
use crate::error::ArrayError;
use crate::format::{FORMAT_VERSION, Feature};

pub(crate) struct Encoded {
    pub(super) version: u32,
    pub(super) sequence: u64,
    pub(crate) bytes: Vec<u8>,
}

/// Why only a later release can read a label.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Newer {
    Format(u32),
    Feature(String),
}

impl Newer {
    pub(crate) fn into_error(self, drive: &str) -> ArrayError {
        match self {
            Self::Format(version) => ArrayError::NewerFormat { drive: drive.into(), version },
            Self::Feature(feature) => ArrayError::UnknownFeature { drive: drive.into(), feature },
        }
    }
}

pub(crate) fn encode(label: &Label) -> Encoded {
    let (version, bytes) = match label.is_format_1 {
        true => (1, format1::encode(label)),
        false => (FORMAT_VERSION, serde_json::to_vec(label).expect("a label is plain data")),
    };
    Encoded { version, sequence: label.generation.sequence, bytes }
}

/// `None` if it makes no sense.
pub(crate) fn decode(version: u32, bytes: &[u8]) -> Result<Option<Label>, Newer> {
    let label = match version {
        0 => None,
        1 => format1::decode(bytes),
        FORMAT_VERSION => match unknown_feature(bytes) {
            Some(feature) => return Err(Newer::Feature(feature)),
            None => serde_json::from_slice(bytes).ok(),
        },
        _ => return Err(Newer::Format(version)),
    };
    Ok(label.filter(Label::is_valid))
}

/// A feature may change the meaning of any other key, so this looks at no other.
fn unknown_feature(bytes: &[u8]) -> Option<String> {
    #[derive(Deserialize)]
    struct Features {
        features: Vec<serde_json::Value>,
    }
    let Features { features } = serde_json::from_slice(bytes).ok()?;
    let unknown = features.into_iter().find(|name| Feature::deserialize(name).is_err())?;
    Some(unknown.to_string().chars().take(64).collect())
}
