//! A controller and its admin queue. Calls here may block, within the controller's limits.

use std::ffi::{CString, c_char};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use remora_nvme_spec::{ALL_NAMESPACES, Command, identify, register};
use zerocopy::FromBytes;

use crate::attachment::Attachment;
use crate::environment::Environment;
use crate::error::Error;
use crate::namespace::Namespace;
use crate::query::Query;
use crate::queue_pair::{QueuePair, Request};
use crate::route::Route;
use crate::sys;
use crate::wait::{self, ADMIN_TIMEOUT, CONNECT_TIMEOUT, IN_PROGRESS};

/// On top of CAP.TO, for the pause that SPDK gives some drives and for its own time-out to strike.
const DISABLE_MARGIN: Duration = Duration::from_secs(5);

/// Who we are to a remote controller.
pub struct Host {
    /// The name by which it grants access.
    pub nqn: String,
    /// The identifier to which its reservations belong.
    pub id: [u8; 16],
}

/// An NVMe controller, on any transport that SPDK was built with.
pub struct Controller {
    attachment: Arc<Attachment>,
    /// The commands that are being polled for.
    polled: Vec<(Command, Query)>,
}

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
        let attachment = Arc::new(Attachment::new(&address, &options, route)?);
        Ok(Self { attachment, polled: Vec::new() })
    }

    /// The most pages that one [`Request`] may carry.
    pub fn max_transfer_pages(&self) -> usize {
        // SAFETY: the controller is attached.
        let (bytes, segments) = unsafe {
            let raw = self.attachment.raw();
            (sys::spdk_nvme_ctrlr_get_max_xfer_size(raw), sys::spdk_nvme_ctrlr_get_max_sges(raw))
        };
        // With no SGLs there are PRP lists, which only the size limits.
        let segments = if segments == 0 { usize::MAX } else { segments.into() };
        (bytes as usize / remora_pages::PAGE_SIZE).min(segments)
    }

    /// How many queue pairs the controller granted.
    pub fn max_queue_pairs(&self) -> usize {
        // SAFETY: the options live as long as the attachment.
        unsafe { (*sys::spdk_nvme_ctrlr_get_opts(self.attachment.raw())).num_io_queues as usize }
    }

    /// The answer to Identify, for one of [`identify::select`].
    pub fn identify(&mut self, select: u8, namespace: u32) -> Result<Vec<u8>, Error> {
        self.query(Command::identify(select, namespace), 4096)
    }

    /// The start of a log page of the whole controller. `bytes` is a multiple of four.
    pub fn log_page(&mut self, log: u8, bytes: u16) -> Result<Vec<u8>, Error> {
        self.query(Command::get_log(log, ALL_NAMESPACES, 0, bytes.into()), bytes.into())
    }

    /// As [`Controller::log_page`], without waiting: call it again until the answer has come.
    pub fn poll_log_page(&mut self, log: u8, bytes: u16) -> Poll<Result<Vec<u8>, Error>> {
        self.poll_query(Command::get_log(log, ALL_NAMESPACES, 0, bytes.into()), bytes.into())
    }

    /// As [`Controller::identify`], without waiting: call it again until the answer has come.
    pub fn poll_identify(&mut self, select: u8, namespace: u32) -> Poll<Result<Vec<u8>, Error>> {
        self.poll_query(Command::identify(select, namespace), 4096)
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
        QueuePair::open(self.attachment.clone(), namespace, depth)
    }

    /// Serves the admin queue, which keeps a remote controller alive. Call it a few times a second.
    pub fn tend(&mut self) -> Result<(), Error> {
        let raw = self.attachment.raw();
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
            let device = sys::spdk_nvme_ctrlr_get_pci_device(self.attachment.raw());
            !device.is_null() && sys::spdk_pci_device_is_removed(device)
        }
    }

    /// Stops the controller from touching memory, and returns each pair's unfinished requests.
    ///
    /// # Panics
    /// Unless `pairs` are all of the controller's.
    pub fn halt<T>(&mut self, pairs: Vec<QueuePair<T>>) -> Vec<Vec<Request<T>>> {
        let is_ours = |pair: &QueuePair<T>| pair.belongs_to(&self.attachment);
        assert!(
            pairs.iter().all(is_ours) && Arc::strong_count(&self.attachment) == pairs.len() + 1
        );
        let raw = self.attachment.raw();
        self.polled.clear();
        // SAFETY: no other thread can be using the controller, since we hold all its pairs.
        unsafe {
            if sys::spdk_nvme_ctrlr_disconnect(raw) == 0 {
                // A controller that was coming up gets CAP.TO for that, and then again to stop.
                let capabilities =
                    register::Capabilities(sys::spdk_nvme_ctrlr_get_regs_cap(raw).raw);
                let limit = 2 * capabilities.timeout() + DISABLE_MARGIN;
                wait::until(limit, || sys::spdk_nvme_ctrlr_process_admin_completions(raw) < 0);
            }
        }
        self.set_bus_master(false);
        // SAFETY: a local device can no longer start DMA, and remote data moves only when polled.
        pairs.into_iter().map(|pair| unsafe { pair.abandon() }).collect()
    }

    /// Enables the controller again after [`Controller::halt`].
    pub fn restart(&mut self) -> Result<(), Error> {
        assert_eq!(Arc::strong_count(&self.attachment), 1, "halt first");
        let raw = self.attachment.raw();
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
            let mut status = IN_PROGRESS;
            wait::until(Duration::MAX, || {
                status = sys::spdk_nvme_ctrlr_reconnect_poll_async(raw);
                status != IN_PROGRESS
            });
            status
        };
        if status == 0 { Ok(()) } else { Err(Error::Lost) }
    }

    fn set_bus_master(&mut self, enabled: bool) {
        const COMMAND_REGISTER: u32 = 4;
        const BUS_MASTER: u16 = 1 << 2;
        // SAFETY: the device, which a remote controller lacks, lives as long as the attachment.
        unsafe {
            let device = sys::spdk_nvme_ctrlr_get_pci_device(self.attachment.raw());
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
        let query = Query::start(&self.attachment, command, bytes)?;
        wait::until(ADMIN_TIMEOUT, || self.tend().is_err() || query.has_ended());
        self.finish(query)
    }

    fn poll_query(&mut self, command: Command, bytes: u32) -> Poll<Result<Vec<u8>, Error>> {
        let query = match self.polled.iter().position(|(asked, _)| *asked == command) {
            Some(index) => self.polled.swap_remove(index).1,
            None => Query::start(&self.attachment, command, bytes)?,
        };
        if self.tend().is_err() || query.has_ended() {
            return Poll::Ready(self.finish(query));
        }
        self.polled.push((command, query));
        Poll::Pending
    }

    fn finish(&mut self, query: Query) -> Result<Vec<u8>, Error> {
        let has_ended = query.has_ended();
        self.tend()?;
        // SAFETY: the controller was alive after the command had ended.
        if has_ended { unsafe { query.finish() } } else { Err(Error::Lost) }
    }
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
    options.admin_timeout_ms = wait::milliseconds(ADMIN_TIMEOUT);
    options.fabrics_connect_timeout_us = u64::from(wait::milliseconds(CONNECT_TIMEOUT)) * 1000;
    options.disable_error_logging = true;
    Ok(options)
}
