//! Notices when this process opens one drive twice.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::error::Problem;
use crate::pci::PciAddress;
use crate::vitals::Vitals;

/// What tells drives apart, whatever they are called.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Identity {
    File(Inode),
    /// The commands on a file or block device, which may outlast its last queue.
    Commands(Inode),
    Pci(PciAddress),
    /// The registers of a `vfio:` drive, which stay in use until its controller has been shut down.
    Registers(PciAddress),
    /// A namespace's globally unique identifier, or else the way to it.
    #[cfg(feature = "spdk")]
    Remote(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Inode {
    Regular { file_system: u64, number: u64 },
    BlockDevice(u64),
}

/// Held by an open drive and by its queues.
#[derive(Debug)]
pub(crate) struct Claim {
    name: String,
    pub vitals: Arc<Vitals>,
}

impl Claim {
    /// Claims a drive that all openers in the process can reach.
    pub fn take(identity: Identity, name: &str) -> Result<Arc<Self>, Problem> {
        static CLAIMS: Mutex<Vec<(Identity, Holder)>> = Mutex::new(Vec::new());
        let mut claims = CLAIMS.lock().unwrap_or_else(PoisonError::into_inner);
        claims.retain(|(_, holder)| holder.0.strong_count() > 0);
        let known = claims.iter().position(|(other, _)| *other == identity);
        let index = known.unwrap_or_else(|| {
            claims.push((identity, Holder::default()));
            claims.len() - 1
        });
        claims[index].1.claim(name)
    }

    /// A claim that keeps nobody out.
    pub fn unregistered(name: &str) -> Arc<Self> {
        Arc::new(Self { name: name.to_owned(), vitals: Arc::default() })
    }
}

/// Who has one drive open, if anyone.
#[derive(Debug, Default)]
pub(crate) struct Holder(Weak<Claim>);

impl Holder {
    pub fn claim(&mut self, name: &str) -> Result<Arc<Claim>, Problem> {
        if let Some(first) = self.0.upgrade() {
            return Err(Problem::ListedTwice { first_name: first.name.clone() });
        }
        let claim = Claim::unregistered(name);
        self.0 = Arc::downgrade(&claim);
        Ok(claim)
    }
}
