//! For the fault simulator: arrays of any geometry, and where things lie on their drives.

mod place;
mod survey;

use std::sync::Arc;
use std::time::Duration;

use remora_drives::Opener;

pub use place::Place;
use place::places;
pub use survey::{Peers, Survey};

use crate::array::Array;
use crate::engine::CheckpointScope;
use crate::error::ArrayError;
use crate::format::TablePage;
pub use crate::label::format1::Geometry;
use crate::layout::{self, Layout};
use crate::options::Options;
pub use crate::sabotage::Sabotage;
use crate::spec::ArraySpec;
use crate::table::Mapping;
use crate::units::{Role, Slot, Stripe};
use crate::{create, label, plan};

/// What the catalogue has of each drive, in an array that is made of a [`Geometry`].
const CATALOGUE_PAGES: u64 = 32;

/// As [`create`](crate::create), but with a geometry that may be far smaller than any real one.
pub async fn create_with(
    opener: &dyn Opener,
    spec: &ArraySpec,
    geometry: Geometry,
) -> Result<(), ArrayError> {
    Atlas::new(geometry).create(opener, spec).await
}

impl Options {
    /// These options, with a safeguard taken out.
    pub fn sabotaged(self, sabotage: Sabotage) -> Self {
        Self { sabotage, ..self }
    }

    /// These options, with a row's data no longer waiting for its parity.
    pub fn without_parity_order(mut self) -> Self {
        self.test.no_parity_order = true;
        self
    }

    /// These options, with an array of format 1 served as such, for a later start to migrate.
    pub fn keeping_format_1(mut self) -> Self {
        self.test.keeps_format_1 = true;
        self
    }

    /// These options, with freed slots trimmed after this time.
    pub fn trimming_after(mut self, delay: Duration) -> Self {
        self.test.trim_delay = Some(delay);
        self
    }
}

impl Array {
    /// Waits out the work under way, and writes to every drive. The status then shows each drive
    /// that has been away or has failed a command.
    pub async fn take_stock(&self) -> Result<(), ArrayError> {
        self.change(async |mount| {
            mount.quiesce().await?;
            Ok(mount.checkpointer().checkpoint(CheckpointScope::Destaged).await?)
        })
        .await
    }

    /// Maps every stripe of an empty array without writing it, to measure a start with a full map.
    pub async fn map_every_stripe(&self) -> Result<(), ArrayError> {
        self.change(async |mount| {
            let (tables, layout) = (mount.tables(), mount.label().layout);
            let stripes = (0..layout.geometry.stripes_in(layout.capacity_extents)).map(Stripe);
            for (stripe, slot) in stripes.zip(layout.open_slots().flatten()) {
                tables.remap(stripe, Mapping::At(Slot(slot)));
            }
            Ok(mount.checkpointer().checkpoint(CheckpointScope::All).await?)
        })
        .await
    }
}

/// The groups of pages that protect each other. One fault in each is within the budget, for each
/// parity.
pub struct Atlas(Arc<Layout>);

impl Atlas {
    /// The atlas of a valid geometry, with one parity.
    pub fn new(geometry: Geometry) -> Self {
        Self::with_parity(geometry, 1)
    }

    /// Likewise, with so many parities.
    pub fn with_parity(geometry: Geometry, parity: usize) -> Self {
        Self(Arc::new(geometry.layout(parity, CATALOGUE_PAGES).expect("a valid geometry")))
    }

    /// Likewise, in format 1.
    pub fn of_format_1(geometry: Geometry) -> Self {
        Self(Arc::new(geometry.layout(1, 0).expect("a valid geometry")))
    }

    /// The atlas of what `create` makes of such drives.
    pub fn planned(drives: usize, drive_pages: u64, chunk_bytes: u64) -> Result<Self, ArrayError> {
        let sizes = (0..drives).map(|role| (Role(role), drive_pages)).collect();
        Ok(Self(Arc::new(plan::create(layout::Geometry::new(drives, 1, chunk_bytes)?, &sizes)?)))
    }

    /// What `create` would make of drives with so many pages for their pieces, if it allowed stripes
    /// and journal groups as small as those of `geometry`. Its extents and slots are ignored.
    pub fn spread(geometry: Geometry, parity: usize, room_pages: &[u64]) -> Option<Self> {
        let like = geometry.layout(parity, CATALOGUE_PAGES)?;
        let sizes = room_pages.iter().map(|room| room + like.empty_drive_pages());
        let sizes = (0..).map(Role).zip(sizes).collect();
        plan::create_around(like.geometry, CATALOGUE_PAGES, like.journal_pages, &sizes)
            .map(|layout| Self(Arc::new(layout)))
    }

    /// How large the member in each role must be.
    pub fn pages_by_role(&self) -> Vec<u64> {
        self.0.roles().into_iter().map(|role| self.0.drive_pages(role)).collect()
    }

    /// What a migration would give the catalogue of this array of format 1.
    pub fn migrated_catalogue_pages(&self) -> u64 {
        label::format1::migrated_layout(&self.0).catalogue_pages
    }

    /// Makes an array that is laid out just so.
    pub async fn create(&self, opener: &dyn Opener, spec: &ArraySpec) -> Result<(), ArrayError> {
        assert_eq!(self.0.roles().len(), spec.drives.len());
        let drives = create::open_all(opener, spec, false).await?;
        let mut label = create::first_label(spec, &drives, (*self.0).clone());
        if self.0.catalogue_pages == 0 {
            (label.is_format_1, label.features) = (true, Default::default());
        }
        create::format(&drives, label).await
    }

    /// Its geometry.
    pub fn geometry(&self) -> Geometry {
        Geometry::of(&self.0)
    }

    /// How large each member must be.
    pub fn drive_pages(&self) -> u64 {
        self.0
            .roles()
            .into_iter()
            .map(|role| self.0.drive_pages(role))
            .max()
            .expect("there are roles")
    }

    /// A row of a physical stripe, with the parity last.
    pub fn row(&self, slot: u32, row: usize) -> Vec<Place> {
        places(
            (0..self.0.geometry.width).map(|column| self.0.locate(Slot(slot.into()), row, column)),
        )
    }

    /// The copies of a page of the journal, which has twice [`Geometry::journal_pages`].
    pub fn journal_page(&self, page: u64) -> Vec<Place> {
        let mirror = self.0.journal(self.0.journal_groups());
        places((0..mirror.copies).map(|copy| self.0.locate_copy(&mirror, page, copy)))
    }

    /// Where the four copies of a label start, on a drive of just the size that is needed.
    pub fn label_copies(&self) -> Vec<u64> {
        [0, 1]
            .into_iter()
            .flat_map(|sequence| label::places(self.drive_pages(), sequence))
            .collect()
    }

    /// How many pages the first table has. Those of checksums come first, one for each extent.
    pub fn table_pages(&self) -> u64 {
        self.0.table_shape(0).pages() - self.unused_extents()
    }

    /// The table is made before the capacity is known, and may describe more.
    fn unused_extents(&self) -> u64 {
        self.0.tables[0].extents.end.saturating_sub(self.0.capacity_extents)
    }

    /// The copies of one of those.
    pub fn table_page(&self, page: u64) -> Vec<Place> {
        let shape = self.0.table_shape(0);
        let skipped = if page < self.0.capacity_extents { 0 } else { self.unused_extents() };
        let (mirror, number) = shape.mirror_of(TablePage(page + skipped));
        places((0..mirror.copies).map(|copy| self.0.locate_copy(mirror, number, copy)))
    }
}
