//! A controller and its admin queue. Everything here may block.

use std::ffi::{CString, c_char, c_void};
use std::ptr::{self, NonNull};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use remora_nvme_spec::{Command, Status, identify, register};
use zerocopy::FromBytes;

use crate::route::Route;
use crate::{Environment, Error, QueuePair, Request, log, sys};

const ADMIN_TIMEOUT: Duration = Duration::from_secs(5);

/// SPDK's list of PCI devices does not survive an attach and a detach at the same time.
static PCI_BUS: Mutex<()> = Mutex::new(());

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Who we are to a remote controller.
pub struct Host {
    /// The name by which it grants access.
    pub nqn: String,
    /// The identifier to which its reservations belong.
    pub id: [u8; 16],
}

/// A namespace, as its controller described it.
#[derive(Clone, Debug)]
pub struct Namespace {
    pub(crate) id: u32,
    pub(crate) facts: Box<identify::Namespace>,
}

impl Namespace {
    /// NSID.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Its identify data.
    pub fn facts(&self) -> &identify::Namespace {
        &self.facts
    }
}

/// Keeps the controller attached while it or any of its queue pairs lives.
pub(crate) struct Attachment {
    raw: NonNull<sys::spdk_nvme_ctrlr>,
    _route: Route,
}

// SAFETY: SPDK guards a controller with a lock of its own, and ties it to no thread.
unsafe impl Send for Attachment {}
// SAFETY: as above.
unsafe impl Sync for Attachment {}

impl Attachment {
    pub fn raw(&self) -> *mut sys::spdk_nvme_ctrlr {
        self.raw.as_ptr()
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        // SAFETY: the controller is still attached.
        let is_local = !unsafe { sys::spdk_nvme_ctrlr_is_fabrics(self.raw()) };
        let _alone = is_local.then(|| lock(&PCI_BUS));
        // SAFETY: this is the last user, and all queue pairs are freed.
        unsafe { sys::spdk_nvme_detach(self.raw()) };
    }
}

/// An NVMe controller, on any transport that SPDK was built with.
pub struct Controller(Arc<Attachment>);

impl Controller {
    /// Connects to a transport ID such as `trtype:PCIe traddr:0000:02:00.0`.
    pub fn connect(_: &Environment, transport_id: &str, host: &Host) -> Result<Self, Error> {
        let text = CString::new(transport_id).map_err(|_| Error::Address)?;
        let mut address = sys::spdk_nvme_transport_id::default();
        // SAFETY: both pointers are to live values.
        if unsafe { sys::spdk_nvme_transport_id_parse(&raw mut address, text.as_ptr()) } != 0 {
            return Err(Error::Address);
        }
        let options = options(host)?;
        let route = Route::claim(address, &host.nqn)?;
        let _alone = (address.trtype == sys::SPDK_NVME_TRANSPORT_PCIE).then(|| lock(&PCI_BUS));
        log::take_first_error();
        // SAFETY: SPDK is running, and copies both values.
        let raw = unsafe {
            sys::spdk_nvme_connect(&raw const address, &raw const options, size_of_val(&options))
        };
        let raw = NonNull::new(raw).ok_or_else(|| {
            Error::Connect(log::take_first_error().unwrap_or_else(|| "no answer".to_owned()))
        })?;
        Ok(Self(Arc::new(Attachment { raw, _route: route })))
    }

    /// The most pages that one [`Request`] may carry.
    pub fn max_transfer_pages(&self) -> usize {
        // SAFETY: the controller is attached.
        let (bytes, segments) = unsafe {
            let raw = self.0.raw();
            (sys::spdk_nvme_ctrlr_get_max_xfer_size(raw), sys::spdk_nvme_ctrlr_get_max_sges(raw))
        };
        // With no SGLs there are PRP lists, which only the size limits.
        let segments = if segments == 0 { usize::MAX } else { segments.into() };
        (bytes as usize / remora_reactor::PAGE_SIZE).min(segments)
    }

    /// How many queue pairs the controller granted.
    pub fn max_queue_pairs(&self) -> usize {
        // SAFETY: the options live as long as the attachment.
        unsafe { (*sys::spdk_nvme_ctrlr_get_opts(self.0.raw())).num_io_queues as usize }
    }

    /// The answer to Identify, for one of [`identify::select`].
    pub fn identify(&mut self, select: u8, namespace: u32) -> Result<Vec<u8>, Error> {
        self.query(Command::identify(select, namespace), 4096)
    }

    /// The start of a log page of the whole controller. `bytes` is a multiple of four.
    pub fn log_page(&mut self, log: u8, bytes: u16) -> Result<Vec<u8>, Error> {
        let command = Command::get_log(log, remora_nvme_spec::ALL_NAMESPACES, 0, bytes.into());
        self.query(command, bytes.into())
    }

    /// Asks about a namespace. One that is not active has size zero.
    pub fn namespace(&mut self, id: u32) -> Result<Namespace, Error> {
        let bytes = self.identify(identify::select::NAMESPACE, id)?;
        let facts = identify::Namespace::read_from_bytes(&bytes).expect("one page");
        Ok(Namespace { id, facts: Box::new(facts) })
    }

    /// Opens a queue pair for up to `depth` commands to `namespace`.
    pub fn queue_pair<T>(
        &mut self,
        namespace: &Namespace,
        depth: u16,
    ) -> Result<QueuePair<T>, Error> {
        QueuePair::open(self.0.clone(), namespace, depth)
    }

    /// Serves the admin queue, which keeps a remote controller alive. Call it a few times a second.
    pub fn tend(&mut self) -> Result<(), Error> {
        let raw = self.0.raw();
        // SAFETY: the controller is attached. Only a local one's register is read, as that is cheap.
        let is_lost = unsafe {
            sys::spdk_nvme_ctrlr_process_admin_completions(raw) < 0
                || sys::spdk_nvme_ctrlr_is_failed(raw)
                || !sys::spdk_nvme_ctrlr_is_fabrics(raw)
                    && sys::spdk_nvme_ctrlr_get_regs_csts(raw).raw & register::status::FATAL != 0
        };
        if is_lost { Err(Error::Lost) } else { Ok(()) }
    }

    /// Whether Linux has asked for a local device back.
    pub fn is_removed(&self) -> bool {
        // SAFETY: the device, which a remote controller lacks, lives as long as the attachment.
        unsafe {
            let device = sys::spdk_nvme_ctrlr_get_pci_device(self.0.raw());
            !device.is_null() && sys::spdk_pci_device_is_removed(device)
        }
    }

    /// Stops the controller from touching memory, and returns each pair's unfinished requests.
    ///
    /// # Panics
    /// Unless `pairs` are all of the controller's.
    pub fn halt<T>(&mut self, pairs: Vec<QueuePair<T>>) -> Vec<Vec<Request<T>>> {
        let is_ours = |pair: &QueuePair<T>| pair.belongs_to(&self.0);
        assert!(pairs.iter().all(is_ours) && Arc::strong_count(&self.0) == pairs.len() + 1);
        let raw = self.0.raw();
        // SAFETY: no other thread can be using the controller, since we hold all its pairs.
        unsafe {
            if sys::spdk_nvme_ctrlr_disconnect(raw) == 0 {
                wait_until(|| sys::spdk_nvme_ctrlr_process_admin_completions(raw) < 0);
            }
        }
        self.set_bus_master(false);
        // SAFETY: a local device can no longer start DMA, and remote data moves only when polled.
        pairs.into_iter().map(|pair| unsafe { pair.abandon() }).collect()
    }

    /// Enables the controller again after [`Controller::halt`].
    pub fn restart(&mut self) -> Result<(), Error> {
        assert_eq!(Arc::strong_count(&self.0), 1, "halt first");
        let raw = self.0.raw();
        // A controller that is still ready never stopped, and would go on with freed buffers.
        // SAFETY: the controller is attached.
        let status = unsafe { sys::spdk_nvme_ctrlr_get_regs_csts(raw).raw };
        if status & register::status::READY != 0 {
            return Err(Error::Lost);
        }
        self.set_bus_master(true);
        // SAFETY: nothing else uses the controller. SPDK holds its lock from the first call until
        // the poll ends, which SPDK's own time limits ensure, so this must not give up early.
        let status = unsafe {
            sys::spdk_nvme_ctrlr_reconnect_async(raw);
            loop {
                match sys::spdk_nvme_ctrlr_reconnect_poll_async(raw) {
                    status if status == -rustix::io::Errno::AGAIN.raw_os_error() => pause(),
                    status => break status,
                }
            }
        };
        if status == 0 { Ok(()) } else { Err(Error::Lost) }
    }

    fn set_bus_master(&mut self, enabled: bool) {
        const COMMAND_REGISTER: u32 = 4;
        const BUS_MASTER: u16 = 1 << 2;
        // SAFETY: the device, which a remote controller lacks, lives as long as the attachment.
        unsafe {
            let device = sys::spdk_nvme_ctrlr_get_pci_device(self.0.raw());
            let mut bits = 0;
            if !device.is_null()
                && sys::spdk_pci_device_cfg_read16(device, &raw mut bits, COMMAND_REGISTER) == 0
            {
                bits = if enabled { bits | BUS_MASTER } else { bits & !BUS_MASTER };
                sys::spdk_pci_device_cfg_write16(device, bits, COMMAND_REGISTER);
            }
        }
    }

    /// Runs an admin command that returns exactly `bytes`.
    fn query(&mut self, command: Command, bytes: u32) -> Result<Vec<u8>, Error> {
        let length = bytes as usize;
        // SAFETY: SPDK is running.
        let buffer =
            unsafe { sys::spdk_zmalloc(length, 4096, ptr::null_mut(), -1, sys::SPDK_MALLOC_DMA) };
        if buffer.is_null() {
            return Err(Error::Memory);
        }
        let outcome = Arc::new(OnceLock::<Status>::new());
        let argument = Arc::into_raw(outcome.clone()).cast_mut().cast();
        let mut command = sys::spdk_nvme_cmd(command);
        // SAFETY: the buffer is as long as the command says. Unless the command ends, both it and
        // the callback's reference are leaked, so that a late answer does no harm.
        let status = unsafe {
            sys::spdk_nvme_ctrlr_cmd_admin_raw(
                self.0.raw(),
                &raw mut command,
                buffer,
                bytes,
                Some(query_ended),
                argument,
            )
        };
        if status == 0 {
            wait_until(|| self.tend().is_err() || outcome.get().is_some());
        }
        let status = *outcome.get().filter(|_| self.tend().is_ok()).ok_or(Error::Lost)?;
        // SAFETY: the command has ended on a live controller, so the buffer is ours again.
        let answer = unsafe {
            let answer = std::slice::from_raw_parts(buffer.cast::<u8>(), length).to_vec();
            sys::spdk_free(buffer);
            answer
        };
        if status.is_success() { Ok(answer) } else { Err(Error::Refused(status)) }
    }
}

unsafe extern "C" fn query_ended(argument: *mut c_void, completion: *const sys::spdk_nvme_cpl) {
    // SAFETY: SPDK calls this once, with the reference that `query` made for it.
    let (outcome, completion) =
        unsafe { (Arc::from_raw(argument.cast::<OnceLock<Status>>()), &*completion) };
    outcome.get_or_init(|| completion.status());
}

fn options(host: &Host) -> Result<sys::spdk_nvme_ctrlr_opts, Error> {
    let mut options = sys::spdk_nvme_ctrlr_opts::default();
    // SAFETY: the size is that of the value.
    unsafe { sys::spdk_nvme_ctrlr_get_default_ctrlr_opts(&raw mut options, size_of_val(&options)) };
    if host.nqn.len() >= options.hostnqn.len() {
        return Err(Error::Address);
    }
    let mut nqn = host.nqn.bytes();
    options.hostnqn.fill_with(|| c_char::from_ne_bytes([nqn.next().unwrap_or(0)]));
    options.extended_host_id = host.id;
    options.admin_timeout_ms = u32::try_from(ADMIN_TIMEOUT.as_millis()).expect("a few seconds");
    options.fabrics_connect_timeout_us = u64::from(options.admin_timeout_ms) * 1000;
    options.disable_error_logging = true;
    Ok(options)
}

fn wait_until(mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() && start.elapsed() < ADMIN_TIMEOUT {
        pause();
    }
}

fn pause() {
    std::thread::sleep(Duration::from_micros(200));
}
