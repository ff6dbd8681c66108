//! `remora drive`.

use std::io::IsTerminal;
use std::path::Path;
use std::time::Duration;

use remora_drives::host::{self, NvmeDevice};
use remora_drives::{OpenError, Size, SystemOpener};
use remora_raid::{ArrayState, ArrayStatus, DriveState, DriveStatus};
use serde::Serialize;
use serde_json::json;
use uuid::Uuid;

use super::arguments::DriveCommand;
use super::output::{Output, is_confirmed, remark, table};
use super::status;
use crate::config::{self, Array, Config};
use crate::control::Client;
use crate::error::{Code, Result, failed_to};
use crate::requests::{AddDrive, FailDrive};
use crate::status::Status;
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
            let drive = name_to_add(&client.get::<Status>("status")?.arrays, absolute(&drive)?);
            let body = AddDrive { drive, force, array: which.array };
            output.show(&client.call("POST", "drives/add", &body)?, describe);
        }
        DriveCommand::Fail { drive, yes, which } => {
            let mut arrays = client.get::<Status>("status")?.arrays;
            arrays.retain(|array| which.array.as_ref().is_none_or(|name| *name == array.name));
            let drive = match drive.parse::<Uuid>() {
                Ok(id) => id.to_string(),
                Err(_) => absolute(&drive).map(|it| name_in_use(&arrays, &it).unwrap_or(it))?,
            };
            if !yes && std::io::stdin().is_terminal() {
                confirm_failing(&arrays, &drive)?;
            }
            let body = FailDrive { drive, array: which.array };
            output.show(&client.call("POST", "drives/fail", &body)?, describe);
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

/// A drive's name that means the same in any folder.
pub fn absolute(drive: &str) -> Result<String> {
    let here = std::env::current_dir().map_err(failed_to("find the current folder"))?;
    Ok(config::resolve_drive(drive, &here))
}

/// The first of `names` that leads to the same file or device as `drive`.
fn synonym<'a>(mut names: impl Iterator<Item = &'a String>, drive: &str) -> Option<String> {
    let real = std::fs::canonicalize(drive).ok()?;
    names.find(|name| std::fs::canonicalize(name).is_ok_and(|it| it == real)).cloned()
}

/// The appliance's name for a drive that it has open, which may be through another symbolic link.
fn name_in_use(arrays: &[ArrayStatus], drive: &str) -> Option<String> {
    let drives = arrays.iter().flat_map(|array| &array.drives);
    synonym(drives.filter(|it| it.size_bytes.is_some()).map(|it| &it.name), drive)
}

/// The name that the appliance or its configuration has, or else one that outlasts a boot.
fn name_to_add(arrays: &[ArrayStatus], drive: String) -> String {
    let former = arrays.iter().flat_map(|array| &array.drives).map(|it| &it.name);
    let configured = arrays.iter().flat_map(|array| &array.unused_drives);
    name_in_use(arrays, &drive)
        .or_else(|| synonym(configured.chain(former), &drive))
        .or_else(|| host::stable_name(&drive))
        .unwrap_or(drive)
}

/// An array that is not healthy refuses to lose a member, so only a healthy one needs asking about.
fn confirm_failing(arrays: &[ArrayStatus], drive: &str) -> Result<()> {
    let is_the_member = |it: &DriveStatus| {
        it.state == DriveState::Active && (it.name == drive || it.id.to_string() == drive)
    };
    let mut healthy = arrays.iter().filter(|array| array.state == ArrayState::Healthy);
    let Some(array) = healthy.find(|array| array.drives.iter().any(is_the_member)) else {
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
