//! What is kept of an event.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// One event, as the API, the history's file and `control.notify` have it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// It rises with each event, across restarts, whatever the clock does.
    pub sequence: u64,
    pub time: String,
    pub level: String,
    #[serde(rename = "event")]
    pub kind: String,
    pub message: String,
    #[serde(flatten)]
    pub details: Map<String, Value>,
}

impl Event {
    pub(super) fn to_line(&self) -> String {
        serde_json::to_string(self).expect("an event is JSON") + "\n"
    }
}

#[cfg(test)]
pub fn sample(sequence: u64, kind: &str) -> std::sync::Arc<Event> {
    std::sync::Arc::new(Event { sequence, kind: kind.into(), ..Event::default() })
}
