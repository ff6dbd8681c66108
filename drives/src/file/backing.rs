//! The open file or block device: holding it exclusively, and keeping watch on it.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use remora_loop::LocalFuture;
use remora_pages::{PAGE_BYTES, PageMut};
use rustix::fs::{AtFlags, CWD, FlockOperation, Mode, OFlags, StatxAttributes, StatxFlags};
use rustix::io::Errno;

use super::ioctl;
use super::presence::{Presence, size};
use crate::access::Access;
use crate::capacity::{Capacity, Inquiry};
use crate::claim::{Claim, Identity, Inode};
use crate::error::Problem;
use crate::health::{HEALTH_INTERVAL, Health, LatestHealth};
use crate::machine::Machine;
use crate::patience::patiently;

const CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// Dropping it lets go of the drive, so each command in flight holds it too.
pub(super) struct Backing {
    pub file: Arc<File>,
    pub capacity: Capacity,
    pub sector_size: u32,
    pub is_direct: bool,
    /// The kernel's name for it, if it is a block device.
    block_name: Option<String>,
    is_gone: AtomicBool,
    health: LatestHealth,
    _hold: Option<Arc<Claim>>,
    /// Dropped after `file`, which the watcher is then the last to have.
    watcher: Sender<Inquiry>,
}

impl Backing {
    pub fn open(
        name: &str,
        path: &Path,
        access: Access,
    ) -> Result<(Arc<Self>, Arc<Claim>), Problem> {
        let metadata = std::fs::metadata(path).map_err(|error| explain(path, access, error))?;
        let inode = inode(&metadata)?;
        let (claim, hold) = match access {
            Access::ReadWrite | Access::ReadOnly => {
                (Claim::take(Identity::File(inode), name)?, Some(wait_for_commands(inode, name)?))
            }
            Access::Peek => (Claim::unregistered(name), None),
        };
        let block_name = (metadata.file_type().is_block_device())
            .then(|| Machine::this().block_name(metadata.rdev()).unwrap_or_default());
        let file = patiently(|| open_and_lock(path, block_name.as_deref(), access)).map_err(
            |problem| match problem {
                Problem::Busy(_) => Problem::Busy(Machine::this().opener_of(path)),
                other => other,
            },
        )?;
        let (watcher, inquiries) = crossbeam_channel::unbounded();
        let backing = Arc::new(Self::examine(file, block_name, access, hold, watcher)?);
        backing.read_health();
        let watcher = Watcher {
            name: name.to_owned(),
            backing: Arc::downgrade(&backing),
            presence: Presence::new(backing.file.clone(), &metadata),
            inquiries,
        };
        let thread = std::thread::Builder::new().name("drive-watch".to_owned());
        thread.spawn(|| watcher.run()).map_err(Problem::failed_to("start a thread"))?;
        Ok((backing, claim))
    }

    fn examine(
        file: File,
        block_name: Option<String>,
        access: Access,
        hold: Option<Arc<Claim>>,
        watcher: Sender<Inquiry>,
    ) -> Result<Self, Problem> {
        let bytes = size(&file)
            .map_err(|error| Problem::Broken(format!("failed to find its size: {error}")))?;
        // Linux keeps the node of a drive that has died, with no size.
        if bytes == 0 && block_name.is_some() {
            return Err(Problem::Absent("the device has no size".to_owned()));
        }
        if bytes < PAGE_BYTES {
            return Err(Problem::Broken(format!(
                "it has only {bytes} bytes; give a file its size with `truncate -s SIZE`"
            )));
        }
        let sector_size = match block_name {
            Some(_) => {
                ioctl::sector_size(&file).map_err(Problem::failed_to("find its sector size"))?
            }
            None => 512,
        };
        if u64::from(sector_size) > PAGE_BYTES {
            return Err(Problem::Unusable(format!(
                "its sectors of {sector_size} bytes are too large"
            )));
        }
        if access == Access::ReadWrite && block_name.is_some() && ioctl::is_read_only(&file) {
            return Err(Problem::Broken("it is read-only".to_owned()));
        }
        Ok(Self {
            is_direct: go_direct(&file),
            file: Arc::new(file),
            capacity: Capacity::new(bytes / PAGE_BYTES),
            sector_size,
            block_name,
            is_gone: AtomicBool::new(false),
            health: LatestHealth::default(),
            _hold: hold,
            watcher,
        })
    }

    pub fn is_block_device(&self) -> bool {
        self.block_name.is_some()
    }

    pub fn hardware(&self, fact: &str) -> Option<String> {
        Machine::this().block_hardware(self.block_name.as_ref()?, fact)
    }

    pub fn is_gone(&self) -> bool {
        self.is_gone.load(Ordering::Relaxed)
    }

    /// As [`Backing::is_gone`], after a look that cannot block. Linux sets the size of a device
    /// that has left to zero, and then says of writes that there is no space.
    pub fn is_found_gone(&self) -> bool {
        // This is read first, or a device that grows meanwhile would seem to have shrunk.
        let known_bytes = self.known_bytes();
        let has_shrunk = |bytes| bytes < known_bytes;
        if self.is_block_device() && ioctl::size_bytes(&self.file).is_ok_and(has_shrunk) {
            self.mark_gone();
        }
        self.is_gone()
    }

    pub fn mark_gone(&self) {
        self.is_gone.store(true, Ordering::Relaxed);
    }

    pub fn refresh_pages(&self) -> LocalFuture<u64> {
        self.capacity.refresh(|inquiry| drop(self.watcher.send(inquiry)))
    }

    fn known_bytes(&self) -> u64 {
        self.capacity.pages() * PAGE_BYTES
    }

    fn read_size(&self) {
        if let Ok(bytes) = size(&self.file) {
            self.capacity.grow_to(bytes / PAGE_BYTES);
        }
    }

    pub fn health(&self) -> Option<Health> {
        self.health.get()
    }

    fn read_health(&self) {
        if self.block_name.as_ref().is_some_and(|name| name.starts_with("nvme"))
            && let Some(log) = ioctl::smart_log(&self.file)
        {
            self.health.set(&log);
        }
    }
}

/// The thread that looks at a drive, and at last closes it, since either may block.
struct Watcher {
    name: String,
    backing: Weak<Backing>,
    presence: Presence,
    /// It ends when the backing is dropped.
    inquiries: Receiver<Inquiry>,
}

impl Watcher {
    fn run(self) {
        let mut health_age = Duration::ZERO;
        loop {
            let inquiry = match self.inquiries.recv_timeout(CHECK_INTERVAL) {
                Err(RecvTimeoutError::Disconnected) => return,
                received => received.ok(),
            };
            let Some(backing) = self.backing.upgrade().filter(|it| !it.is_gone()) else { continue };
            health_age += CHECK_INTERVAL;
            if self.presence.has_left(backing.known_bytes()) {
                tracing::warn!(drive = self.name, "the drive was deleted, removed or cut short");
                backing.mark_gone();
            } else if inquiry.is_some() {
                backing.read_size();
            } else if health_age >= HEALTH_INTERVAL {
                health_age = Duration::ZERO;
                backing.read_health();
            }
        }
    }
}

/// Gives the commands of an earlier opening a few seconds to end.
fn wait_for_commands(inode: Inode, name: &str) -> Result<Arc<Claim>, Problem> {
    let take = || Claim::take(Identity::Commands(inode), name);
    patiently(|| take().map_err(|_| Problem::Busy(String::new()))).map_err(|_| Problem::stuck())
}

fn inode(metadata: &Metadata) -> Result<Inode, Problem> {
    if metadata.is_file() {
        Ok(Inode::Regular { file_system: metadata.dev(), number: metadata.ino() })
    } else if metadata.file_type().is_block_device() {
        Ok(Inode::BlockDevice(metadata.rdev()))
    } else if metadata.is_dir() {
        Err(Problem::Broken("it is a directory, neither a file nor a block device".to_owned()))
    } else {
        Err(Problem::unusable("it is neither a file nor a block device"))
    }
}

fn open_and_lock(path: &Path, block_name: Option<&str>, access: Access) -> Result<File, Problem> {
    let (mut flags, lock) = match access {
        Access::ReadWrite => (OFlags::RDWR, Some(FlockOperation::NonBlockingLockExclusive)),
        Access::ReadOnly => (OFlags::RDONLY, Some(FlockOperation::NonBlockingLockShared)),
        Access::Peek => (OFlags::RDONLY, None),
    };
    flags.set(OFlags::EXCL, block_name.is_some() && lock.is_some());
    let opened = rustix::fs::open(path, flags | OFlags::CLOEXEC, Mode::empty())
        .and_then(|file| lock.map_or(Ok(()), |lock| rustix::fs::flock(&file, lock)).map(|()| file));
    opened.map(File::from).map_err(|error| match error {
        Errno::BUSY | Errno::WOULDBLOCK => {
            match block_name.map(|name| Machine::this().kernel_users(name)) {
                Some(users) if !users.is_empty() => Problem::Unusable(users.join("; ")),
                _ => Problem::Busy(String::new()),
            }
        }
        other => explain(path, access, other.into()),
    })
}

fn explain(path: &Path, access: Access, error: io::Error) -> Problem {
    let is_immutable = || {
        let status = rustix::fs::statx(CWD, path, AtFlags::empty(), StatxFlags::empty());
        let protections = StatxAttributes::IMMUTABLE | StatxAttributes::APPEND;
        status.is_ok_and(|status| status.stx_attributes.intersects(protections))
    };
    let is_readable =
        || rustix::fs::accessat(CWD, path, rustix::fs::Access::READ_OK, AtFlags::EACCESS).is_ok();
    let path = PathBuf::from_iter(path.components());
    let path = path.display();
    match Errno::from_io_error(&error) {
        Some(Errno::NOENT | Errno::NOTDIR) => Problem::Absent(format!("{path} does not exist")),
        Some(Errno::NXIO | Errno::NODEV | Errno::NOMEDIUM) => {
            Problem::Absent(format!("there is no device behind {path}"))
        }
        Some(Errno::STALE | Errno::NOTCONN | Errno::TIMEDOUT | Errno::HOSTDOWN) => {
            Problem::Absent(format!("{path}: {error}"))
        }
        // The last two are how file systems report their own corruption.
        Some(Errno::IO | Errno::REMOTEIO | Errno::NODATA | Errno::UCLEAN | Errno::BADMSG) => {
            Problem::Broken(format!("{path}: {error}"))
        }
        Some(Errno::ROFS) => Problem::Broken("it is read-only".to_owned()),
        Some(Errno::PERM) if is_immutable() => {
            Problem::Broken("it is read-only; see `lsattr`".to_owned())
        }
        Some(Errno::ACCESS | Errno::PERM) if access == Access::ReadWrite && is_readable() => {
            Problem::Broken(format!("it is read-only: this user has no permission to write {path}"))
        }
        Some(Errno::ACCESS | Errno::PERM) => {
            let needs = if access == Access::ReadWrite { "read and write" } else { "read" };
            Problem::Unusable(format!("this user has no permission to {needs} {path}"))
        }
        _ => Problem::Unusable(format!("failed to open {path}: {error}")),
    }
}

/// Turns `O_DIRECT` on if it works. Some file systems accept the flag and then refuse the I/O.
fn go_direct(file: &File) -> bool {
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::InvalidInput;
    let works = rustix::fs::fcntl_setfl(file, OFlags::DIRECT).is_ok()
        && !file.read_at(&mut PageMut::recycled()[..], 0).is_err_and(is_refused);
    if !works {
        let _ = rustix::fs::fcntl_setfl(file, OFlags::empty());
    }
    works
}
