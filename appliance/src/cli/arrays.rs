//! `remora drive`, `remora scrub` and `remora rate-limit`.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use remora_drives::host::{self, NvmeDevice};
use remora_raid::{ArrayState, ArrayStatus};
use uuid::Uuid;

use super::arguments::{DriveCommand, Rate};
use super::output::{Output, table};
use super::status;
use crate::control::Client;
use crate::control::requests::{AddDrive, FailDrive, RateLimit, Scrub};
use crate::error::{Code, Result, failed_to};
use crate::status::Status;
use crate::{Size, config};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub fn drive(client: &Client, command: DriveCommand, output: Output) -> Result<()> {
    let describe = |array: &ArrayStatus| status::array(array).join("\n");
    let moved = |address: String, what: &str| {
        output.show(&serde_json::json!({ "address": address }), |_| format!("{address} {what}"));
    };
    match command {
        DriveCommand::Add { drive, force, which } => {
            let body =
                AddDrive { drive: name_in_array(client, &drive)?, force, array: which.array };
            output.show(&client.call("POST", "drives/add", &body)?, describe);
        }
        DriveCommand::Fail { drive, which } => {
            let drive = match drive.parse::<Uuid>() {
                Ok(id) => id.to_string(),
                Err(_) => name_in_array(client, &drive)?,
            };
            let body = FailDrive { drive, array: which.array };
            output.show(&client.call("POST", "drives/fail", &body)?, describe);
        }
        DriveCommand::List => output.show(&host::list(), |devices| list(devices)),
        DriveCommand::Bind { drive } => moved(host::bind(&drive)?, "belongs to vfio-pci."),
        DriveCommand::Unbind { drive } => moved(host::unbind(&drive)?, "belongs to the kernel."),
    }
    Ok(())
}

/// A drive's name that means the same in any folder.
pub fn absolute(drive: &str) -> Result<String> {
    let here = std::env::current_dir().map_err(failed_to("find the current folder"))?;
    Ok(config::resolve_drive(drive, &here))
}

/// The appliance's name for a drive, which it may know through another symbolic link.
fn name_in_array(client: &Client, drive: &str) -> Result<String> {
    let drive = absolute(drive)?;
    let Ok(real) = std::fs::canonicalize(&drive) else { return Ok(drive) };
    let known = client.get::<Status>("status")?.arrays.into_iter().flat_map(|array| array.drives);
    let mut open = known.filter(|known| known.size_bytes.is_some()).map(|known| known.name);
    Ok(open.find(|name| std::fs::canonicalize(name).is_ok_and(|it| it == real)).unwrap_or(drive))
}

fn list(devices: &[NvmeDevice]) -> String {
    fn or_dash(value: Option<impl ToString>) -> String {
        value.map_or("-".into(), |value| value.to_string())
    }
    if devices.is_empty() {
        return "This node has no NVMe drives on its PCI bus.".into();
    }
    let row = |device: &NvmeDevice| {
        [
            device.address.clone(),
            device.model.clone(),
            or_dash(device.size_bytes.map(Size)),
            or_dash(device.driver.as_ref()),
            or_dash(device.iommu_group),
            or_dash(device.numa_node),
            or_dash(device.block_devices.first()),
            or_dash(Some(device.users.join("; ")).filter(|users| !users.is_empty())),
        ]
    };
    let titles = ["ADDRESS", "MODEL", ">SIZE", "DRIVER", ">IOMMU", ">NUMA", "DEVICE", "USED BY"];
    table(titles, devices.iter().map(row)).join("\n")
}

pub fn scrub(client: &Client, array: Option<String>, wait: bool, output: Output) -> Result<()> {
    let array: ArrayStatus = client.call("POST", "scrub", &Scrub { array })?;
    if !wait {
        output.show(&array, |it| format!("Scrubbing {}; `remora status` shows how far.", it.name));
        return Ok(());
    }
    let array = wait_for_scrub(client, array)?;
    let result = array.last_scrub.unwrap_or_default();
    output.show(&array, |array| format!("Scrubbed {}: {}.", array.name, status::findings(&result)));
    match result.unrepairable_pages {
        0 => Ok(()),
        _ => Err(Code::Unhealthy.because("restore from a backup what hosts cannot read")),
    }
}

fn wait_for_scrub(client: &Client, mut array: ArrayStatus) -> Result<ArrayStatus> {
    let style = ProgressStyle::with_template("{wide_bar} {msg}").expect("the template is valid");
    let bar =
        ProgressBar::no_length().with_style(style).with_finish(indicatif::ProgressFinish::AndClear);
    while let Some(scrub) = array.scrub {
        let (what, progress) = array.rebuild.map_or(("scrub", scrub), |it| ("rebuild first", it));
        bar.set_length(progress.total_bytes);
        bar.set_position(progress.done_bytes);
        bar.set_message(format!("{what}: {}", status::progress(&progress)));
        std::thread::sleep(POLL_INTERVAL);
        let mut arrays = client.get::<Status>("status")?.arrays.into_iter();
        array = arrays.find(|it| it.name == array.name).unwrap_or_default();
    }
    match array.state {
        ArrayState::Failed => {
            Err(Code::Unavailable.because("the array failed: see `remora status`"))
        }
        _ => Ok(array),
    }
}

pub fn rate_limit(
    client: &Client,
    array: Option<String>,
    rate: Rate,
    output: Output,
) -> Result<()> {
    let body = RateLimit { array, bytes_per_second: rate.0.map(|Size(bytes)| bytes) };
    output.show(&client.call("PUT", "rate-limit", &body)?, |_: &RateLimit| match rate.0 {
        Some(rate) => format!("Rebuild and scrub are limited to {rate} a second."),
        None => "Rebuild and scrub have no limit.".into(),
    });
    Ok(())
}
