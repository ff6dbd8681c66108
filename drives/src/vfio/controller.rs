//! Setting up, asking and stopping a controller (Base, "Controller Initialization").

#![allow(unsafe_code)]

use std::task::{Poll, ready};
use std::time::Duration;

use remora_nvme_spec::identify::{self, select};
use remora_nvme_spec::log::Smart;
use remora_nvme_spec::opcode::admin;
use remora_nvme_spec::register;
use remora_nvme_spec::{Command, DataPointer, feature};
use remora_pages::PAGE_SIZE;

use super::admin::AdminQueue;
use super::device::Device;
use super::pair::{MAX_ENTRIES, MAX_TRANSFER_PAGES, VfioPair};
use super::power;
use crate::error::Problem;
use crate::nvme::{Controller, Identity, Request, Trouble, first_namespace, max_deallocate_blocks};
use crate::pci::PciAddress;

const WANTED_PAIRS: u16 = 1024;
/// In `dword11` of the commands that create queues.
const PHYSICALLY_CONTIGUOUS: u32 = 1;

pub(super) struct VfioController {
    /// From before the controller is enabled until it is known to have stopped.
    admin: Option<AdminQueue>,
    granted_pairs: u16,
    created_pairs: u16,
    /// What it must still be after a reset. Without this it is not restarted.
    identity: Option<Identity>,
    device: Device,
}

impl VfioController {
    pub fn open(address: PciAddress) -> Result<(Self, Identity), Problem> {
        let device = Device::open(address)?;
        power::take_over(&device)?;
        let mut controller =
            Self { admin: None, granted_pairs: 0, created_pairs: 0, identity: None, device };
        let identity = controller.enable()?;
        controller.identity = Some(identity.clone());
        Ok((controller, identity))
    }

    /// Brings up a controller that is disabled.
    fn enable(&mut self) -> Result<Identity, Problem> {
        let registers = &self.device.registers;
        let capabilities = registers.capabilities();
        if capabilities.max_queue_entries() < 2 || registers.doorbell_pairs() < 2 {
            return Err(Problem::Broken("its controller offers no I/O queue".to_owned()));
        }
        if capabilities.min_page_bytes() as usize > PAGE_SIZE {
            return Err(Problem::unusable("it does not support pages of 4 KiB"));
        }
        let admin = self.admin.insert(AdminQueue::new(&self.device)?);
        self.created_pairs = 0;
        let allowed = self.device.set_bus_master(true);
        allowed.map_err(|error| Problem::Broken(format!("failed to allow DMA: {error}")))?;
        admin.announce(registers);
        power::enable(&self.device)?;
        registers.write(register::INTERRUPT_MASK_SET, u32::MAX);
        self.negotiate_pairs()?;
        self.identify()
    }

    fn negotiate_pairs(&mut self) -> Result<(), Problem> {
        let (admin, device) = self.admin()?;
        let last = u32::from(WANTED_PAIRS) - 1;
        let command = Command::set_feature(feature::NUMBER_OF_QUEUES, last << 16 | last);
        let [submission, completion, ..]: [zerocopy::little_endian::U16; 4] =
            zerocopy::transmute!(admin.run(device, command)?.result);
        let with_doorbells =
            u16::try_from(device.registers.doorbell_pairs() - 1).unwrap_or(u16::MAX);
        self.granted_pairs = submission.min(completion).get().saturating_add(1).min(with_doorbells);
        Ok(())
    }

    fn identify(&mut self) -> Result<Identity, Problem> {
        let (admin, device) = self.admin()?;
        let controller: identify::Controller = admin.identify(device, select::CONTROLLER, 0)?;
        let limits = || admin.identify(device, select::COMMAND_SET_CONTROLLER, 0).ok();
        let deallocate_blocks = max_deallocate_blocks(&controller, limits);
        // Version 1.0 has no list of namespaces.
        let id = match admin.identify::<[u8; 4]>(device, select::ACTIVE_NAMESPACES, 0) {
            Ok(list) => first_namespace(&list)?,
            Err(_) => 1,
        };
        let namespace = admin.identify(device, select::NAMESPACE, id)?;
        Identity::new(&controller, id, &namespace, MAX_TRANSFER_PAGES, deallocate_blocks)
    }

    fn admin(&mut self) -> Result<(&mut AdminQueue, &Device), Problem> {
        let admin = self.admin.as_mut().ok_or_else(|| Problem::Broken("it is halted".into()))?;
        Ok((admin, &self.device))
    }
}

impl Drop for VfioController {
    /// Before its buffers go, whose addresses another drive may get next.
    fn drop(&mut self) {
        let _ = self.device.set_bus_master(false);
    }
}

impl Controller for VfioController {
    type Pair = VfioPair;

    fn max_pairs(&self) -> usize {
        self.granted_pairs.into()
    }

    fn create_pair(&mut self) -> Result<VfioPair, Problem> {
        if self.created_pairs == self.granted_pairs {
            return Err(Problem::unusable("it has no more I/O queues"));
        }
        self.created_pairs += 1;
        let id = self.created_pairs;
        let (queue, device) = self.admin()?;
        let allowed = device.registers.capabilities().max_queue_entries();
        let entries = MAX_ENTRIES.min(u16::try_from(allowed).unwrap_or(u16::MAX)).max(2);
        let pair = VfioPair::new(&device.member, &device.registers, id, entries)?;
        let [submissions, completions] = pair.addresses();
        let create = |opcode, address, completion_queue: u16| Command {
            data: DataPointer::prp(address, 0),
            dword10: (u32::from(entries - 1) << 16 | u32::from(id)).into(),
            dword11: (u32::from(completion_queue) << 16 | PHYSICALLY_CONTIGUOUS).into(),
            ..Command::new(opcode, 0)
        };
        queue.run(device, create(admin::CREATE_COMPLETION_QUEUE, completions, 0))?;
        queue.run(device, create(admin::CREATE_SUBMISSION_QUEUE, submissions, id))?;
        Ok(pair)
    }

    fn map_pages(&mut self) -> Result<usize, Problem> {
        self.device.member.map_arena()
    }

    fn poll_smart_log(&mut self) -> Poll<Option<Smart>> {
        self.admin.as_mut().map_or(Poll::Ready(None), AdminQueue::poll_smart_log)
    }

    fn poll_pages(&mut self) -> Poll<u64> {
        let Some(identity) = &mut self.identity else { return Poll::Ready(0) };
        if let Some(admin) = &mut self.admin
            && let Some(namespace) = ready!(admin.poll_namespace(identity.namespace))
        {
            identity.grow(&namespace);
        }
        Poll::Ready(identity.pages())
    }

    fn tend(&mut self) -> Result<(), Trouble> {
        match power::check(&self.device) {
            Err(Problem::Absent(_)) => Err(Trouble::Removed),
            Ok(()) if self.admin.as_ref().is_some_and(AdminQueue::is_usable) => Ok(()),
            _ => Err(Trouble::Broken),
        }
    }

    fn halt(&mut self, pairs: Vec<VfioPair>) -> Vec<Vec<Request>> {
        let is_disabled = power::disable(&self.device).is_ok();
        let is_cut_off = self.device.set_bus_master(false).is_ok();
        if !is_disabled {
            self.identity = None;
            if !is_cut_off {
                return Vec::new();
            }
        }
        self.admin = None;
        // SAFETY: a disabled controller does no DMA, nor does one that is no bus master.
        pairs.into_iter().map(|pair| unsafe { pair.abandon() }).collect()
    }

    fn restart(&mut self) -> Result<(), Problem> {
        let before =
            self.identity.clone().ok_or_else(|| Problem::Broken("it did not stop".into()))?;
        before.check_unchanged(&self.enable()?)
    }

    fn close(self, _pairs: Vec<VfioPair>) {
        let timeout = self.identity.as_ref().map_or(Duration::ZERO, |known| known.shutdown_timeout);
        // A drive that misses this only counts an unsafe shutdown.
        let _ = power::shut_down(&self.device, timeout);
    }
}
