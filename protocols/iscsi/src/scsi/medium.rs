//! The block commands (SBC-3) that take more than one plain request.

use remora_block::{ByteRange, MAX_TRANSFER_BYTES, Operation, Outcome};
use remora_pages::{PAGE_BYTES, Page, PageMut};

use super::command::{CHECK_EACH, CHECK_SAME, block_range};
use super::encoding::{field, number, with_length};
use super::job::{Job, Reply};
use super::sense::{Failure, Sense};

pub(super) const MAX_UNMAP_BLOCKS: u64 = 1 << 20;
pub(super) const MAX_UNMAP_DESCRIPTORS: usize = 256;
/// How often one GET LBA STATUS looks at the map. A host that wants more asks again.
const MAX_STATUS_LOOKUPS: usize = 64;

pub(super) async fn verify(job: &mut Job) -> Result<(), Failure> {
    let range = job.command.range;
    let (_, stored) =
        job.request(Operation::Read(job.command.retention()), range, Vec::new()).await?;
    let (expected, period) = match job.command.byte_check() {
        CHECK_EACH => (job.data.clone(), u32::MAX),
        CHECK_SAME => (vec![tiled(&job.bytes()); stored.len()], job.disk.volume().block_size),
        _ => return Ok(()),
    };
    let mut offset = 0;
    for ((stored, expected), span) in stored.iter().zip(&expected).zip(range.spans()) {
        let (stored, expected) = (&stored[span.clone()], &expected[span]);
        if stored != expected {
            let equal = stored.iter().zip(expected).take_while(|(one, other)| one == other).count();
            let offset = u32::try_from(offset + equal).expect("within one transfer");
            return Err(Sense::miscompare(offset % period).into());
        }
        offset += stored.len();
    }
    Ok(())
}

pub(super) async fn write_and_verify(job: &mut Job) -> Result<(), Failure> {
    let write = Operation::Write(job.command.retention());
    job.request(write, job.command.range, job.data.clone()).await?;
    verify(job).await
}

/// Each page is swapped in only if nobody has changed it since it was read, so no bit is lost.
pub(super) async fn or_write(job: &mut Job) -> Result<(), Failure> {
    let (range, read) = (job.command.range, Operation::Read(job.command.retention()));
    for (piece, bits) in range.split(PAGE_BYTES).zip(std::mem::take(&mut job.data)) {
        loop {
            let (_, mut pages) = job.request(read, piece, Vec::new()).await?;
            let mut merged = PageMut::copy_of(&pages[0]);
            piece.spans().flatten().for_each(|index| merged[index] |= bits[index]);
            pages.push(merged.freeze());
            if job.request(Operation::CompareAndWrite, piece, pages).await?.0 == Outcome::Done {
                break;
            }
        }
    }
    Ok(())
}

pub(super) async fn compare_and_write(job: &mut Job) -> Result<(), Failure> {
    let pages = job.bytes().chunks(job.disk.volume().block_size as usize).map(tiled).collect();
    match job.request(Operation::CompareAndWrite, job.command.range, pages).await?.0 {
        Outcome::Miscompare { offset } => Err(Sense::miscompare(offset).into()),
        _ => Ok(()),
    }
}

/// Zeros are never stored, whether or not UNMAP is set: space for every block is always there.
pub(super) async fn write_same(job: &mut Job) -> Result<(), Failure> {
    let (block, range) = (job.bytes(), job.command.range);
    if block.iter().all(|&byte| byte == 0) {
        return job.request(Operation::Zero, range, Vec::new()).await.map(drop);
    }
    let page = tiled(&block);
    for piece in range.split(MAX_TRANSFER_BYTES) {
        let pages = vec![page.clone(); piece.page_count()];
        job.request(Operation::Write(job.command.retention()), piece, pages).await?;
    }
    Ok(())
}

pub(super) async fn unmap(job: &mut Job) -> Result<(), Failure> {
    let (list, volume) = (job.bytes(), job.disk.volume().clone());
    if list.is_empty() {
        return Ok(());
    }
    let (header, rest) = list.split_at_checked(8).ok_or(Sense::PARAMETER_LIST_LENGTH_ERROR)?;
    let declared = usize::from(u16::from_be_bytes([header[2], header[3]]));
    let descriptors = rest[..declared.min(rest.len())].chunks_exact(16);
    let ranges =
        descriptors.map(|one| block_range(number(&one[..8]), number(&one[8..12]), &volume));
    // Nothing is unmapped unless the whole list is sound.
    let ranges = ranges.collect::<Result<Vec<_>, _>>()?;
    let blocks: u64 = ranges.iter().map(|range| range.length / u64::from(volume.block_size)).sum();
    if ranges.len() > MAX_UNMAP_DESCRIPTORS || blocks > MAX_UNMAP_BLOCKS {
        return Err(Sense::INVALID_FIELD_IN_PARAMETER_LIST.into());
    }
    for range in ranges {
        job.request(Operation::Zero, range, Vec::new()).await?;
    }
    Ok(())
}

pub(super) async fn lba_status(job: &mut Job) -> Result<Reply, Failure> {
    let volume = job.disk.volume().clone();
    let (block_size, size) = (u64::from(volume.block_size), volume.size());
    let start = block_range(job.command.lba(), 1, &volume)?.offset;
    // No run may be longer than a descriptor's 32-bit count.
    let end = size.min(start + (1 << 31) * block_size);
    let wanted = (job.command.length_field().saturating_sub(8) / 16).max(1);

    let mut runs: Vec<(ByteRange, bool)> = Vec::new();
    for _ in 0..MAX_STATUS_LOOKUPS {
        let offset = runs.last().map_or(start, |(run, _)| run.end());
        let rest = ByteRange::new(offset, end.saturating_sub(offset));
        let (Outcome::Allocation(found), _) =
            job.request(Operation::Allocation, rest, Vec::new()).await?
        else {
            break;
        };
        let (length, is_full) = (found.bytes.min(rest.length), runs.len() as u64 == wanted);
        match runs.last_mut() {
            Some((run, mapped)) if *mapped == found.mapped => run.length += length,
            _ if is_full => break,
            _ => runs.push((ByteRange::new(offset, length), found.mapped)),
        }
    }

    let mut data = vec![0; 8];
    for (run, mapped) in runs {
        data.extend(field::<8>(run.offset / block_size));
        data.extend(field::<4>(run.length / block_size));
        data.extend([u8::from(!mapped), 0, 0, 0]);
    }
    Ok(with_length::<4>(data, 0))
}

/// A page that holds `block` wherever a block may lie in it.
fn tiled(block: &[u8]) -> Page {
    let mut page = PageMut::zeroed();
    page.iter_mut().zip(block.iter().cycle()).for_each(|(byte, &source)| *byte = source);
    page.freeze()
}
