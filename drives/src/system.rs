//! Opens real drives, by the kind of their name.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use remora_loop::LocalFuture;

use crate::access::Access;
use crate::drive::Drive;
use crate::error::{OpenError, Problem};
use crate::lock::lock;
use crate::memory::Memory;
use crate::opener::Opener;
use crate::patience::BUSY_RETRY;
use crate::{file, vfio};

/// Opens files, block devices, `memory:SIZE`, `vfio:ADDRESS` and `spdk:TRANSPORT-ID`.
///
/// A memory drive keeps its content for as long as the opener or a clone of it lives. Names such
/// as `memory:1GiB#2` tell drives of one size apart.
#[derive(Clone)]
pub struct SystemOpener {
    base_folder: PathBuf,
    access: Access,
    memories: Arc<Mutex<BTreeMap<String, Memory>>>,
    opening: Arc<Mutex<BTreeSet<String>>>,
}

impl SystemOpener {
    /// Relative paths start at `base_folder`.
    pub fn new(base_folder: impl Into<PathBuf>) -> Self {
        Self {
            base_folder: base_folder.into(),
            access: Access::ReadWrite,
            memories: Arc::default(),
            opening: Arc::default(),
        }
    }

    /// Opens drives without write access, so write-protected ones open too. A process that serves
    /// them is still excluded.
    ///
    /// Writes and discards fail with [`DriveError::Medium`](crate::DriveError::Medium) and flushes
    /// succeed, all without reaching the drive.
    #[must_use]
    pub fn read_only(self) -> Self {
        Self { access: Access::ReadOnly, ..self }
    }

    /// As [`SystemOpener::read_only`], but files and block devices open whoever holds them, and
    /// keep nobody out. What is read may be changing.
    #[must_use]
    pub fn peeking(self) -> Self {
        Self { access: Access::Peek, ..self }
    }

    fn open_blocking(&self, name: &str) -> Result<Arc<dyn Drive>, Problem> {
        match name.split_once(':') {
            Some(("memory", description)) => self.open_memory(name, description),
            Some(("vfio", address)) => vfio::open(name, address.trim().parse()?, self.access),
            #[cfg(feature = "spdk")]
            Some(("spdk", transport_id)) => crate::spdk::open(name, transport_id, self.access),
            #[cfg(not(feature = "spdk"))]
            Some(("spdk", _)) => Err(Problem::unusable(crate::error::NO_SPDK)),
            _ => file::open(name, &self.base_folder.join(name), self.access),
        }
    }

    fn open_memory(&self, name: &str, description: &str) -> Result<Arc<dyn Drive>, Problem> {
        let mut memories = lock(&self.memories);
        match memories.entry(name.to_owned()) {
            Entry::Occupied(known) => known.into_mut().open(name),
            Entry::Vacant(new) => new.insert(Memory::new(description)?).open(name),
        }
    }
}

impl Opener for SystemOpener {
    fn open(&self, name: &str) -> LocalFuture<Result<Arc<dyn Drive>, OpenError>> {
        let (opener, name) = (self.clone(), name.to_owned());
        Box::pin(async move {
            // Opening a stalled drive may never end. However often it is tried, it keeps one thread.
            while !lock(&opener.opening).insert(name.clone()) {
                remora_loop::sleep(BUSY_RETRY).await;
            }
            remora_loop::unblock(move || {
                let opened = opener.open_blocking(&name).map_err(|problem| problem.of(&name));
                lock(&opener.opening).remove(&name);
                opened.map(|drive| opener.access.enforce(drive))
            })
            .await
        })
    }

    fn open_read_only(&self, name: &str) -> LocalFuture<Result<Arc<dyn Drive>, OpenError>> {
        Self { access: self.access.without_writes(), ..self.clone() }.open(name)
    }
}
