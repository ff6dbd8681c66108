//! Enabling, asking and stopping a controller (Base, "Controller Initialization").

#![allow(unsafe_code)]

use std::sync::Arc;
use std::time::{Duration, Instant};

use remora_nvme_spec::identify::{self, select};
use remora_nvme_spec::log::{SMART, Smart};
use remora_nvme_spec::opcode::admin;
use remora_nvme_spec::register::{self, Capabilities, configuration, status};
use remora_nvme_spec::{ALL_NAMESPACES, Command, Completion, DataPointer, feature};
use remora_reactor::PAGE_SIZE;
use zerocopy::FromBytes;

use super::container::DmaBuffer;
use super::device::Device;
use super::pair::{MAX_ENTRIES, MAX_TRANSFER_PAGES, VfioPair};
use super::registers::Registers;
use crate::error::Problem;
use crate::host::PciAddress;
use crate::nvme::{Controller, Identity, Pair, Request, Trouble, first_namespace};

const ADMIN_ENTRIES: u16 = 32;
const ADMIN_TIMEOUT: Duration = Duration::from_secs(5);
const WANTED_PAIRS: u16 = 1024;
/// What every register of a device that has left the bus reads as.
const ABSENT: u32 = u32::MAX;
/// In `dword11` of the commands that create queues.
const PHYSICALLY_CONTIGUOUS: u32 = 1;

pub(super) struct VfioController {
    /// While enabled, and until an admin command goes unanswered.
    admin: Option<VfioPair>,
    /// The admin pair after that. The device may yet write to it, so its addresses stay taken.
    silent_admin: Option<VfioPair>,
    /// Where admin commands put their data.
    answer: DmaBuffer,
    registers: Arc<Registers>,
    capabilities: Capabilities,
    granted_pairs: u16,
    created_pairs: u16,
    /// What it must still be after a reset. Without this it is not restarted.
    identity: Option<Identity>,
    device: Device,
}

impl VfioController {
    pub fn open(address: PciAddress) -> Result<(Self, Identity), Problem> {
        let device = Device::open(address)?;
        let mapping = device.map_registers().map_err(Problem::failed_to("map its registers"))?;
        if mapping.len() <= register::DOORBELLS as usize {
            return Err(Problem::unusable("its registers are not those of an NVMe controller"));
        }
        let registers = Arc::new(Registers(mapping));
        let mut controller = Self {
            admin: None,
            silent_admin: None,
            answer: DmaBuffer::new(&device.member, PAGE_SIZE)?,
            capabilities: registers.capabilities(),
            registers,
            granted_pairs: 0,
            created_pairs: 0,
            identity: None,
            device,
        };
        let identity = controller.enable()?;
        controller.identity = Some(identity.clone());
        Ok((controller, identity))
    }

    fn enable(&mut self) -> Result<Identity, Problem> {
        self.disable()?;
        if self.capabilities.min_page_bytes() as usize > PAGE_SIZE
            || self.capabilities.max_queue_entries() < 2
            || self.registers.doorbell_pairs() < 2
        {
            return Err(Problem::unusable("it does not support queues of 4 KiB pages"));
        }
        let admin = VfioPair::new(&self.device.member, &self.registers, 0, ADMIN_ENTRIES)?;
        let ([submissions, completions], last) = (admin.addresses(), u32::from(ADMIN_ENTRIES) - 1);
        self.admin = Some(admin);
        self.created_pairs = 0;
        self.device.set_bus_master(true).map_err(Problem::failed_to("allow DMA"))?;
        self.registers.write(register::ADMIN_QUEUE_SIZES, last << 16 | last);
        self.registers.write_address(register::ADMIN_SUBMISSION_QUEUE, submissions);
        self.registers.write_address(register::ADMIN_COMPLETION_QUEUE, completions);
        self.registers
            .write(register::CONFIGURATION, configuration::ENTRY_SIZES | configuration::ENABLE);
        self.wait_for_status(status::READY, status::READY, self.capabilities.timeout())?;
        self.registers.write(register::INTERRUPT_MASK_SET, u32::MAX);
        self.negotiate_pairs()?;
        self.identify()
    }

    fn disable(&mut self) -> Result<(), Problem> {
        let timeout = self.capabilities.timeout();
        self.registers.write(register::CONFIGURATION, 0);
        self.wait_for_status(status::READY, 0, timeout).or_else(|problem| {
            self.device.reset().map_err(|_| problem)?;
            self.wait_for_status(status::READY, 0, timeout)
        })
    }

    fn wait_for_status(&self, mask: u32, wanted: u32, limit: Duration) -> Result<(), Problem> {
        let settled = wait_for(limit, || {
            let status = self.registers.read(register::STATUS);
            (status == ABSENT || status & mask == wanted).then_some(status)
        });
        match settled {
            Some(ABSENT) => Err(Problem::Absent("it has left the PCI bus".to_owned())),
            Some(_) => Ok(()),
            None => Err(Problem::Absent("its controller does not respond".to_owned())),
        }
    }

    fn negotiate_pairs(&mut self) -> Result<(), Problem> {
        let last = u32::from(WANTED_PAIRS) - 1;
        let answer =
            self.run(Command::set_feature(feature::NUMBER_OF_QUEUES, last << 16 | last))?;
        let [submission, completion, ..]: [zerocopy::little_endian::U16; 4] =
            zerocopy::transmute!(answer.result);
        let with_doorbells = u16::try_from(self.registers.doorbell_pairs() - 1).unwrap_or(u16::MAX);
        self.granted_pairs = submission.min(completion).get().saturating_add(1).min(with_doorbells);
        Ok(())
    }

    fn identify(&mut self) -> Result<Identity, Problem> {
        let controller: identify::Controller =
            self.query(Command::identify(select::CONTROLLER, 0))?;
        // Version 1.0 has no list of namespaces.
        let id = match self.query::<[u8; 4]>(Command::identify(select::ACTIVE_NAMESPACES, 0)) {
            Ok(list) => first_namespace(&list)?,
            Err(_) => 1,
        };
        let namespace = self.query(Command::identify(select::NAMESPACE, id))?;
        Identity::new(&controller, id, &namespace, MAX_TRANSFER_PAGES)
    }

    /// Runs an admin command that returns at most a page.
    fn query<T: FromBytes>(&mut self, command: Command) -> Result<T, Problem> {
        self.run(Command { data: DataPointer::prp(self.answer.iova(0), 0), ..command })?;
        // SAFETY: the device is done with the buffer, and any bytes make a `T`.
        Ok(unsafe { self.answer.memory.at::<T>(0).read() })
    }

    fn run(&mut self, command: Command) -> Result<Completion, Problem> {
        let silent = || Problem::Absent("it does not answer admin commands".to_owned());
        let mut admin = self.admin.take().ok_or_else(silent)?;
        admin.submit(Request { command, ..Request::default() });
        let completion = wait_for(ADMIN_TIMEOUT, || {
            let mut ended = None;
            admin.poll_completions(|_, completion| ended = Some(completion)).ok().and(ended)
        });
        let Some(completion) = completion else {
            self.silent_admin = Some(admin);
            return Err(silent());
        };
        self.admin = Some(admin);
        match completion.status() {
            status if status.is_success() => Ok(completion),
            status => Err(Problem::Unusable(format!(
                "it refused admin command {:#04x}: {status}",
                command.opcode
            ))),
        }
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
        let allowed = u16::try_from(self.capabilities.max_queue_entries()).unwrap_or(u16::MAX);
        let entries = MAX_ENTRIES.min(allowed);
        let pair = VfioPair::new(&self.device.member, &self.registers, id, entries)?;
        let [submissions, completions] = pair.addresses();
        let create = |opcode, address, completion_queue: u16| Command {
            data: DataPointer::prp(address, 0),
            dword10: (u32::from(entries - 1) << 16 | u32::from(id)).into(),
            dword11: (u32::from(completion_queue) << 16 | PHYSICALLY_CONTIGUOUS).into(),
            ..Command::new(opcode, 0)
        };
        self.run(create(admin::CREATE_COMPLETION_QUEUE, completions, 0))?;
        self.run(create(admin::CREATE_SUBMISSION_QUEUE, submissions, id))?;
        Ok(pair)
    }

    fn map_pages(&mut self) -> Result<usize, Problem> {
        self.device.member.map_arena()
    }

    fn smart_log(&mut self) -> Option<Smart> {
        self.query(Command::get_log(SMART, ALL_NAMESPACES, 0, 512)).ok()
    }

    fn tend(&mut self) -> Result<(), Trouble> {
        let status = self.registers.read(register::STATUS);
        if status == ABSENT || self.device.is_wanted_back() {
            Err(Trouble::Removed)
        } else if status & (status::READY | status::FATAL) != status::READY || self.admin.is_none()
        {
            Err(Trouble::Broken)
        } else {
            Ok(())
        }
    }

    fn halt(&mut self, pairs: Vec<VfioPair>) -> Vec<Vec<Request>> {
        let is_disabled = self.disable().is_ok();
        let is_cut_off = self.device.set_bus_master(false).is_ok();
        if !is_disabled && !is_cut_off {
            self.identity = None;
            return Vec::new();
        }
        (self.admin, self.silent_admin) = (None, None);
        // SAFETY: a disabled controller does no DMA, nor does one that is no bus master.
        pairs.into_iter().map(|pair| unsafe { pair.abandon() }).collect()
    }

    fn restart(&mut self) -> Result<(), Problem> {
        let before = self.identity.clone().ok_or_else(|| Problem::unusable("it did not stop"))?;
        before.check_unchanged(&self.enable()?)
    }

    fn close(self, _pairs: Vec<VfioPair>) {
        let running = self.registers.read(register::CONFIGURATION);
        self.registers.write(register::CONFIGURATION, running | configuration::SHUTDOWN_NORMAL);
        // A drive that misses this only counts an unsafe shutdown.
        let _ = self.wait_for_status(status::SHUTDOWN, status::SHUTDOWN_COMPLETE, ADMIN_TIMEOUT);
    }
}

/// Looks once more after the limit, in case it was this process that stood still.
fn wait_for<T>(limit: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        let is_last = start.elapsed() > limit;
        match look() {
            None if !is_last => std::thread::sleep(Duration::from_micros(200)),
            outcome => return outcome,
        }
    }
}
