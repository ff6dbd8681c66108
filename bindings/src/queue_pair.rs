//! An I/O queue pair. Submitting and polling never block.

use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use remora_nvme_spec::{Command, DatasetRange, Status, opcode::io};
use remora_pages::{PAGE_SIZE, PageMut, Pages};
use smallvec::SmallVec;

use crate::attachment::Attachment;
use crate::error::Error;
use crate::namespace::Namespace;
use crate::sys;
use crate::wait::{self, ADMIN_TIMEOUT};

const HOST_PATH_ERROR: Status = Status(0x370);

/// A command with the memory that it needs.
pub struct Request<T> {
    /// Read, Write, Flush, Dataset Management or a reservation command. SPDK fills in the rest.
    pub command: Command,
    /// The data, if it goes to the controller.
    pub source: Pages,
    /// Room for the data, if it comes from the controller.
    pub sink: SmallVec<[PageMut; 8]>,
    /// The caller's own.
    pub tag: T,
}

impl<T> Request<T> {
    /// How much data the command moves. The memory is checked to hold it, or DMA would run past.
    fn transfer_bytes(&self, block_size: usize) -> usize {
        let count = self.command.dword10.get() as usize;
        let bytes = match self.command.opcode {
            io::FLUSH => 0,
            io::READ | io::WRITE => self.command.block_count() as usize * block_size,
            io::DATASET_MANAGEMENT => (count + 1) * size_of::<DatasetRange>(),
            io::RESERVATION_REPORT => (count + 1) * 4,
            io::RESERVATION_REGISTER | io::RESERVATION_ACQUIRE => 16,
            io::RESERVATION_RELEASE => 8,
            opcode => panic!("the size of command {opcode:#x} is not known"),
        };
        let pages = if self.command.sends_data() { self.source.len() } else { self.sink.len() };
        assert!(bytes <= pages * PAGE_SIZE, "{bytes} bytes do not fit in {pages} pages");
        bytes
    }
}

/// What SPDK's callbacks are given for one command.
struct Tracker<T> {
    request: Option<Request<T>>,
    /// How far SPDK has walked through the data.
    offset: usize,
    status: Status,
    ended: NonNull<Vec<NonNull<Tracker<T>>>>,
}

/// One thread at a time submits to a pair and polls it. `T` tags its requests.
pub struct QueuePair<T> {
    raw: NonNull<sys::spdk_nvme_qpair>,
    controller: Arc<Attachment>,
    namespace: u32,
    block_size: usize,
    // These are leaked boxes, because SPDK keeps pointers to them while the pair itself moves.
    trackers: Vec<NonNull<Tracker<T>>>,
    ended: NonNull<Vec<NonNull<Tracker<T>>>>,
    free: Vec<NonNull<Tracker<T>>>,
    /// Whether SPDK's pair and the boxes have been freed.
    is_closed: bool,
    unfinished: Vec<Request<T>>,
}

// SAFETY: SPDK asks only that one thread use a pair at a time, and the pair owns all it points to.
unsafe impl<T: Send> Send for QueuePair<T> {}

impl<T> QueuePair<T> {
    pub(crate) fn open(
        controller: Arc<Attachment>,
        namespace: &Namespace,
        depth: u16,
    ) -> Result<Self, Error> {
        let mut options = sys::spdk_nvme_io_qpair_opts::default();
        let size = size_of_val(&options);
        // SAFETY: the controller is attached, and the size is that of the options.
        let raw = unsafe {
            sys::spdk_nvme_ctrlr_get_default_io_qpair_opts(
                controller.raw(),
                &raw mut options,
                size,
            );
            options.io_queue_size = options.io_queue_size.min(u32::from(depth) + 1);
            // Requests beyond the queue's size wait inside SPDK.
            options.io_queue_requests = u32::from(depth) + 2;
            options.__bindgen_anon_1.delay_cmd_submit = true;
            options.async_mode = true;
            sys::spdk_nvme_ctrlr_alloc_io_qpair(controller.raw(), &raw const options, size)
        };
        let raw = NonNull::new(raw).ok_or(Error::Lost)?;
        // SAFETY: the pair is new, and is not used again if this fails.
        unsafe { finish_connecting(raw.as_ptr())? };
        let ended = NonNull::from(Box::leak(Box::new(Vec::with_capacity(depth.into()))));
        let tracker = || Tracker { request: None, offset: 0, status: Status::SUCCESS, ended };
        let trackers: Vec<_> =
            (0..depth).map(|_| NonNull::from(Box::leak(Box::new(tracker())))).collect();
        Ok(Self {
            raw,
            controller,
            namespace: namespace.id,
            block_size: 1 << namespace.facts.format().block_shift.min(16),
            free: trackers.clone(),
            trackers,
            ended,
            is_closed: false,
            unfinished: Vec::new(),
        })
    }

    /// How many more requests may be submitted.
    pub fn room(&self) -> usize {
        self.free.len()
    }

    /// Whether no request is outstanding.
    pub fn is_idle(&self) -> bool {
        self.free.len() == self.trackers.len()
    }

    /// Queues a request, to be sent by the next poll. One that SPDK refuses ends with an error.
    ///
    /// # Panics
    /// If there is no room, or the request's pages do not hold its data.
    pub fn submit(&mut self, mut request: Request<T>) {
        request.command.namespace = self.namespace.into();
        let bytes = u32::try_from(request.transfer_bytes(self.block_size)).expect("under 4 GiB");
        let mut command = sys::spdk_nvme_cmd(request.command);
        let tracker = self.free.pop().expect("room for a request");
        let (controller, pair, argument) =
            (self.controller.raw(), self.raw.as_ptr(), tracker.as_ptr());
        // SAFETY: SPDK has no pointer to a free tracker. From here the tracker keeps the pages, which
        // are large enough, until SPDK calls `request_ended` or the controller is halted.
        unsafe {
            (*argument).request = Some(request);
            let status = if bytes == 0 {
                sys::spdk_nvme_ctrlr_cmd_io_raw(
                    controller,
                    pair,
                    &raw mut command,
                    ptr::null_mut(),
                    0,
                    Some(request_ended::<T>),
                    argument.cast(),
                )
            } else {
                sys::spdk_nvme_ctrlr_cmd_iov_raw_with_md(
                    controller,
                    pair,
                    &raw mut command,
                    bytes,
                    ptr::null_mut(),
                    Some(request_ended::<T>),
                    argument.cast(),
                    Some(seek::<T>),
                    Some(next_segment::<T>),
                )
            };
            if status != 0 && !self.ended.as_ref().contains(&tracker) {
                let is_disconnected = status == -rustix::io::Errno::NXIO.raw_os_error();
                (*argument).status =
                    if is_disconnected { HOST_PATH_ERROR } else { Status::INTERNAL_ERROR };
                self.ended.as_mut().push(tracker);
            }
        }
    }

    /// Sends what is queued, and hands back each request that has ended.
    ///
    /// Once the pair is lost, [`crate::Controller::halt`] hands back the rest.
    pub fn poll(&mut self, mut on_end: impl FnMut(Request<T>, Status)) -> Result<(), Error> {
        // SAFETY: `&mut self` keeps other threads off the pair.
        if unsafe { sys::spdk_nvme_qpair_process_completions(self.raw.as_ptr(), 0) } < 0 {
            // SPDK may have aborted requests that the device still works on.
            return Err(Error::Lost);
        }
        // SAFETY: callbacks run only inside calls to SPDK, which is done with a tracker that ended.
        while let Some(mut tracker) = unsafe { self.ended.as_mut() }.pop() {
            self.free.push(tracker);
            // SAFETY: as above.
            let tracker = unsafe { tracker.as_mut() };
            on_end(tracker.request.take().expect("a tracker ends once"), tracker.status);
        }
        Ok(())
    }

    pub(crate) fn belongs_to(&self, controller: &Arc<Attachment>) -> bool {
        Arc::ptr_eq(&self.controller, controller)
    }

    /// Frees the pair, and returns its outstanding requests.
    ///
    /// # Safety
    /// The controller must be unable to reach memory.
    pub(crate) unsafe fn abandon(mut self) -> Vec<Request<T>> {
        self.close();
        std::mem::take(&mut self.unfinished)
    }

    /// Frees the pair and its trackers, the first time, and moves their requests to `unfinished`.
    fn close(&mut self) {
        if std::mem::replace(&mut self.is_closed, true) {
            return;
        }
        // SAFETY: this runs once. SPDK makes its last callbacks while it frees the pair, and after
        // that nothing points to the boxes that `open` leaked.
        unsafe {
            sys::spdk_nvme_ctrlr_free_io_qpair(self.raw.as_ptr());
            let trackers = self.trackers.iter().map(|tracker| Box::from_raw(tracker.as_ptr()));
            self.unfinished = trackers.filter_map(|tracker| tracker.request).collect();
            drop(Box::from_raw(self.ended.as_ptr()));
        }
    }
}

impl<T> Drop for QueuePair<T> {
    fn drop(&mut self) {
        self.close();
        // Without a halt the device may yet write to these pages, so they are never reused.
        std::mem::forget(std::mem::take(&mut self.unfinished));
    }
}

/// # Safety
/// No other thread may use the pair, and after an error nobody may.
unsafe fn finish_connecting(pair: *mut sys::spdk_nvme_qpair) -> Result<(), Error> {
    let mut has_failed = false;
    // SAFETY: the caller's promise.
    let is_settled = wait::until(ADMIN_TIMEOUT, || unsafe {
        has_failed = sys::spdk_nvme_qpair_process_completions(pair, 0) < 0;
        has_failed || sys::spdk_nvme_qpair_is_connected(pair)
    });
    // A pair that did not connect is left for the detach to free, since an admin command that is
    // still outstanding points to it.
    if is_settled && !has_failed { Ok(()) } else { Err(Error::Lost) }
}

unsafe extern "C" fn request_ended<T>(tracker: *mut c_void, completion: *const sys::spdk_nvme_cpl) {
    // SAFETY: the argument is a tracker of the pair that this thread is calling SPDK about.
    unsafe {
        let mut tracker = NonNull::new_unchecked(tracker.cast::<Tracker<T>>());
        tracker.as_mut().status = (*completion).status();
        tracker.as_mut().ended.as_mut().push(tracker);
    }
}

unsafe extern "C" fn seek<T>(tracker: *mut c_void, offset: u32) {
    // SAFETY: as in `request_ended`.
    unsafe { (*tracker.cast::<Tracker<T>>()).offset = offset as usize };
}

unsafe extern "C" fn next_segment<T>(
    tracker: *mut c_void,
    address: *mut *mut c_void,
    length: *mut u32,
) -> c_int {
    // SAFETY: as in `request_ended`.
    let tracker = unsafe { &mut *tracker.cast::<Tracker<T>>() };
    let (index, skip) = (tracker.offset / PAGE_SIZE, tracker.offset % PAGE_SIZE);
    let page = tracker.request.as_mut().and_then(|request| match request.command.sends_data() {
        true => request.source.get(index).map(|page| page.as_ptr().cast_mut()),
        false => request.sink.get_mut(index).map(|page| page.as_mut_ptr()),
    });
    let Some(page) = page else { return -1 };
    tracker.offset += PAGE_SIZE - skip;
    // SAFETY: SPDK passes places for both answers.
    unsafe {
        *address = page.wrapping_add(skip).cast();
        *length = u32::try_from(PAGE_SIZE - skip).expect("within a page");
    }
    0
}
