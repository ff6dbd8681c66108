//! `remora inspect`: what drives hold, read from the drives themselves.

use remora_drives::{Size, SystemOpener};
use remora_raid::{DriveState, DriveStatus, InspectedVolume, Inspection};
use serde::Serialize;

use super::drive_names::absolute;
use super::output::{Output, printable, table};
use crate::error::{Error, Result};
use crate::status::word;
use crate::survey::{Finding, survey};

#[derive(Serialize)]
struct Report {
    drive: String,
    #[serde(flatten)]
    finding: Option<Finding>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Error>,
}

impl Report {
    fn label(&self) -> Option<&Inspection> {
        self.finding.as_ref()?.label.as_ref()
    }
}

/// Every drive is reported. The error is that of the first which could not be read.
pub fn inspect(drives: Vec<String>, output: Output) -> Result<()> {
    let names = drives.iter().map(|drive| absolute(drive)).collect::<Result<Vec<_>>>()?;
    let findings = survey(SystemOpener::new("").peeking(), &names)?;
    let report = |(drive, found): (String, Result<Finding, _>)| match found {
        Ok(finding) => Report { drive, finding: Some(finding), error: None },
        Err(error) => Report { drive, finding: None, error: Some(Error::from(error)) },
    };
    let reports: Vec<_> = drives.into_iter().zip(findings).map(report).collect();
    output.show(&reports, |reports| describe(reports));
    let Some(failed) = reports.iter().find(|report| report.error.is_some()) else { return Ok(()) };
    let code = failed.error.as_ref().map_or(crate::error::Code::Failed, |error| error.code);
    Err(code.because(format!("cannot read {}", failed.drive)))
}

fn describe(reports: &[Report]) -> String {
    let mut newest: Vec<&Inspection> = reports.iter().filter_map(Report::label).collect();
    newest.sort_by_key(|label| {
        (label.array_id, std::cmp::Reverse(label.generation), label.has_damaged_catalogue)
    });
    newest.dedup_by_key(|label| label.array_id);
    let drives = reports.iter().map(|report| drive(report, &newest)).collect();
    let paragraphs = [drives].into_iter().chain(newest.iter().map(|label| array(label)));
    paragraphs.map(|lines: Vec<String>| lines.join("\n")).collect::<Vec<_>>().join("\n\n")
}

/// One line. `newest` has the newest label that was found of each array.
fn drive(report: &Report, newest: &[&Inspection]) -> String {
    let Some(finding) = &report.finding else {
        let why = report.error.as_ref().map(|error| error.message.as_str()).unwrap_or_default();
        return printable(&format!("{}: {why}", report.drive));
    };
    let serial = finding.serial.iter().map(|serial| format!("serial {serial}"));
    let facts = [Size(finding.size_bytes).to_string()].into_iter().chain(finding.model.clone());
    let content = match (&finding.label, &finding.foreign_content) {
        (Some(label), _) => {
            let of_array = newest.iter().find(|newest| newest.array_id == label.array_id);
            standing(label, of_array.unwrap_or(&label))
        }
        (None, Some(content)) => format!("holds {content}, and no Remora array"),
        (None, None) => "holds no Remora array, and nothing else that is recognised".into(),
    };
    let facts = facts.chain(serial).collect::<Vec<_>>().join(", ");
    printable(&format!("{} ({facts}): {content}", report.drive))
}

fn standing(label: &Inspection, newest: &Inspection) -> String {
    let Inspection { array, generation, damaged_labels, .. } = label;
    let place = match label.role {
        Some(role) if label.state == DriveState::Rebuilding => {
            format!("being rebuilt as role {role}")
        }
        Some(role) => format!("member with role {role}"),
        None => word(label.state),
    };
    let mut parts = vec![format!("array {array}, {place}, generation {generation}")];
    // A drive is not told when it is put out, so only the others' labels can say.
    match newest.drives.iter().find(|drive| drive.id == label.drive_id).map(|drive| drive.state) {
        _ if newest.generation == *generation => {}
        Some(state @ (DriveState::Absent | DriveState::Failed)) => {
            parts.push(format!(
                "STALE: generation {} has it as {}",
                newest.generation,
                word(state)
            ));
        }
        None => parts.push(format!("STALE: generation {} does not have it", newest.generation)),
        Some(_) => {}
    }
    parts.extend((*damaged_labels > 0).then(|| format!("{damaged_labels} of 4 labels damaged")));
    parts.extend(label.has_damaged_catalogue.then(|| "its list of volumes is damaged".into()));
    parts.join("; ")
}

fn array(label: &Inspection) -> Vec<String> {
    let Inspection { array, array_id, generation, dimensions, .. } = label;
    let ending =
        if label.stopped_cleanly { "Stopped cleanly" } else { "In use, or not stopped cleanly" };
    let summary = format!(
        "{ending}. {} in all, {} free for volumes",
        Size(dimensions.capacity_bytes),
        Size(label.free_bytes)
    );
    let shape = format!(
        "Format {}, {} members, parity {}, width {}, chunks of {}",
        label.format,
        dimensions.members,
        dimensions.parity,
        dimensions.width,
        Size(dimensions.chunk_bytes)
    );
    let drive = |drive: &DriveStatus| {
        let role = drive.role.map_or("-".into(), |role| role.to_string());
        [drive.name.clone(), role, word(drive.state), drive.serial.clone().unwrap_or("-".into())]
    };
    let volume = |volume: &InspectedVolume| {
        let size = Size(volume.size_bytes).to_string();
        [volume.name.clone(), size, volume.block_size.to_string(), volume.uuid.to_string()]
    };
    let mut details = vec![summary, shape];
    if label.format == 1 {
        details.push("`remora serve` migrates it to format 2, and there is no way back.".into());
    }
    details.extend(table(
        ["LAST SEEN AT", ">ROLE", "STATE", "SERIAL"],
        label.drives.iter().map(drive),
    ));
    match label.volumes.len() {
        _ if label.has_damaged_catalogue => {
            details.push("Its volumes cannot be listed from these drives.".into());
        }
        0 => details.push("It has no volumes.".into()),
        _ => details
            .extend(table(["VOLUME", ">SIZE", ">BLOCK", "UUID"], label.volumes.iter().map(volume))),
    }
    let heading = printable(&format!("Array {array} ({array_id}), as of generation {generation}:"));
    [heading].into_iter().chain(details.iter().map(|line| format!("  {line}"))).collect()
}
