//! Why SPDK cannot attach to a local drive. It does not say, and logs at length each time.

use std::fs::{self, File};
use std::io::ErrorKind;

use remora_bindings::Environment;
use remora_pages::page;

use crate::error::Problem;
use crate::machine::Machine;
use crate::pci::PciAddress;

/// Runs `attach` if it has a chance, and explains its failure.
pub(super) fn connect<T>(
    address: PciAddress,
    attach: impl FnOnce() -> Result<T, Problem>,
) -> Result<T, Problem> {
    let machine = Machine::this();
    let dma_bytes = page::committed().len() as u64 + Environment::HEAP_BYTES;
    let node = machine.check_vfio(address, dma_bytes)?;
    check_address_width(address)?;
    let is_held = || File::open(&node).is_err_and(|error| error.kind() == ErrorKind::ResourceBusy);
    let was_held = is_held();
    if was_held && let Some(process) = machine.other_opener(&node) {
        return Err(Problem::Busy(process));
    }
    attach().map_err(|problem| match problem {
        _ if was_held || is_held() => Problem::Busy(machine.opener_of(&node)),
        // It is on the bus, and does not come up.
        Problem::Absent(reason) if node.exists() => Problem::Broken(reason),
        problem => problem,
    })
}

/// Without hugepages, SPDK has devices use the process's own addresses, and those are high.
fn check_address_width(address: PciAddress) -> Result<(), Problem> {
    let needed = usize::BITS - page::committed().end.leading_zeros();
    match intel_iommu_width(address) {
        Some(width) if width < needed => Err(Problem::Unusable(format!(
            "its IOMMU has {width} address bits, and SPDK needs {needed}; name the drive \
             `vfio:{address}` instead, or in a virtual machine give the IOMMU 48 bits"
        ))),
        _ => Ok(()),
    }
}

/// MGAW, from the capability register. Only Intel's driver publishes it.
fn intel_iommu_width(address: PciAddress) -> Option<u32> {
    let path = format!("/sys/bus/pci/devices/{address}/iommu/intel-iommu/cap");
    let capabilities = u64::from_str_radix(fs::read_to_string(path).ok()?.trim(), 16).ok()?;
    Some((capabilities >> 16 & 0x3f) as u32 + 1)
}
