//! Clearing an array's labels, after which its drives count as empty.

use std::rc::Rc;
use std::time::Duration;

use remora_drives::Opener;

use crate::assembly::{Assembly, ProbeResult, Prober};
use crate::error::ArrayError;
use crate::label::{self, OwnLabels};
use crate::open_drive::Access;
use crate::spec::ArraySpec;

/// What [`destroy`] did.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Destruction {
    /// The drives that no longer have a label.
    pub cleared: Vec<String>,
    /// The drives that may still have one, each as a sentence that says why.
    pub not_cleared: Vec<String>,
}

/// Clears the labels from every drive of an array that is not running: members, spares and drives
/// that are out, wherever `spec` or the labels have them. The data is not overwritten.
pub async fn destroy(opener: Rc<dyn Opener>, spec: &ArraySpec) -> Result<Destruction, ArrayError> {
    let prober = &Prober::new(opener, &spec.name, Access::ReadWrite, Default::default());
    let assembly =
        Assembly { prober, spec, own_labels: &OwnLabels::default(), member_wait: Duration::ZERO };
    let unread = || ArrayError::Unavailable("none of its drives can be read".into());
    let label = assembly.run().await?.ok_or_else(unread)?.label;
    let results = prober.take();
    let found = results.values().filter_map(ProbeResult::labelled);
    let (mut outcome, mut missing) = (Destruction::default(), label.drives.clone());
    for drive in found.filter(|drive| drive.label.array == label.array) {
        missing.retain(|record| record.id != drive.id);
        match label::wipe(&drive.open.queue, drive.open.pages()).await {
            Ok(()) => outcome.cleared.push(drive.open.name().into()),
            Err(error) => outcome.not_cleared.push(drive.open.failed(error).to_string()),
        }
    }
    // Where there is now a blank drive, or another of the array's, nothing is left to clear.
    let was_read = |name: &String| {
        matches!(results.get(name), Some(ProbeResult::Blank(_) | ProbeResult::Labelled(_)))
    };
    for name in missing.iter().map(|record| &record.name).filter(|name| !was_read(name)) {
        outcome
            .not_cleared
            .push(prober.reason(name).unwrap_or_else(|| format!("drive {name} is in use")));
    }
    Ok(outcome)
}
