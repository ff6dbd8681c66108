//! Our own user-space NVMe driver, over Linux's VFIO.
//!
//! It follows the NVMe Base and PCIe Transport specifications, polls, and takes no interrupts.

mod container;
mod controller;
mod device;
mod pair;
mod registers;

use std::sync::Arc;

use controller::VfioController;

use crate::Drive;
use crate::claim::{self, Claim};
use crate::error::Problem;
use crate::host::PciAddress;
use crate::nvme::{self, Identity};
use crate::opener::patiently;

pub(crate) fn open(name: &str, address: PciAddress) -> Result<Arc<dyn Drive>, Problem> {
    let claim = Claim::take(claim::Identity::Pci(address), name)?;
    let (controller, identity) = patiently(|| VfioController::open(address))?;
    nvme::start(name, "vfio", controller, identity, claim)
}

/// Asks a drive that nobody uses what it is.
pub(crate) fn identify(address: PciAddress) -> Result<Identity, Problem> {
    let (controller, identity) = VfioController::open(address)?;
    nvme::Controller::close(controller, Vec::new());
    Ok(identity)
}
