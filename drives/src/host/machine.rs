//! Facts from sysfs.

use std::fs;
use std::path::{Path, PathBuf};

use super::{NvmeDevice, PciAddress};
use crate::error::Problem;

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

    pub(super) fn nvme_addresses(&self) -> Vec<PciAddress> {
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
    pub(super) fn resolve(&self, drive: &str) -> Result<PciAddress, Problem> {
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

    fn controller_folder(&self, address: PciAddress) -> Option<PathBuf> {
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

    pub(super) fn describe(&self, address: PciAddress) -> NvmeDevice {
        let of_device = |file| text(self.device_folder(address).join(file));
        let of_controller = |file| text(self.controller_folder(address)?.join(file));
        let pci_number = |file| of_device(file).unwrap_or_default().replace("0x", "");
        let namespaces = self.namespaces(address);
        let sectors = namespaces.iter().map(|name| text(self.block_folder(name).join("size")));
        let sizes = sectors.filter_map(|count| Some(count?.parse::<u64>().ok()? * 512));
        NvmeDevice {
            address: address.to_string(),
            model: of_controller("model").unwrap_or_else(|| {
                format!("PCI {}:{}", pci_number("vendor"), pci_number("device"))
            }),
            serial: of_controller("serial"),
            size_bytes: sizes.reduce(|sum, size| sum + size),
            driver: self.driver(address),
            iommu_group: self.iommu_group(address),
            numa_node: of_device("numa_node").and_then(|node| node.parse().ok()),
            block_devices: namespaces.iter().map(|name| format!("/dev/{name}")).collect(),
            users: self.users(address),
        }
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
