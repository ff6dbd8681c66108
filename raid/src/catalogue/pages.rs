//! The catalogue's log on the drives.

use remora_drives::DriveError;
use remora_pages::{PAGE_SIZE, Page, PageMut, crc32c};
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::log;
use crate::error::ArrayError;
use crate::format::LABEL_AREA_PAGES;
use crate::label::{CatalogueHead, Label};
use crate::layout::Layout;
use crate::open_drive::OpenDrive;
use crate::stale;
use crate::units::index;

const LOG_BYTES_PER_PAGE: usize = PAGE_SIZE - 6;
pub(super) const PAGES_PER_COMMAND: usize = 64;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct LogPage {
    checksum: U32,
    length: U16,
    bytes: [u8; LOG_BYTES_PER_PAGE],
}

impl LogPage {
    /// Ties the page to its log and its place there.
    fn checksum(&self, stamp: u64, number: u64) -> u32 {
        crc32c(&self.as_bytes()[4..])
            ^ crc32c([stamp.to_le_bytes(), number.to_le_bytes()].as_flattened())
    }
}

pub(super) fn pages_for(log: &[u8]) -> u64 {
    log.len().div_ceil(LOG_BYTES_PER_PAGE) as u64
}

/// Where on every drive the log starts.
pub(super) fn first_page(layout: &Layout, head: CatalogueHead) -> u64 {
    LABEL_AREA_PAGES + u64::from(head.second_half) * (layout.catalogue_pages / 2)
}

/// The pages that add these bytes to the log.
pub(super) fn encode(head: CatalogueHead, log: &[u8]) -> impl Iterator<Item = Page> {
    (head.pages..).zip(log.chunks(LOG_BYTES_PER_PAGE)).map(move |(number, bytes)| {
        let mut page = PageMut::zeroed();
        let fields = LogPage::mut_from_bytes(&mut *page).expect("the sizes are equal");
        fields.length = u16::try_from(bytes.len()).expect("it is less than a page").into();
        fields.bytes[..bytes.len()].copy_from_slice(bytes);
        fields.checksum = fields.checksum(head.stamp, number).into();
        page.freeze()
    })
}

fn decode(page: &Page, stamp: u64, number: u64) -> Option<Vec<u8>> {
    let fields = LogPage::ref_from_bytes(&**page).expect("the sizes are equal");
    let bytes = fields.bytes.get(..fields.length.get().into())?;
    (fields.checksum == fields.checksum(stamp, number)).then(|| bytes.to_vec())
}

/// Reads the label's volumes, unless it has them. Each page comes from the first of the `drives`
/// that has it right.
pub(crate) async fn load(label: &mut Label, drives: &[OpenDrive]) -> Result<(), ArrayError> {
    if label.volumes.are_known() {
        return Ok(());
    }
    let mut pages = vec![None; index(label.catalogue.pages)];
    for drive in drives {
        // Whoever goes on to use a drive that fails here will find that out.
        read_missing(label, drive, &mut pages).await.ok();
    }
    let damaged = |how| ArrayError::Unavailable(format!("its list of volumes {how}"));
    let pages: Option<Vec<Vec<u8>>> = pages.into_iter().collect();
    let log = pages.ok_or_else(|| damaged("is damaged on every drive that was found"))?.concat();
    let volumes = log::replay(&log).filter(|volumes| volumes.fit(&label.layout));
    label.volumes = volumes.ok_or_else(|| damaged("makes no sense"))?;
    Ok(())
}

async fn read_missing(
    label: &Label,
    drive: &OpenDrive,
    pages: &mut [Option<Vec<u8>>],
) -> Result<(), DriveError> {
    let (head, first) = (label.catalogue, first_page(&label.layout, label.catalogue));
    for (start, batch) in (0..).step_by(PAGES_PER_COMMAND).zip(pages.chunks_mut(PAGES_PER_COMMAND))
    {
        if batch.contains(&None) {
            let read =
                stale::salvage(&drive.queue, drive.pages(), first + start, batch.len()).await?;
            for ((number, known), page) in (start..).zip(batch).zip(read) {
                *known = known.take().or_else(|| decode(&page?, head.stamp, number));
            }
        }
    }
    Ok(())
}
