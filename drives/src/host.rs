//! The node's NVMe drives as Linux sees them, and moving one between the kernel and vfio-pci.
//!
//! Everything here blocks: call it from a command, never on a reactor.

use crate::error::{OpenError, Problem};
pub use crate::machine::NvmeDevice;
use crate::machine::{Machine, VFIO_DRIVER, load_modules};
use crate::pci::PciAddress;

/// The node's NVMe controllers, in order of address.
pub fn list() -> Vec<NvmeDevice> {
    let machine = Machine::this();
    let describe = |address| {
        let mut device = machine.describe(address);
        // The kernel knows nothing of a drive that it has handed over, so ask the drive.
        if device.driver.as_deref() == Some(VFIO_DRIVER)
            && device.users.is_empty()
            && let Ok(identity) = crate::vfio::identify(address)
        {
            device.size_bytes = Some(identity.size_bytes());
            device.model = identity.model;
            device.serial = Some(identity.serial);
        }
        device
    };
    machine.nvme_addresses().into_iter().map(describe).collect()
}

/// The PCI address of a drive that is named as for [`bind`].
pub fn find(drive: &str) -> Result<String, OpenError> {
    let address = Machine::this().resolve(drive).map_err(|problem| problem.of(drive))?;
    Ok(address.to_string())
}

/// The PCI address in the name of a `vfio:` or local `spdk:` drive, whether or not it is there.
pub fn pci_address(drive: &str) -> Option<String> {
    Some(bypass_address(drive).ok()??.to_string())
}

/// A name under `/dev/disk/by-id` for a device such as `/dev/nvme0n1`, whose own name may go to
/// another drive at the next boot.
pub fn stable_name(device: &str) -> Option<String> {
    Machine::this().stable_name(device)
}

/// Finds what would keep this process from serving from a drive, without opening it and so without
/// disturbing a process that does. `dma_bytes` is the memory that the drive would reach.
pub fn check_access(drive: &str, dma_bytes: u64) -> Result<(), OpenError> {
    let machine = Machine::this();
    let checked = bypass_address(drive).and_then(|address| match address {
        Some(address) => machine.check_vfio(address, dma_bytes).map(drop),
        None => machine.check_writable(drive),
    });
    checked.map_err(|problem| problem.of(drive))
}

/// Hands a drive to vfio-pci, and returns its PCI address. It is safe to repeat.
///
/// `drive` is a PCI address, with or without `vfio:`, or a device such as `/dev/nvme0n1`.
/// Nothing is changed if the drive is in use or could not be used through VFIO.
pub fn bind(drive: &str) -> Result<String, OpenError> {
    change(drive, |machine, address| {
        machine.check_bind(address)?;
        load_modules(&[VFIO_DRIVER, "vfio_iommu_type1"]);
        machine.move_to(address, VFIO_DRIVER)
    })
}

/// Gives a drive back to the kernel's NVMe driver, unless it is in use. Otherwise as [`bind`].
pub fn unbind(drive: &str) -> Result<String, OpenError> {
    change(drive, |machine, address| {
        machine.check_move(address, "nvme")?;
        load_modules(&["nvme"]);
        machine.move_to(address, "nvme")
    })
}

fn change(
    drive: &str,
    action: impl FnOnce(&Machine, PciAddress) -> Result<(), Problem>,
) -> Result<String, OpenError> {
    let machine = Machine::this();
    let address = machine.resolve(drive).map_err(|problem| problem.of(drive))?;
    let _lock = machine.lock(address);
    action(&machine, address).map_err(|problem| problem.of(drive))?;
    Ok(address.to_string())
}

/// The drive's place on this node's PCI bus, if its name bypasses the kernel to reach it there.
fn bypass_address(drive: &str) -> Result<Option<PciAddress>, Problem> {
    match drive.split_once(':') {
        Some(("vfio", address)) => address.trim().parse().map(Some),
        #[cfg(feature = "spdk")]
        Some(("spdk", transport_id)) => crate::spdk::pci_address(transport_id),
        #[cfg(not(feature = "spdk"))]
        Some(("spdk", _)) => Err(Problem::unusable(crate::error::NO_SPDK)),
        _ => Ok(None),
    }
}
