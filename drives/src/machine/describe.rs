//! What `remora drive list` shows of a drive.

use super::sysfs::{Machine, text};
use crate::pci::PciAddress;

/// One NVMe controller on the node's PCI bus.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct NvmeDevice {
    /// Such as `0000:01:00.0`.
    pub address: String,
    /// The model, or the PCI vendor and device numbers if the drive cannot be asked now.
    pub model: String,
    /// The serial number, if the drive can be asked now.
    pub serial: Option<String>,
    /// The size of its namespaces, if the drive can be asked now.
    pub size_bytes: Option<u64>,
    /// Such as `nvme` or `vfio-pci`.
    pub driver: Option<String>,
    /// Absent if there is no IOMMU.
    pub iommu_group: Option<u32>,
    /// Absent if the firmware names none.
    pub numa_node: Option<u32>,
    /// Such as `/dev/nvme0n1`, while the kernel drives it.
    pub block_devices: Vec<String>,
    /// What uses it, such as `/dev/nvme0n1p1 is mounted on /boot`. Empty if it is free.
    pub users: Vec<String>,
}

impl Machine {
    pub fn describe(&self, address: PciAddress) -> NvmeDevice {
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
}
