//! A PCI function, held through VFIO.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use remora_nvme_spec::register;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use vfio_bindings::bindings::vfio::*;

use super::container::{Call, Membership, ioctl, size_field};
use super::power::Function;
use super::quirks::Quirks;
use super::registers::Registers;
use crate::claim::{Claim, Identity};
use crate::error::Problem;
use crate::machine::Machine;
use crate::mapping::Mapping;
use crate::pci::PciAddress;

/// The command register in configuration space, and its bits.
const COMMAND: u64 = 4;
const MEMORY_SPACE: u16 = 1 << 1;
const BUS_MASTER: u16 = 1 << 2;
const NO_LEGACY_INTERRUPT: u16 = 1 << 10;

/// An allowance for queues, on top of the arena, when the memlock limit is checked.
const QUEUE_MEMORY_BYTES: u64 = 4 << 20;

pub(super) struct Device {
    pub registers: Arc<Registers>,
    quirks: Quirks,
    file: File,
    configuration_offset: u64,
    /// Signalled when Linux wants the device back, to remove it or change its driver.
    release_request: OwnedFd,
    pub member: Arc<Membership>,
    _claim: Arc<Claim>,
}

impl Device {
    pub fn open(address: PciAddress) -> Result<Self, Problem> {
        // A drive is shut down in the background, and VFIO would let us open it again meanwhile.
        let claim = Claim::take(Identity::Registers(address), "")
            .map_err(|_| Problem::Busy("this process".to_owned()))?;
        let dma_bytes = remora_pages::page::committed().len() as u64 + QUEUE_MEMORY_BYTES;
        let node = Machine::this().check_vfio(address, dma_bytes)?;
        // SPDK takes the first container that it finds open for its own, so it must start first.
        #[cfg(feature = "spdk")]
        let _ = remora_bindings::Environment::get();
        let member = Membership::join(&node)?;
        Self::take(address, member, claim).map_err(|error| {
            let reason = format!("failed to take the device from VFIO: {error}");
            match error.kind() {
                io::ErrorKind::PermissionDenied => Problem::Unusable(reason),
                _ => Problem::Broken(reason),
            }
        })
    }

    fn take(address: PciAddress, member: Arc<Membership>, claim: Arc<Claim>) -> io::Result<Self> {
        let file = member.open_device(&CString::new(address.to_string())?)?;
        let configuration_offset = region(&file, VFIO_PCI_CONFIG_REGION_INDEX)?.offset;
        let release_request = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        // A `vfio_irq_set` for one interrupt, and then its descriptor.
        let request: [u32; 6] = [
            size_field::<[u32; 6]>(),
            VFIO_IRQ_SET_DATA_EVENTFD | VFIO_IRQ_SET_ACTION_TRIGGER,
            VFIO_PCI_REQ_IRQ_INDEX,
            0,
            1,
            release_request.as_raw_fd().cast_unsigned(),
        ];
        // SAFETY: it is the structure for this call.
        unsafe { ioctl(&file, Call::SetInterrupts, &raw const request)? };
        let mut ids = [[0; 2]; 2];
        file.read_exact_at(ids.as_flattened_mut(), configuration_offset)?;
        let [vendor_id, device_id] = ids.map(u16::from_le_bytes);
        let device = Self {
            registers: Arc::new(map_registers(&file)?),
            quirks: Quirks::of(vendor_id, device_id),
            file,
            configuration_offset,
            release_request,
            member,
            _claim: claim,
        };
        device.set_bus_master(false)?;
        Ok(device)
    }

    /// Allows or forbids DMA.
    pub fn set_bus_master(&self, is_allowed: bool) -> io::Result<()> {
        let bits = MEMORY_SPACE | NO_LEGACY_INTERRUPT | if is_allowed { BUS_MASTER } else { 0 };
        let place = self.configuration_offset + COMMAND;
        let mut old = [0; 2];
        self.file.read_exact_at(&mut old, place)?;
        let new = u16::from_le_bytes(old) & !BUS_MASTER | bits;
        // The answer to this write arrives behind all writes that the device had sent before it.
        self.file.write_all_at(&new.to_le_bytes(), place)
    }
}

impl Function for Device {
    fn quirks(&self) -> Quirks {
        self.quirks
    }

    fn read(&self, offset: u32) -> u32 {
        self.registers.read(offset)
    }

    fn write(&self, offset: u32, value: u32) {
        self.registers.write(offset, value);
    }

    fn reset(&self) -> io::Result<()> {
        // SAFETY: this call takes no argument.
        unsafe { ioctl(&self.file, Call::ResetDevice, std::ptr::null::<u8>()) }.map(drop)
    }

    fn is_wanted_back(&self) -> bool {
        // The signal is left unread, so that the answer stays the same.
        let mut request = [PollFd::new(&self.release_request, PollFlags::IN)];
        poll(&mut request, Some(&Timespec::default())) == Ok(1)
    }

    fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }
}

fn map_registers(device: &File) -> io::Result<Registers> {
    let bar = region(device, VFIO_PCI_BAR0_REGION_INDEX)?;
    if bar.size <= register::DOORBELLS.into() {
        return Err(io::Error::other("its registers are not those of an NVMe controller"));
    }
    let bytes = usize::try_from(bar.size).map_err(io::Error::other)?;
    Mapping::device(device, bar.offset, bytes).map(Registers)
}

fn region(device: &File, index: u32) -> io::Result<vfio_region_info> {
    let mut info =
        vfio_region_info { argsz: size_field::<vfio_region_info>(), index, ..Default::default() };
    // SAFETY: it is the structure for this call.
    unsafe { ioctl(device, Call::GetRegionInfo, &raw mut info)? };
    Ok(info)
}
