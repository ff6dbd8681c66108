//! What VFIO needs of a drive, and changing a drive's driver.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use rustix::fs::{Access, Mode, OFlags};
use rustix::io::Errno;

use super::sysfs::{Machine, VFIO_DRIVER, entries, text};
use crate::error::Problem;
use crate::pci::PciAddress;

/// Drivers that do no DMA of their own, and so may share a group with a VFIO device.
const HARMLESS_DRIVERS: [&str; 3] = [VFIO_DRIVER, "pci-stub", "pcieport"];

const CAP_IPC_LOCK: u32 = 14;

impl Machine {
    /// Checks that this process can drive the device and pin `dma_bytes`. Returns the group's node.
    pub fn check_vfio(&self, address: PciAddress, dma_bytes: u64) -> Result<PathBuf, Problem> {
        self.check_is_nvme(address)?;
        let group = self.check_isolation(address)?;
        if self.driver(address).as_deref() != Some(VFIO_DRIVER) {
            return Err(self.why_not_bound(address));
        }
        let node = self.root.join(format!("dev/vfio/{group}"));
        match rustix::fs::access(&node, Access::READ_OK | Access::WRITE_OK) {
            Ok(()) => self.check_memlock(dma_bytes).map(|()| node),
            Err(Errno::NOENT) => Err(Problem::Unusable(format!(
                "/dev/vfio/{group} does not exist; in a container, pass it and /dev/vfio/vfio in"
            ))),
            Err(_) => Err(Problem::Unusable(format!(
                "this user has no permission to open /dev/vfio/{group}; \
                 run `sudo chown $USER /dev/vfio/{group}`, or run as root"
            ))),
        }
    }

    /// Only a sound and free drive is unbound by the operator's mistake. Linux lets go of one that
    /// is dead, and one that is in use has taken the address of a drive that has gone.
    fn why_not_bound(&self, address: PciAddress) -> Problem {
        let namespaces = self.namespaces(address);
        let users: Vec<_> = namespaces.iter().flat_map(|name| self.kernel_users(name)).collect();
        if !users.is_empty() {
            return Problem::Absent(format!("another drive has its address: {}", users.join("; ")));
        }
        let why = format!(
            "it is bound to {}, and needs {VFIO_DRIVER}; run `sudo remora drive bind {address}`",
            self.driver(address).as_deref().unwrap_or("no driver"),
        );
        if namespaces.is_empty() { Problem::Broken(why) } else { Problem::Unusable(why) }
    }

    /// Checks that the IOMMU can fence the device off from the kernel's. Returns its group.
    fn check_isolation(&self, address: PciAddress) -> Result<u32, Problem> {
        let group = self.iommu_group(address).ok_or(Problem::unusable(
            "the IOMMU is off or missing; enable VT-d or AMD-Vi in the firmware, \
             and on Intel boot with intel_iommu=on",
        ))?;
        let members = entries(self.device_folder(address).join("iommu_group/devices"));
        let in_the_way = |name: &String| {
            let other = name.parse().ok().filter(|&other| other != address)?;
            let driver = self.driver(other)?;
            (!HARMLESS_DRIVERS.contains(&driver.as_str())).then(|| format!("{other} ({driver})"))
        };
        let sharers: Vec<_> = members.iter().filter_map(in_the_way).collect();
        if sharers.is_empty() {
            return Ok(group);
        }
        Err(Problem::Unusable(format!(
            "it shares IOMMU group {group} with {}; enable ACS in the firmware, move the drive \
             to another slot, or unbind the others from their drivers",
            sharers.join(", ")
        )))
    }

    fn check_memlock(&self, needed_bytes: u64) -> Result<(), Problem> {
        let field = |file: &str, label: &str| {
            let content = text(self.root.join("proc/self").join(file))?;
            let rest = content.lines().find_map(|line| line.strip_prefix(label))?;
            rest.split_whitespace().next().map(str::to_owned)
        };
        let capabilities =
            field("status", "CapEff:").and_then(|hex| u64::from_str_radix(&hex, 16).ok());
        let is_exempt = capabilities.is_some_and(|bits| bits & (1 << CAP_IPC_LOCK) != 0);
        match field("limits", "Max locked memory").and_then(|limit| limit.parse::<u64>().ok()) {
            Some(limit) if limit < needed_bytes && !is_exempt => Err(Problem::Unusable(format!(
                "DMA needs {} MiB of locked memory, and the memlock limit is {} KiB; raise it with \
                 `ulimit -l unlimited`, or LimitMEMLOCK=infinity in the systemd unit",
                needed_bytes.div_ceil(1 << 20),
                limit >> 10
            ))),
            _ => Ok(()),
        }
    }

    /// Keeps out others who would change the device's driver, as udev and the service both do at a
    /// boot. The file is one that only root can open; nothing is written to it.
    pub fn lock(&self, address: PciAddress) -> Option<File> {
        let file = File::options().write(true).open(self.device_folder(address).join("rescan"));
        file.ok().filter(|file| file.lock().is_ok())
    }

    pub fn check_bind(&self, address: PciAddress) -> Result<(), Problem> {
        self.check_isolation(address)?;
        self.check_move(address, VFIO_DRIVER)
    }

    /// Checks that the device can be given to `driver`, hurting nobody.
    pub fn check_move(&self, address: PciAddress, driver: &str) -> Result<(), Problem> {
        if self.driver(address).as_deref() == Some(driver) {
            return Ok(());
        }
        let users = self.users(address);
        if !users.is_empty() {
            return Err(Problem::Unusable(format!("it is in use: {}", users.join("; "))));
        }
        // A mount or a process in another namespace does not show, but still holds its claim.
        let blocks = self.namespaces(address).into_iter();
        let group = self.iommu_group(address).map(|group| format!("vfio/{group}"));
        for node in blocks.chain(group) {
            let flags = OFlags::RDONLY | OFlags::EXCL | OFlags::CLOEXEC;
            let opened = rustix::fs::open(self.root.join("dev").join(&node), flags, Mode::empty());
            if opened.err() == Some(Errno::BUSY) {
                return Err(Problem::Busy(format!("something that holds /dev/{node}")));
            }
        }
        let control = self.device_folder(address).join("driver_override");
        rustix::fs::access(control, Access::WRITE_OK).map_err(|_| {
            Problem::unusable("there is no permission to change its driver; run this with sudo")
        })
    }

    pub fn move_to(&self, address: PciAddress, driver: &str) -> Result<(), Problem> {
        let former = self.driver(address);
        if former.as_deref() == Some(driver) {
            return Ok(());
        }
        if !self.root.join("sys/bus/pci/drivers").join(driver).exists() {
            return Err(Problem::Unusable(format!(
                "the kernel has no {driver} driver loaded; run `sudo modprobe {driver}`"
            )));
        }
        // With no override, the kernel picks its own driver.
        let wanted = if driver == VFIO_DRIVER { driver } else { "\n" };
        let outcome = self.probe_with(address, wanted);
        if self.driver(address).as_deref() == Some(driver) {
            return Ok(());
        }
        let restored = if former.as_deref() == Some(VFIO_DRIVER) { VFIO_DRIVER } else { "\n" };
        self.probe_with(address, restored)
            .and(outcome)
            .map_err(Problem::failed_to("change its driver"))?;
        Err(Problem::Unusable(format!("{driver} did not accept it; `dmesg` says why")))
    }

    fn probe_with(&self, address: PciAddress, driver_override: &str) -> std::io::Result<()> {
        let folder = self.device_folder(address);
        fs::write(folder.join("driver_override"), driver_override)?;
        if self.driver(address).is_some() {
            fs::write(folder.join("driver/unbind"), address.to_string())?;
        }
        fs::write(self.root.join("sys/bus/pci/drivers_probe"), address.to_string())
    }
}

/// A failure is no error here: the modules may be built in, and a missing driver is named later.
pub(crate) fn load_modules(modules: &[&str]) {
    let _ = Command::new("modprobe").arg("-qa").args(modules).output();
}
