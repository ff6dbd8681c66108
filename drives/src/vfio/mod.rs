//! Our own user-space NVMe driver, over Linux's VFIO.
//!
//! It follows the NVMe Base and PCIe Transport specifications, polls, and takes no interrupts.

mod admin;
mod container;
mod controller;
mod device;
mod iova;
mod pair;
mod power;
mod quirks;
mod registers;

use std::sync::Arc;

use controller::VfioController;

use crate::access::Access;
use crate::claim::{self, Claim};
use crate::drive::Drive;
use crate::error::Problem;
use crate::nvme::{self, Identity};
use crate::patience::patiently;
use crate::pci::PciAddress;

pub(crate) fn open(
    name: &str,
    address: PciAddress,
    access: Access,
) -> Result<Arc<dyn Drive>, Problem> {
    let claim = Claim::take(claim::Identity::Pci(address), name)?;
    nvme::wait_for_release(name);
    let (controller, identity) = patiently(|| VfioController::open(address))?;
    nvme::start(name, "vfio", controller, identity, access, claim)
}

/// Asks a drive that nobody uses what it is.
pub(crate) fn identify(address: PciAddress) -> Result<Identity, Problem> {
    let (controller, identity) = VfioController::open(address)?;
    nvme::Controller::close(controller, Vec::new());
    Ok(identity)
}
