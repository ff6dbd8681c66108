//! INQUIRY: the standard data, and the vital product data pages.

use remora_block::{MAX_TRANSFER_BYTES, Volume};
use remora_pages::PAGE_BYTES;

use super::command::{Command, MAX_COMPARE_AND_WRITE_BLOCKS, MAX_WRITE_SAME_BLOCKS};
use super::encoding::{field, with_length};
use super::job::Reply;
use super::medium::{MAX_UNMAP_BLOCKS, MAX_UNMAP_DESCRIPTORS};
use super::sense::Sense;
use crate::access::target_name;
use crate::login::PORTAL_GROUP;

const VENDOR: &[u8; 8] = b"REMORA  ";
const PRODUCT: &[u8; 16] = b"Volume          ";
/// SAM-5, iSCSI, SPC-4 and SBC-3.
const STANDARDS: [u16; 4] = [0x00a0, 0x0960, 0x0460, 0x04c0];
/// The peripheral qualifier and device type where there is no logical unit.
const NO_UNIT: u8 = 0x7f;
const WRITE_SAME_NON_ZERO: u8 = 0x01;

pub(super) const RELATIVE_TARGET_PORT: u16 = 1;

type PageBody = fn(&Volume) -> Vec<u8>;

const PAGES: [(u8, PageBody); 8] = [
    (0x00, |_| PAGES.map(|(code, _)| code).into()),
    (0x80, |volume| volume.uuid.simple().to_string().into()),
    (0x83, identification),
    (0x86, extended_inquiry),
    // Mode page policy: each I_T nexus has its own copy of every page.
    (0x87, |_| vec![0x3f, 0xff, 0x03, 0]),
    (0xb0, block_limits),
    (0xb1, block_characteristics),
    // Provisioning: UNMAP and both WRITE SAMEs unmap, unmapped blocks read as zeros, and it is thin.
    (0xb2, |_| vec![0, 0xe4, 0x02, 0]),
];

pub(super) fn inquiry(command: &Command, volume: &Volume) -> Result<Reply, Sense> {
    let mut data = match (command.cdb[1] & 3, command.cdb[2]) {
        (0, 0) => standard(),
        (1, _) if command.is_stray => return Err(Sense::LOGICAL_UNIT_NOT_SUPPORTED),
        (1, code) => {
            let (_, body) =
                PAGES.iter().find(|page| page.0 == code).ok_or(Sense::invalid_field(2))?;
            with_length::<2>([vec![0, code, 0, 0], body(volume)].concat(), 2)
        }
        (0, _) => return Err(Sense::invalid_field(2)),
        _ => return Err(Sense::invalid_field(1)),
    };
    if command.is_stray {
        data[0] = NO_UNIT;
    }
    Ok(data)
}

fn standard() -> Vec<u8> {
    // A disk; SPC-4; HISUP and format 2; third-party copy; command queueing.
    let mut data = vec![0, 0, 0x06, 0x12, 0, 0x08, 0, 0x02];
    let revision = concat!(env!("CARGO_PKG_VERSION_MAJOR"), ".", env!("CARGO_PKG_VERSION_MINOR"));
    data.extend([VENDOR, &PRODUCT[..], format!("{revision:4.4}").as_bytes()].concat());
    data.resize(58, 0);
    data.extend(STANDARDS.iter().flat_map(|standard| standard.to_be_bytes()));
    data.resize(96, 0);
    with_length::<1>(data, 4)
}

/// The volume's designator in NAA's IEEE Registered Extended format, which ESXi and multipath
/// prefer. The company identifier has its "locally administered" bit set, so it is nobody's, and
/// the other 100 bits come from the volume's UUID.
pub(super) fn naa_designator(volume: &Volume) -> Vec<u8> {
    const PREFIX: u128 = 0x602_524d << 100;
    let uuid = volume.uuid.as_u128();
    let naa = PREFIX | ((uuid ^ uuid >> 100) & ((1 << 100) - 1));
    designator(0x01, 0x03, &naa.to_be_bytes())
}

fn designator(protocol_and_code_set: u8, association_and_type: u8, value: &[u8]) -> Vec<u8> {
    with_length::<1>([&[protocol_and_code_set, association_and_type, 0, 0], value].concat(), 3)
}

/// A name with its terminator, padded to a multiple of four bytes.
pub(super) fn terminated(name: String) -> Vec<u8> {
    let mut bytes = name.into_bytes();
    bytes.resize((bytes.len() + 1).next_multiple_of(4), 0);
    bytes
}

fn identification(volume: &Volume) -> Vec<u8> {
    let target = target_name(volume);
    let port = terminated(format!("{target},t,{PORTAL_GROUP:#06x}"));
    [
        naa_designator(volume),
        designator(0x02, 0x01, &[VENDOR, volume.uuid.simple().to_string().as_bytes()].concat()),
        designator(0x51, 0x94, &u32::from(RELATIVE_TARGET_PORT).to_be_bytes()),
        designator(0x53, 0x98, &port),
        designator(0x53, 0xa8, &terminated(target)),
    ]
    .concat()
}

fn extended_inquiry(_: &Volume) -> Vec<u8> {
    // The HEAD OF QUEUE, ORDERED and SIMPLE task attributes.
    let mut page = vec![0, 0x07];
    page.resize(60, 0);
    page
}

fn block_limits(volume: &Volume) -> Vec<u8> {
    let blocks = |bytes: u64| bytes / u64::from(volume.block_size);
    // Linux ignores an optimal length that exceeds the maximum.
    let optimal = if volume.stripe_bytes <= MAX_TRANSFER_BYTES { volume.stripe_bytes } else { 0 };
    let mut page = vec![WRITE_SAME_NON_ZERO, MAX_COMPARE_AND_WRITE_BLOCKS];
    page.extend(field::<2>(blocks(PAGE_BYTES)));
    page.extend(field::<4>(blocks(MAX_TRANSFER_BYTES)));
    page.extend(field::<4>(blocks(optimal)));
    // No limit to PRE-FETCH.
    page.extend(field::<4>(0));
    page.extend(field::<4>(MAX_UNMAP_BLOCKS));
    page.extend(field::<4>(MAX_UNMAP_DESCRIPTORS as u64));
    page.extend(field::<4>(blocks(remora_target::discard_granularity_bytes(volume))));
    // It is aligned to block 0.
    page.extend([0x80, 0, 0, 0]);
    page.extend(field::<8>(MAX_WRITE_SAME_BLOCKS));
    page.resize(60, 0);
    page
}

fn block_characteristics(_: &Volume) -> Vec<u8> {
    // A rotation rate of 1: it does not rotate.
    let mut page = vec![0, 1];
    page.resize(60, 0);
    page
}
