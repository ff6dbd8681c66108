//! What outlasts each mount of an array.

use std::cell::{Cell, RefCell};
use std::num::NonZeroU64;
use std::rc::Rc;

use remora_drives::Opener;
use remora_loop as reactor;
use remora_loop::sync::Event;
use remora_pages::{PAGE_BYTES, PAGE_SIZE};

use crate::assembly::{Obstacle, Prober};
use crate::dimensions::{Dimensions, LEAST_CHECKSUM_BYTES, extra_checksum_bytes};
use crate::error::ArrayError;
use crate::exports::Exports;
use crate::label::{Label, OwnLabels, describe};
use crate::memory::MemoryGrant;
use crate::open_drive::Access;
use crate::options::Options;
use crate::spec::ArraySpec;
use crate::status::{ArrayStatus, DriveState, Repairs};
use crate::units::index;

pub(crate) struct ArrayContext {
    pub name: String,
    pub opener: Rc<dyn Opener>,
    pub prober: Rc<Prober>,
    pub spec: RefCell<ArraySpec>,
    pub options: Options,
    pub rate_limit: Cell<Option<NonZeroU64>>,
    /// The operator's word holds for one loss, not for any that may follow.
    pub accepts_journal_loss: Cell<bool>,
    pub changed: Event,
    pub exports: Exports,
    pub own_labels: OwnLabels,
    /// Those of engines that are gone.
    pub repairs: Cell<Repairs>,
    /// How many pages of checksums all the reactors may cache together.
    pub checksum_pages: Cell<usize>,
    memory: RefCell<Option<MemoryGrant>>,
}

impl ArrayContext {
    pub(crate) fn new(opener: Rc<dyn Opener>, spec: ArraySpec, options: Options) -> Self {
        let access = if options.read_only { Access::ReadOnly } else { Access::ReadWrite };
        let (rate_limit, changed, exports, own_labels, repairs, checksum_pages, memory) =
            Default::default();
        Self {
            name: spec.name.clone(),
            prober: Prober::new(opener.clone(), &spec.name, access, options.sightings.clone()),
            opener,
            spec: RefCell::new(spec),
            accepts_journal_loss: Cell::new(options.accept_journal_loss),
            options,
            rate_limit,
            changed,
            exports,
            own_labels,
            repairs,
            checksum_pages,
            memory,
        }
    }

    /// Refuses an array that these reactors cannot serve, or that has no memory to start with.
    pub(crate) fn make_room_for(&self, label: &Label) -> Result<(), ArrayError> {
        let (name, Dimensions { max_reactors, memory_bytes, full_map_bytes, .. }) =
            (&self.name, Dimensions::served(label));
        if reactor::count() > max_reactors && !self.options.read_only {
            return Err(ArrayError::invalid(format!(
                "array {name} is too small to be shared between more than {max_reactors} reactors"
            )));
        }
        let mut extra_bytes = extra_checksum_bytes(&label.layout);
        self.memory.take();
        if let Some(budget) = &self.options.memory {
            let grant =
                budget.take(memory_bytes, full_map_bytes, extra_bytes).map_err(|left_bytes| {
                    ArrayError::invalid(format!(
                        "array {name} needs at least {}MiB of memory, and the cache \
                     and buffers leave {}MiB of what this process can have: raise that limit, or \
                     lower `cache.size`",
                        memory_bytes.div_ceil(1 << 20),
                        left_bytes >> 20
                    ))
                })?;
            extra_bytes = grant.extra_bytes;
            self.memory.replace(Some(grant));
        }
        let usual = index((LEAST_CHECKSUM_BYTES + extra_bytes) / PAGE_BYTES);
        let asked = self.options.checksum_cache_bytes.map(|bytes| bytes / PAGE_SIZE);
        self.checksum_pages.set(asked.unwrap_or(usual));
        Ok(())
    }

    pub(crate) fn add_repairs(&self, repairs: Repairs) {
        self.repairs.set(self.repairs.get() + repairs);
    }

    /// The configured names that `label` does not know, and that are not its drives' by any other.
    pub(crate) fn unused_names(&self, label: &Label) -> Vec<String> {
        let is_unused = |name: &&String| {
            label.drives.iter().all(|drive| drive.name != **name)
                && !matches!(self.prober.obstacle(name), Some(Obstacle::Alias))
        };
        self.spec.borrow().names().filter(is_unused).cloned().collect()
    }

    /// As much of the status as a label, the configuration and the last probes tell.
    pub(crate) fn describe(&self, label: &Label) -> ArrayStatus {
        let mut status = describe(label);
        status.read_only = self.options.read_only;
        status.unused_drives = self.unused_names(label);
        for drive in &mut status.drives {
            let is_configured = self.spec.borrow().names().any(|name| *name == drive.name);
            drive.needs_replacing |= is_configured && label.has_put_out(&drive.name);
            if drive.state == DriveState::Absent && label.has_put_out(&drive.name) {
                drive.reason = self.prober.reason(&drive.name);
            }
        }
        status
    }
}
