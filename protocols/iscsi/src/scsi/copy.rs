//! EXTENDED COPY (LID1) within one volume, and its results (SPC-4, "Third-party copies").
//!
//! A host that is refused a copy between volumes moves the data itself.

use remora_block::{ByteRange, MAX_TRANSFER_BYTES, Operation, Retention, Volume};
use remora_net::Payload;
use remora_pages::Page;

use super::cdb::Cdb;
use super::command::block_range;
use super::disk::{CopyStatus, Disk};
use super::encoding::{field, number, with_length};
use super::inquiry;
use super::job::{Job, Reply};
use super::sense::{Failure, Sense};

const HEADER_BYTES: usize = 16;
const IDENTIFICATION_TARGET: u8 = 0xe4;
const TARGET_BYTES: usize = 32;
const MAX_TARGETS: usize = 2;
const BLOCK_TO_BLOCK_SEGMENT: u8 = 0x02;
const SEGMENT_BYTES: usize = 28;
const MAX_SEGMENTS: usize = 8;
const MAX_LIST_BYTES: usize = MAX_TARGETS * TARGET_BYTES + MAX_SEGMENTS * SEGMENT_BYTES;
const MAX_SEGMENT_BYTES: u64 = 16 << 20;

/// The LIST ID USAGE of a host that will not ask how the copy went.
const NO_LIST_IDENTIFIER: u8 = 3;

struct Segment {
    source: ByteRange,
    destination: u64,
}

pub(super) async fn copy(job: &mut Job) -> Result<(), Failure> {
    let (list, disk) = (job.bytes(), job.disk.clone());
    if list.is_empty() {
        return Ok(());
    }
    let segments = parse(&list, disk.volume())?;
    let record = |status| {
        if list[1] >> 3 & 3 != NO_LIST_IDENTIFIER {
            disk.record_copy(list[0], status);
        }
    };
    let mut status = CopyStatus::default();
    for segment in segments {
        status.segments += 1;
        record(status);
        copy_segment(job, &segment)
            .await
            .inspect_err(|_| record(CopyStatus { state: 2, ..status }))?;
        status.bytes += segment.source.length;
    }
    record(CopyStatus { state: 1, ..status });
    Ok(())
}

fn parse(list: &[u8], volume: &Volume) -> Result<Vec<Segment>, Sense> {
    let too_short = Sense::PARAMETER_LIST_LENGTH_ERROR;
    let (header, mut rest) = list.split_at_checked(HEADER_BYTES).ok_or(too_short)?;
    let mut take = |length| rest.split_off(..usize::try_from(number(length)).ok()?);
    let targets = take(&header[2..4]).ok_or(too_short)?;
    let segments = take(&header[8..12]).ok_or(too_short)?;
    if targets.len() + segments.len() > MAX_LIST_BYTES
        || !targets.len().is_multiple_of(TARGET_BYTES)
    {
        return Err(too_short);
    } else if number(&header[12..]) != 0 {
        return Err(Sense::INVALID_FIELD_IN_PARAMETER_LIST);
    } else if targets.len() > MAX_TARGETS * TARGET_BYTES {
        return Err(Sense::TOO_MANY_TARGET_DESCRIPTORS);
    } else if segments.len() > MAX_SEGMENTS * SEGMENT_BYTES {
        return Err(Sense::TOO_MANY_SEGMENT_DESCRIPTORS);
    }
    let designator = inquiry::naa_designator(volume);
    for target in targets.chunks(TARGET_BYTES) {
        if target[0] != IDENTIFICATION_TARGET {
            return Err(Sense::UNSUPPORTED_TARGET_DESCRIPTOR);
        } else if !target[7..].starts_with(&designator[3..]) {
            return Err(Sense::COPY_TARGET_NOT_REACHABLE);
        }
    }
    let target_count = (targets.len() / TARGET_BYTES) as u64;
    segments.chunks(SEGMENT_BYTES).map(|one| parse_segment(one, target_count, volume)).collect()
}

fn parse_segment(descriptor: &[u8], target_count: u64, volume: &Volume) -> Result<Segment, Sense> {
    if descriptor[0] != BLOCK_TO_BLOCK_SEGMENT {
        return Err(Sense::UNSUPPORTED_SEGMENT_DESCRIPTOR);
    } else if descriptor.len() != SEGMENT_BYTES {
        return Err(Sense::PARAMETER_LIST_LENGTH_ERROR);
    } else if number(&descriptor[4..6]).max(number(&descriptor[6..8])) >= target_count {
        return Err(Sense::COPY_TARGET_NOT_REACHABLE);
    }
    let blocks = number(&descriptor[10..12]);
    let range = |lba| block_range(number(lba), blocks, volume).map_err(|_| Sense::COPY_FAILED);
    let (source, destination) = (range(&descriptor[12..20])?, range(&descriptor[20..])?.offset);
    if source.length > MAX_SEGMENT_BYTES {
        return Err(Sense::INVALID_FIELD_IN_PARAMETER_LIST);
    }
    Ok(Segment { source, destination })
}

async fn copy_segment(job: &mut Job, segment: &Segment) -> Result<(), Failure> {
    let whole = ByteRange::new(segment.destination, segment.source.length);
    let mut pieces: Vec<_> = whole.split(MAX_TRANSFER_BYTES).collect();
    // Where the two overlap, nothing may be overwritten before it has been read.
    if (segment.source.offset..segment.source.end()).contains(&segment.destination) {
        pieces.reverse();
    }
    for to in pieces {
        let from = ByteRange::new(to.offset - whole.offset + segment.source.offset, to.length);
        let (_, pages) = job.request(Operation::Read(Retention::Low), from, Vec::new()).await?;
        job.request(Operation::Write(Retention::Low), to, realigned(pages, from, to)).await?;
    }
    Ok(())
}

fn realigned(pages: Vec<Page>, from: ByteRange, to: ByteRange) -> Vec<Page> {
    if from.offset_in_page() == to.offset_in_page() {
        return pages;
    }
    let mut payload = Payload::new(to);
    pages.iter().zip(from.spans()).for_each(|(page, span)| payload.extend(&page[span]));
    payload.into_pages().collect()
}

/// RECEIVE COPY RESULTS: COPY STATUS or OPERATING PARAMETERS.
pub(super) fn results(cdb: &Cdb, disk: &Disk) -> Result<Reply, Sense> {
    let mut data = vec![0; 4];
    if cdb.service_action() == 0 {
        let status = disk.copy_status(cdb[2]).ok_or(Sense::invalid_field(2))?;
        data.push(status.state);
        data.extend(status.segments.to_be_bytes());
        data.push(0);
        data.extend(field::<4>(status.bytes));
    } else {
        // SNLID: a list needs no identifier.
        data.extend([1, 0, 0, 0]);
        data.extend(field::<2>(MAX_TARGETS as u64));
        data.extend(field::<2>(MAX_SEGMENTS as u64));
        data.extend(field::<4>(MAX_LIST_BYTES as u64));
        data.extend(field::<4>(MAX_SEGMENT_BYTES));
        data.resize(34, 0);
        let granularity = field::<1>(disk.volume().block_size.ilog2().into())[0];
        // Concurrent copies in all and with identifiers, granularities, and descriptor types.
        data.extend([0, 16, 16, granularity, 0, 0, 0, 0, 0]);
        data.extend([2, BLOCK_TO_BLOCK_SEGMENT, IDENTIFICATION_TARGET]);
    }
    Ok(with_length::<4>(data, 0))
}
