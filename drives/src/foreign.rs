//! Recognises what other software keeps on a drive, so that it is not formatted by mistake.

use remora_pages::PAGE_SIZE;

use crate::drive::DriveInfo;
use crate::error::DriveError;
use crate::queue::Queue;

/// Every signature lies within this many pages of the start or the end.
const HEAD_PAGES: u64 = 257;
const TAIL_PAGES: u64 = 32;

const MD: &str = "a Linux md RAID member";
const MD_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";
const GPT: &str = "a GPT partition table";
const SWAP: &str = "swap space";

/// A name, the offsets from the start where its magic may be, and the magic.
///
/// Containers come before what they may contain, and the boot signature, which many share, is last.
const SIGNATURES: &[(&str, &[usize], &[u8])] = &[
    (MD, &[0, 4096], MD_MAGIC),
    ("an SPDK RAID member", &[0], b"SPDKRAID"),
    ("an SPDK blobstore", &[0], b"SPDKBLOB"),
    ("an LVM physical volume", &[0, 512, 1024, 1536], b"LABELONE"),
    ("a LUKS encrypted volume", &[0], b"LUKS\xba\xbe"),
    ("a BitLocker encrypted volume", &[3], b"-FVE-FS-"),
    ("a bcache device", &[4120], b"\xc6\x85\x73\xf6\x4e\x1a\x45\xca"),
    ("a Ceph BlueStore device", &[0], b"bluestore block device"),
    ("a VMFS volume", &[1 << 20], b"\x0d\xd0\x01\xc0"),
    ("a QEMU qcow image", &[0], b"QFI\xfb"),
    (GPT, &[512, 4096], b"EFI PART"),
    (SWAP, &[4086, 8182, 16374, 65526], b"SWAPSPACE2"),
    (SWAP, &[4086, 8182, 16374, 65526], b"S1SUSPEND"),
    ("an XFS file system", &[0], b"XFSB"),
    ("a Btrfs file system", &[65600], b"_BHRfS_M"),
    ("a bcachefs file system", &[4120], b"\xc6\x85\x73\xf6\x66\xce\x90\xa9"),
    ("an F2FS file system", &[1024], b"\x10\x20\xf5\xf2"),
    ("an EROFS file system", &[1024], b"\xe2\xe1\xf5\xe0"),
    ("a SquashFS file system", &[0], b"hsqs"),
    ("an OCFS2 file system", &[1024, 2048, 4096, 8192], b"OCFSV2"),
    ("a GFS2 file system", &[65536], b"\x01\x16\x19\x70"),
    ("an ISO 9660 file system", &[32769], b"CD001"),
    ("a UDF file system", &[32769], b"BEA01"),
    ("an APFS container", &[32], b"NXSB"),
    ("an HFS+ file system", &[1024], b"H+\x00\x04"),
    ("an NTFS file system", &[3], b"NTFS    "),
    ("an ReFS file system", &[3], b"ReFS\0"),
    ("an exFAT file system", &[3], b"EXFAT   "),
    ("a FAT file system", &[82], b"FAT32   "),
    ("a FAT file system", &[54], b"FAT1"),
    ("an MBR partition table", &[510], b"\x55\xaa"),
];

/// Names what the drive holds, as in "an XFS file system", if it is something of other software's.
pub async fn foreign_content(
    queue: &Queue,
    info: &DriveInfo,
) -> Result<Option<String>, DriveError> {
    let head = read_bytes(queue, 0, info.pages.min(HEAD_PAGES)).await?;
    let tail_pages = info.pages.min(TAIL_PAGES);
    let tail = read_bytes(queue, info.pages - tail_pages, tail_pages).await?;
    let found = raid_at_end(&tail, info.pages)
        .or_else(|| is_zfs(&head).then_some("a ZFS pool member"))
        .or_else(|| is_ext(&head).then_some("an ext2, ext3 or ext4 file system"))
        .or_else(|| signature_at_start(&head))
        .or_else(|| has_backup_gpt(&tail).then_some(GPT));
    Ok(found.map(str::to_owned))
}

async fn read_bytes(queue: &Queue, first_page: u64, count: u64) -> Result<Vec<u8>, DriveError> {
    let count = usize::try_from(count).expect("a few pages");
    let pages = queue.read(first_page, count).await?;
    Ok(pages.iter().map(|page| &page[..]).collect::<Vec<_>>().concat())
}

fn has(bytes: &[u8], offset: usize, magic: &[u8]) -> bool {
    bytes.get(offset..).is_some_and(|rest| rest.starts_with(magic))
}

fn has_before_end(bytes: &[u8], distance: usize, magic: &[u8]) -> bool {
    bytes.len().checked_sub(distance).is_some_and(|offset| has(bytes, offset, magic))
}

fn signature_at_start(head: &[u8]) -> Option<&'static str> {
    SIGNATURES
        .iter()
        .find(|(_, offsets, magic)| offsets.iter().any(|&offset| has(head, offset, magic)))
        .map(|&(name, ..)| name)
}

/// Two bytes of magic are too few, so the block size must be sensible too.
fn is_ext(head: &[u8]) -> bool {
    has(head, 1080, b"\x53\xef") && (0..=6).any(|shift| has(head, 1048, &[shift, 0, 0, 0]))
}

/// The second half of ZFS's first label is a ring of uberblocks, in either byte order.
fn is_zfs(head: &[u8]) -> bool {
    const MAGIC: u64 = 0x00ba_b10c;
    (128 << 10..256 << 10).step_by(1024).any(|offset| {
        has(head, offset, &MAGIC.to_le_bytes()) || has(head, offset, &MAGIC.to_be_bytes())
    })
}

fn raid_at_end(tail: &[u8], drive_pages: u64) -> Option<&'static str> {
    // md 1.0 starts two pages from the end, and md 0.90 in the last whole 64 KiB.
    let md_distances = [2 * PAGE_SIZE, (16 + (drive_pages % 16) as usize) * PAGE_SIZE];
    if md_distances.into_iter().any(|distance| has_before_end(tail, distance, MD_MAGIC)) {
        return Some(MD);
    }
    let is_intel = has_before_end(tail, 1024, b"Intel Raid ISM Cfg Sig. ");
    let is_ddf = has_before_end(tail, 512, b"\xde\x11\xde\x11");
    (is_intel || is_ddf).then_some("a firmware RAID member")
}

fn has_backup_gpt(tail: &[u8]) -> bool {
    [512, 4096].into_iter().any(|sector_size| has_before_end(tail, sector_size, b"EFI PART"))
}
