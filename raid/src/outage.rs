//! Why an array is not serving.

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::context::ArrayContext;
use crate::label::Label;
use crate::status::{ArrayState, ArrayStatus, DriveState};

#[derive(Default)]
pub(crate) struct Outage {
    /// The last label that was read, if any ever was.
    pub label: Option<Label>,
    pub reason: String,
    /// Where the members that it waits for were last seen.
    needed_drives: Vec<String>,
    /// The drives that the label counts on and that are missing, each with why.
    missing: BTreeMap<Uuid, String>,
}

impl Outage {
    pub(crate) fn new(label: Option<Label>, reason: String) -> Self {
        Self { label, reason, ..Self::default() }
    }

    /// Of the drives in `label`, only the `current` ones were found fit, and they are too few.
    pub(crate) fn for_want_of_drives(
        context: &ArrayContext,
        label: Option<Label>,
        current: &BTreeMap<Uuid, String>,
    ) -> Self {
        let Some(label) = label else {
            let needed_drives = context.spec.borrow().drives.clone();
            let reason =
                format!("none of its drives can be read{}", details(context, &needed_drives));
            return Self { reason, needed_drives, ..Self::default() };
        };
        let missing = || {
            label.drives.iter().filter(|drive| drive.is_in() && !current.contains_key(&drive.id))
        };
        let members = label.holders().filter(|drive| !current.contains_key(&drive.id));
        let needed_drives: Vec<String> = members.map(|drive| drive.name.clone()).collect();
        let names = needed_drives.join(", ");
        let can_lose = label.layout.geometry.parity - label.missing_roles().count();
        let need = match needed_drives.len() {
            1 => format!("it needs drive {names} back"),
            all if can_lose > 0 => {
                format!("it needs {} of these drives back: {names}", all.saturating_sub(can_lose))
            }
            _ => format!("it needs these drives back: {names}"),
        };
        let reason = format!("{need}{}", details(context, &needed_drives));
        let missing =
            missing().map(|drive| (drive.id, why_missing(context, &drive.name))).collect();
        Self { label: Some(label), reason, needed_drives, missing }
    }

    pub(crate) fn status(&self, context: &ArrayContext) -> ArrayStatus {
        let mut status =
            self.label.as_ref().map(|label| context.describe(label)).unwrap_or_default();
        (status.name, status.read_only) = (context.name.clone(), context.options.read_only);
        (status.state, status.reason) = (ArrayState::Failed, Some(self.reason.clone()));
        status.needed_drives = self.needed_drives.clone();
        for drive in &mut status.drives {
            if let Some(reason) = self.missing.get(&drive.id) {
                (drive.state, drive.reason) = (DriveState::Absent, Some(reason.clone()));
            }
        }
        status
    }
}

fn why_missing(context: &ArrayContext, name: &str) -> String {
    let alias = || format!("drive {name} is open under another name");
    context.prober.reason(name).unwrap_or_else(alias)
}

/// Why the first few of these drives are missing, in brackets.
fn details(context: &ArrayContext, names: &[String]) -> String {
    const MOST: usize = 3;
    let mut reasons: Vec<_> =
        names.iter().take(MOST).map(|name| why_missing(context, name)).collect();
    if names.len() > MOST {
        reasons.push(format!("and {} more", names.len() - MOST));
    }
    format!(" ({})", reasons.join("; "))
}
