//! Drives for the fault simulator: sparse, in virtual time, and as unkind as real ones can be.
//!
//! Everything that they do follows from one seed. They keep references to pages, not copies. Their
//! locks are there only because a [`Drive`] is `Sync`: a simulation has one thread.

mod device;
mod discarded;
mod link;
mod medium;
mod timing;

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use device::Device;
pub use device::{Fault, FaultRates, Injected};
use link::{Link, Sharing};
use medium::Medium;
use remora_loop::LocalFuture;
use remora_pages::{PAGE_SIZE, Page};

use crate::access::Access;
use crate::capacity::Capacity;
use crate::claim::Claim;
use crate::drive::{Drive, DriveInfo};
use crate::error::{OpenError, Problem};
use crate::lock::lock;
use crate::opener::Opener;
use crate::queue::Queue;
pub use crate::queue::QueueCounters as Counts;

/// The drives of one simulated node. Clones are the same drives, and they outlast any simulation.
#[derive(Clone)]
pub struct SimDrives {
    node: Arc<Mutex<Node>>,
    access: Access,
}

struct Node {
    drives: BTreeMap<String, SimDrive>,
    sharing: Option<Sharing>,
    random: fastrand::Rng,
}

impl SimDrives {
    /// A node with no drives.
    pub fn new(seed: u64) -> Self {
        let node =
            Node { drives: BTreeMap::new(), sharing: None, random: fastrand::Rng::with_seed(seed) };
        Self { node: Arc::new(Mutex::new(node)), access: Access::ReadWrite }
    }

    /// The same drives, opened as by [`SystemOpener::read_only`](crate::SystemOpener::read_only).
    #[must_use]
    pub fn read_only(self) -> Self {
        Self { access: Access::ReadOnly, ..self }
    }

    /// The same drives, opened as by [`SystemOpener::peeking`](crate::SystemOpener::peeking).
    #[must_use]
    pub fn peeking(self) -> Self {
        Self { access: Access::Peek, ..self }
    }

    /// Adds a drive full of zeros. One that had the name vanishes.
    pub fn add(&self, name: &str, pages: u64, sector_size: u32) -> SimDrive {
        assert!(sector_size >= 512 && PAGE_SIZE.is_multiple_of(sector_size as usize));
        let node = &mut *lock(&self.node);
        let device = Device::new(pages, sector_size, node.random.fork());
        let drive = SimDrive(Arc::new(Mutex::new(device)));
        if let Some(replaced) = node.drives.insert(name.to_owned(), drive.clone()) {
            replaced.vanish();
        }
        drive
    }

    /// On drives that are opened from now on, a queue sends at most `queue_depth` commands, and each
    /// needs one of its reactor's `workers` for as long as it lasts, as it may in io_uring. Like
    /// a file, a drive then does not open while commands are stuck in it.
    pub fn share_workers(&self, workers: usize, queue_depth: usize) {
        lock(&self.node).sharing = Some(Sharing::new(workers, queue_depth));
    }

    /// The drive that has this name.
    pub fn get(&self, name: &str) -> Option<SimDrive> {
        lock(&self.node).drives.get(name).cloned()
    }

    /// Exchanges two drives' names, as a reboot may. Either name may be unused.
    pub fn swap_names(&self, first: &str, second: &str) {
        let drives = &mut lock(&self.node).drives;
        let moved = [(second, drives.remove(first)), (first, drives.remove(second))];
        drives
            .extend(moved.into_iter().filter_map(|(name, drive)| Some((name.to_owned(), drive?))));
    }

    /// Any subset of the sectors of in-flight and unflushed writes reaches each medium. Drives
    /// that were open are [`DriveError::Gone`](crate::DriveError::Gone), and can be opened again.
    pub fn cut_power(&self) {
        lock(&self.node).drives.values().for_each(|drive| drive.device().cut_power());
    }

    /// As [`SimDrives::cut_power`], but the drives keep their volatile caches. The next process
    /// reads what was never flushed, and can still lose it.
    pub fn kill_process(&self) {
        lock(&self.node).drives.values().for_each(|drive| drive.device().disconnect());
    }

    fn open_now(&self, name: &str) -> Result<Arc<dyn Drive>, OpenError> {
        let drive = self.get(name).filter(SimDrive::is_present);
        let opened = drive.ok_or_else(|| Problem::Absent("it is not plugged in".to_owned()));
        let sharing = lock(&self.node).sharing;
        opened
            .and_then(|drive| drive.open(name, self.access, sharing))
            .map_err(|problem| problem.of(name))
    }
}

impl Opener for SimDrives {
    fn open(&self, name: &str) -> LocalFuture<Result<Arc<dyn Drive>, OpenError>> {
        let delay = self.get(name).map_or(Duration::ZERO, |drive| drive.device().open_delay);
        if delay.is_zero() {
            return Box::pin(std::future::ready(self.open_now(name)));
        }
        let (drives, name, due) = (self.clone(), name.to_owned(), remora_loop::sleep(delay));
        Box::pin(async move {
            due.await;
            drives.open_now(&name)
        })
    }

    fn open_read_only(&self, name: &str) -> LocalFuture<Result<Arc<dyn Drive>, OpenError>> {
        Self { access: self.access.without_writes(), ..self.clone() }.open(name)
    }
}

/// The controls of one simulated drive. They work at any time, on a reactor or off it.
#[derive(Clone)]
pub struct SimDrive(Arc<Mutex<Device>>);

/// A drive's content at one moment.
#[derive(Clone)]
pub struct Snapshot(Medium);

impl SimDrive {
    fn device(&self) -> MutexGuard<'_, Device> {
        lock(&self.0)
    }

    fn open(
        &self,
        name: &str,
        access: Access,
        sharing: Option<Sharing>,
    ) -> Result<Arc<dyn Drive>, Problem> {
        let mut device = self.device();
        let claim = match access {
            Access::ReadWrite | Access::ReadOnly => device.holder.claim(name)?,
            Access::Peek => Claim::unregistered(name),
        };
        if sharing.is_some() && access != Access::Peek && device.has_stuck_commands() {
            return Err(Problem::stuck());
        }
        if device.is_broken {
            return Err(Problem::Broken("it does not identify itself".to_owned()));
        }
        if device.is_write_protected && access == Access::ReadWrite {
            return Err(Problem::Broken("it is read-only".to_owned()));
        }
        let info = DriveInfo {
            name: name.to_owned(),
            pages: device.pages,
            sector_size: device.sector_size,
            access: "simulated".to_owned(),
            ..DriveInfo::default()
        };
        let link = Link { device: self.0.clone(), session: device.session, sharing };
        let capacity = Capacity::new(info.pages);
        Ok(access.enforce(Arc::new(Opened { info, capacity, link, claim })))
    }

    /// Adds pages of zeros at the end, for good. Whoever has the drive open gets them by
    /// [`Drive::refresh_pages`].
    pub fn grow_to(&self, pages: u64) {
        let mut device = self.device();
        assert!(pages >= device.pages, "a drive does not shrink");
        device.pages = pages;
    }

    /// What a read of `page` would find, faults aside.
    pub fn peek(&self, page: u64) -> Page {
        self.device().medium.read(page)
    }

    /// Durably replaces a page, behind the back of whoever has the drive open.
    pub fn poke(&self, page: u64, content: Page) {
        self.device().medium.write_durably(page, content);
    }

    /// The pages that have been written and not discarded, in order.
    pub fn written_pages(&self) -> Vec<u64> {
        self.device().medium.written(0..u64::MAX).collect()
    }

    /// Silently flips a bit of a page.
    pub fn rot(&self, page: u64) {
        self.device().rot(page);
    }

    /// Makes reads of a page fail, until it is written again.
    pub fn make_unreadable(&self, page: u64) {
        self.device().unreadable.insert(page);
    }

    /// Sets how often commands go wrong.
    pub fn set_fault_rates(&self, rates: FaultRates) {
        self.device().rates = rates;
    }

    /// Makes the next command that can have this fault have it.
    pub fn inject(&self, fault: Fault) {
        self.device().planned.push(fault);
    }

    /// Forgets the faults that were injected and have not struck yet.
    pub fn cancel_injections(&self) {
        self.device().planned.clear();
    }

    /// The faults that rates and [`SimDrive::inject`] have caused since the last call.
    pub fn take_injected(&self) -> Vec<Injected> {
        std::mem::take(&mut self.device().injected)
    }

    /// While stalled, no command ends. Afterwards they all do, even those that have timed out.
    pub fn set_stalled(&self, is_stalled: bool) {
        self.device().timing.set_stalled(is_stalled);
    }

    /// The next command does not end, while others do. Ending a stall ends this too.
    pub fn hang_next_command(&self) {
        self.device().timing.hangs_next = true;
    }

    /// A stall, during which the drive says that its controller is being reset.
    pub fn set_recovering(&self, is_recovering: bool) {
        self.device().is_recovering = is_recovering;
        self.set_stalled(is_recovering);
    }

    /// While full, a write to a page that is not yet written fails with [`DriveError::NoSpace`](crate::DriveError::NoSpace).
    pub fn set_no_space(&self, is_full: bool) {
        self.device().is_full = is_full;
    }

    /// While write-protected, it opens only for reading. For whoever has it open already, writes
    /// fail as after [`SimDrive::set_failing_writes`].
    pub fn set_write_protected(&self, is_protected: bool) {
        self.device().is_write_protected = is_protected;
    }

    /// While broken, it opens for nobody. Whoever has it open already notices nothing.
    pub fn set_broken(&self, is_broken: bool) {
        self.device().is_broken = is_broken;
    }

    /// Each open from now on takes this long, whatever its answer.
    pub fn set_open_delay(&self, delay: Duration) {
        self.device().open_delay = delay;
    }

    /// While failing, it opens and reads as ever, but writes and discards end with
    /// [`DriveError::Medium`](crate::DriveError::Medium) and change nothing.
    pub fn set_failing_writes(&self, fails: bool) {
        self.device().fails_writes = fails;
    }

    /// Makes flushes succeed and do nothing, to show that the simulator would notice.
    pub fn set_ignore_flushes(&self, ignores: bool) {
        self.device().ignores_flushes = ignores;
    }

    /// Each command takes from `least` to `most`, so they overtake each other. At first that is
    /// 20 to 200 microseconds.
    pub fn set_latency(&self, least: Duration, most: Duration) {
        assert!(least <= most);
        self.device().timing.latency = (least, most);
    }

    /// The drive works on only so many commands at once, and the others wait in it for their turn.
    /// At first there is no limit.
    pub fn set_parallelism(&self, commands: Option<usize>) {
        self.device().timing.set_parallelism(commands);
    }

    /// A command that fails takes this much longer, as on a drive that tries again and again.
    pub fn set_error_delay(&self, delay: Duration) {
        self.device().timing.error_delay = delay;
    }

    /// Unplugs the drive, which for it is a power cut.
    pub fn vanish(&self) {
        let mut device = self.device();
        device.cut_power();
        device.is_present = false;
    }

    /// Plugs the drive back in. It must be opened anew.
    pub fn reappear(&self) {
        self.device().is_present = true;
    }

    /// Whether it is plugged in.
    pub fn is_present(&self) -> bool {
        self.device().is_present
    }

    /// The content as reads see it now.
    pub fn snapshot(&self) -> Snapshot {
        let mut medium = self.device().medium.clone();
        medium.flush(u64::MAX);
        Snapshot(medium)
    }

    /// Durably goes back to a snapshot, which may be another drive's.
    pub fn restore(&self, snapshot: &Snapshot) {
        self.device().medium.restore(&snapshot.0);
    }

    /// The commands that it has been given, on all queues. Their ends are not counted.
    pub fn counts(&self) -> Counts {
        self.device().counts.clone()
    }

    /// How many pages its discards have named.
    pub fn pages_discarded(&self) -> u64 {
        self.device().pages_discarded
    }

    /// Starts or stops noting where reads go.
    pub fn set_log_reads(&self, logs: bool) {
        self.device().read_log = logs.then(Vec::new);
    }

    /// The pages of each read since the last call, while noting was on.
    pub fn take_read_log(&self) -> Vec<Range<u64>> {
        self.device().read_log.as_mut().map(std::mem::take).unwrap_or_default()
    }
}

struct Opened {
    info: DriveInfo,
    capacity: Capacity,
    link: Link,
    claim: Arc<Claim>,
}

impl Drive for Opened {
    fn info(&self) -> &DriveInfo {
        &self.info
    }

    fn open_queue(&self) -> Result<Queue, OpenError> {
        Ok(Queue::new(Rc::new(self.link.clone()), self.capacity.clone(), self.claim.clone()))
    }

    fn refresh_pages(&self) -> LocalFuture<u64> {
        if let Some(pages) = self.link.device_pages() {
            self.capacity.grow_to(pages);
        }
        Box::pin(std::future::ready(self.capacity.pages()))
    }
}
