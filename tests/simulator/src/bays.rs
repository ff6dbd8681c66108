//! The node's bays, which all have a drive at all times, and what the labels on those drives say.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::BTreeMap;

use remora_pages::{PAGE_SIZE, crc32c};
use remora_raid::simulation::Survey;

use crate::rig::Rig;

/// The bays beside those that the array was created in.
const FREE_BAYS: usize = 3;
/// What labels take at each end of a drive, and the length of one's header: see `docs/format.md`.
const LABEL_AREA_PAGES: u64 = 256;
const HEADER_BYTES: usize = 36;

pub(crate) struct Bays {
    rig: Rig,
    pages: RefCell<BTreeMap<String, u64>>,
    most_pages: Cell<u64>,
}

impl Bays {
    /// Configures some more bays, with blank drives, for a rig whose drives have these sizes.
    pub(crate) fn extend(rig: &mut Rig, sizes: &[u64]) -> Self {
        let pages = RefCell::new(rig.names().cloned().zip(sizes.iter().copied()).collect());
        let free = (0..FREE_BAYS).map(|number| format!("n{number}"));
        rig.spec.spares.extend(free.clone());
        let most_pages = sizes.iter().copied().max().expect("there are drives");
        let bays = Self { rig: rig.clone(), pages, most_pages: most_pages.into() };
        free.for_each(|name| bays.swap(&name, most_pages, 512));
        bays
    }

    pub(crate) fn pages(&self, name: &str) -> u64 {
        self.pages.borrow()[name]
    }

    /// A drive of this size can take any role.
    pub(crate) fn most_pages(&self) -> u64 {
        self.most_pages.get()
    }

    /// Throws a drive away, and puts a blank one in its bay.
    pub(crate) fn swap(&self, name: &str, pages: u64, sector_size: u32) {
        self.rig.drives.add(name, pages, sector_size);
        self.note_size(name, pages);
    }

    pub(crate) fn enlarge(&self, name: &str, more_pages: u64) {
        let pages = self.pages(name) + more_pages;
        self.rig.drive(name).grow_to(pages);
        self.note_size(name, pages);
    }

    fn note_size(&self, name: &str, pages: u64) {
        self.pages.borrow_mut().insert(name.into(), pages);
        self.most_pages.update(|most| most.max(pages));
    }

    /// Where the four copies of a drive's label start.
    pub(crate) fn label_places(&self, name: &str) -> [u64; 4] {
        let (tail, half) = (self.pages(name) - LABEL_AREA_PAGES, LABEL_AREA_PAGES / 2);
        [0, half, tail, tail + half]
    }

    /// The newest label on any drive.
    pub(crate) fn survey(&self) -> Survey {
        self.recent_labels().swap_remove(0)
    }

    /// The newest label, and then the others that could come to rule if some drives were lost.
    pub(crate) fn recent_labels(&self) -> Vec<Survey> {
        let places = |name| self.label_places(name).map(|place| (name, place));
        let copies = self.rig.names().map(String::as_str).flat_map(places);
        let mut bodies: Vec<_> = copies.filter_map(|(it, at)| self.read_label(it, at)).collect();
        bodies.sort();
        bodies.dedup();
        let mut labels: Vec<Survey> =
            bodies.iter().filter_map(|(version, body)| Survey::of_label(*version, body)).collect();
        labels.sort_by_key(|label| Reverse(label.sequence()));
        let newest = labels.first().expect("some label is whole").sequence();
        labels.retain(|label| label.sequence() + 1 >= newest);
        labels
    }

    /// The format version and the body of a copy that is whole.
    fn read_label(&self, name: &str, place: u64) -> Option<(u32, Vec<u8>)> {
        let drive = self.rig.drive(name);
        let first = Some(drive.peek(place)).filter(|page| page.starts_with(b"REMORA\0L"))?;
        let field = |at: usize| u32::from_le_bytes(first[at..].as_chunks().0[0]);
        let length = HEADER_BYTES + field(16) as usize;
        let mut bytes = Vec::new();
        for page in (place..place + LABEL_AREA_PAGES / 2).take(length.div_ceil(PAGE_SIZE)) {
            bytes.extend_from_slice(&*drive.peek(page));
        }
        (crc32c(bytes.get(12..length)?) == field(8))
            .then(|| (field(12), bytes[HEADER_BYTES..length].to_vec()))
    }
}
