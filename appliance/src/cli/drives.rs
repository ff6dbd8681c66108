//! `remora drive`.

use std::io::IsTerminal;
use std::path::Path;
use std::time::Duration;

use remora_drives::host::{self, NvmeDevice};
use remora_drives::{OpenError, Size, SystemOpener};
use remora_raid::{ArrayState, ArrayStatus, DriveState, DriveStatus};
use serde::Serialize;
use serde_json::json;

use super::arguments::DriveCommand;
use super::output::{Output, is_confirmed, remark, table};
use super::{drive_names, reshapes, status};
use crate::config::{self, Array, Config};
use crate::control::Client;
use crate::error::{Code, Result};
use crate::requests::{AddDrive, ReplaceDrive, WhichDrive};
use crate::status::{is_called, redundancy};
use crate::survey::survey;

/// Just after a drive has appeared, Linux is still probing it and udev has it open.
const BIND_ATTEMPTS: u32 = 4;
const BIND_PAUSE: Duration = Duration::from_secs(1);

pub fn run(client: &Client, command: DriveCommand, output: Output) -> Result<()> {
    let describe = |array: &ArrayStatus| status::array(array).join("\n");
    let moved = |address: String, what: &str| {
        output.show(&json!({ "address": address }), |_| format!("{address} {what}"));
    };
    match command {
        DriveCommand::Add { drive, force, which } => {
            let drive = drive_names::newcomer(&drive_names::arrays(client, None)?, &drive)?;
            let body = AddDrive { drive, force, array: which.array };
            output.show(&client.call("POST", "drives/add", &body)?, describe);
        }
        DriveCommand::Fail { drive, yes, which } => {
            let arrays = drive_names::arrays(client, which.array.as_deref())?;
            let drive = drive_names::existing(&arrays, &drive)?;
            if !yes && std::io::stdin().is_terminal() {
                confirm_failing(&arrays, &drive)?;
            }
            let body = WhichDrive { drive, array: which.array };
            output.show(&client.call("POST", "drives/fail", &body)?, describe);
        }
        DriveCommand::Replace { old, new, force, wait, which } => {
            reshapes::replace(
                client,
                ReplaceDrive { array: which.array, old, new, force },
                wait,
                output,
            )?;
        }
        DriveCommand::Remove { drive, wait, which } => {
            reshapes::remove(client, WhichDrive { array: which.array, drive }, wait, output)?;
        }
        DriveCommand::List => output.show(&list()?, |devices| describe_list(devices)),
        DriveCommand::Bind { drive, config: Some(path) } => bind_listed(&path, drive, output)?,
        DriveCommand::Bind { drive, config: None } => {
            moved(host::bind(&drive.unwrap_or_default())?, "belongs to vfio-pci.");
        }
        DriveCommand::Unbind { drive } => moved(host::unbind(&drive)?, "belongs to the kernel."),
    }
    Ok(())
}

/// An array refuses to lose more members than it has parities, so only the last needs asking about.
fn confirm_failing(arrays: &[ArrayStatus], drive: &str) -> Result<()> {
    let is_the_member = |it: &DriveStatus| it.state == DriveState::Active && is_called(it, drive);
    let mut at_risk =
        arrays.iter().filter(|it| it.state != ArrayState::Failed && redundancy(it) == 1);
    let Some(array) = at_risk.find(|array| array.drives.iter().any(is_the_member)) else {
        return Ok(());
    };
    let until = match array.drives.iter().any(|it| it.state == DriveState::Spare) {
        true => "until its spare is rebuilt",
        false => "and no spare",
    };
    let question =
        format!("Without {drive}, array {} has no redundancy {until}. Fail it?", array.name);
    match is_confirmed(&question) {
        true => Ok(()),
        false => Err(Code::Refused.because("the drive stays: answer yes, or give --yes")),
    }
}

/// Binds the drives that a configuration reaches over PCI, or the one that is named if it is among
/// them. A drive that cannot be bound costs only itself, so it gets a warning.
fn bind_listed(path: &Path, only: Option<String>, output: Output) -> Result<()> {
    // The rest of the file is for `serve` to judge, as its own user and on its own cores.
    let config: Config = config::load_yaml(path)?;
    let drives = config.arrays.iter().flat_map(Array::drives_and_spares);
    let mut addresses: Vec<String> = drives.filter_map(|drive| host::pci_address(drive)).collect();
    if let Some(only) = only {
        let only = host::find(&only)?;
        addresses.retain(|address| *address == only);
    }
    // A dying drive can keep the kernel for a minute, so each has a thread.
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> =
            addresses.iter().map(|address| scope.spawn(|| bind_patiently(address))).collect();
        threads.into_iter().map(|thread| thread.join().expect("binding does not panic")).collect()
    });
    let bound: Vec<&String> = outcomes.iter().flatten().collect();
    let warnings: Vec<String> =
        outcomes.iter().filter_map(|it| Some(it.as_ref().err()?.to_string())).collect();
    output.show(&json!({ "bound": bound, "warnings": warnings }), |_| {
        warnings.iter().for_each(|warning| remark(&format!("warning: {warning}")));
        match addresses.len() {
            0 => "There is no drive to bind.".into(),
            count => format!("{} of {count} drives belong to vfio-pci.", bound.len()),
        }
    });
    Ok(())
}

fn bind_patiently(address: &str) -> Result<String, OpenError> {
    for _ in 1..BIND_ATTEMPTS {
        match host::bind(address) {
            Err(error) if !error.is_absent() => std::thread::sleep(BIND_PAUSE),
            outcome => return outcome,
        }
    }
    host::bind(address)
}

#[derive(Serialize)]
struct Listed {
    #[serde(flatten)]
    device: NvmeDevice,
    /// What is on it, for people. None if it cannot be read now.
    holds: Option<String>,
    /// The Remora array that it has a label of.
    array: Option<String>,
}

/// The name by which a controller's first namespace can be opened as things are.
pub fn name_of(device: &NvmeDevice) -> Option<String> {
    match device.driver.as_deref() {
        Some("vfio-pci") => Some(format!("vfio:{}", device.address)),
        _ => device.block_devices.first().cloned(),
    }
}

fn list() -> Result<Vec<Listed>> {
    // Nobody can look at a controller that another process drives.
    let readable_name = |device: &NvmeDevice| {
        name_of(device).filter(|name| config::is_path(name) || device.users.is_empty())
    };
    let devices = host::list();
    let names: Vec<String> = devices.iter().filter_map(readable_name).collect();
    let mut findings = survey(SystemOpener::new("").peeking(), &names)?.into_iter();
    let listed = |device: NvmeDevice| {
        let finding = readable_name(&device).and_then(|_| findings.next()?.ok());
        let holds = finding.as_ref().map(|it| it.content().unwrap_or("nothing".into()));
        Listed { device, holds, array: finding.and_then(|it| Some(it.label?.array)) }
    };
    Ok(devices.into_iter().map(listed).collect())
}

fn describe_list(devices: &[Listed]) -> String {
    fn or_dash(value: Option<impl ToString>) -> String {
        value.map_or("-".into(), |value| value.to_string())
    }
    if devices.is_empty() {
        return "This node has no NVMe drives on its PCI bus.".into();
    }
    let row = |Listed { device, holds, .. }: &Listed| {
        [
            device.address.clone(),
            device.model.clone(),
            or_dash(device.size_bytes.map(Size)),
            or_dash(device.driver.as_ref()),
            or_dash(device.iommu_group),
            or_dash(device.numa_node),
            or_dash(device.block_devices.first()),
            holds.clone().unwrap_or("?".into()),
            or_dash(Some(device.users.join("; ")).filter(|users| !users.is_empty())),
        ]
    };
    let titles =
        ["ADDRESS", "MODEL", ">SIZE", "DRIVER", ">IOMMU", ">NUMA", "DEVICE", "HOLDS", "USED BY"];
    table(titles, devices.iter().map(row)).join("\n")
}
