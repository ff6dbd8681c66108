//! Facts from sysfs.

use std::fs;
use std::path::{Path, PathBuf};

use crate::error::Problem;
use crate::pci::PciAddress;

/// The driver that hands a PCI device to user space.
pub(crate) const VFIO_DRIVER: &str = "vfio-pci";

/// The PCI class code of an NVMe I/O controller.
const NVME_CLASS: &str = "0x010802";

/// A tree that holds `sys`, `proc` and `dev`. Tests bring their own.
pub(crate) struct Machine {
    pub(super) root: PathBuf,
}

impl Machine {
    pub fn this() -> Self {
        Self { root: "/".into() }
    }

    pub(super) fn device_folder(&self, address: PciAddress) -> PathBuf {
        self.root.join(format!("sys/bus/pci/devices/{address}"))
    }

    pub(super) fn block_folder(&self, name: &str) -> PathBuf {
        self.root.join("sys/class/block").join(name)
    }

    pub fn nvme_addresses(&self) -> Vec<PciAddress> {
        let names = entries(self.root.join("sys/bus/pci/devices"));
        let addresses = names.iter().filter_map(|name| name.parse().ok());
        addresses.filter(|&address| self.check_is_nvme(address).is_ok()).collect()
    }

    pub(super) fn check_is_nvme(&self, address: PciAddress) -> Result<(), Problem> {
        match text(self.device_folder(address).join("class")).as_deref() {
            Some(NVME_CLASS) => Ok(()),
            // When a drive dies, its address may pass to another device at the next boot.
            Some(class) => Err(Problem::Absent(format!(
                "PCI device {address} has class {class}, and is not an NVMe drive"
            ))),
            None => Err(Problem::Absent(format!("there is no PCI device {address}"))),
        }
    }

    /// The controller that a user means by a PCI address or a device's path.
    pub fn resolve(&self, drive: &str) -> Result<PciAddress, Problem> {
        let Some(in_root) = drive.strip_prefix('/') else {
            let address = drive.strip_prefix("vfio:").unwrap_or(drive).parse()?;
            return self.check_is_nvme(address).map(|()| address);
        };
        let path = fs::canonicalize(self.root.join(in_root))
            .map_err(|error| Problem::Absent(error.to_string()))?;
        let name = last_part(&path);
        let owns = |&address: &PciAddress| {
            entries(self.device_folder(address).join("nvme")).contains(&name)
                || self.namespaces(address).contains(&name)
        };
        let owner = self.nvme_addresses().into_iter().find(owns);
        owner
            .ok_or_else(|| Problem::unusable("it is not a whole NVMe drive on this node's PCI bus"))
    }

    pub(super) fn driver(&self, address: PciAddress) -> Option<String> {
        link_name(self.device_folder(address).join("driver"))
    }

    pub(super) fn iommu_group(&self, address: PciAddress) -> Option<u32> {
        link_name(self.device_folder(address).join("iommu_group"))?.parse().ok()
    }

    pub(super) fn controller_folder(&self, address: PciAddress) -> Option<PathBuf> {
        let folder = self.device_folder(address).join("nvme");
        Some(folder.join(entries(&folder).first()?))
    }

    /// The block devices of a controller, such as `nvme0n1`.
    pub(super) fn namespaces(&self, address: PciAddress) -> Vec<String> {
        let children = self.controller_folder(address).map(entries).unwrap_or_default();
        let block_name = |child: &String| {
            // With multipath the child is a hidden path, `nvme0c3n1`, to the device `nvme0n1`.
            let (owner, namespace) = child.strip_prefix("nvme")?.split_once('n')?;
            let subsystem = owner.split('c').next()?;
            Some(format!("nvme{subsystem}n{namespace}"))
        };
        children.iter().filter_map(block_name).collect()
    }

    /// The kernel's name for the block device with this number, such as `sda1`.
    pub fn block_name(&self, device_number: u64) -> Option<String> {
        let (major, minor) = (rustix::fs::major(device_number), rustix::fs::minor(device_number));
        link_name(self.root.join(format!("sys/dev/block/{major}:{minor}")))
    }

    /// A fact that the hardware under a block device gives of itself, such as its `model`.
    pub fn block_hardware(&self, name: &str, fact: &str) -> Option<String> {
        text(self.block_folder(name).join("device").join(fact))
    }
}

/// A small file's content without the padding, if it can be read.
pub(super) fn text(path: impl AsRef<Path>) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).trim().to_owned())
}

/// The names in a folder, sorted. A folder that cannot be read has none.
pub(super) fn entries(folder: impl AsRef<Path>) -> Vec<String> {
    let found = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> = found.map(|entry| last_part(&entry.path())).collect();
    names.sort();
    names
}

fn link_name(link: PathBuf) -> Option<String> {
    Some(last_part(&fs::read_link(link).ok()?))
}

fn last_part(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
