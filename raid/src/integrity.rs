//! How a page is known to be right, and how one that is lost for good is marked.

use std::sync::LazyLock;

use multiversion::multiversion;
use remora_block::SECTOR_SIZE;
use remora_pages::{PAGE_SIZE, Page, PageMut, crc32c};
use uuid::Uuid;

use crate::units::Address;

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn sum_of_words(bytes: &[u8]) -> u32 {
    bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).fold(0, u32::wrapping_add)
}

/// What a page's bytes come to, wherever the page is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checksum(pub u32);

pub(crate) type SectorChecksums = [Checksum; PAGE_SIZE / SECTOR_SIZE];

impl Checksum {
    /// The page's CRC32C, XOR the sum of its 32-bit words.
    ///
    /// The CRC alone would not do. All blocks that end in their own CRC32C, as some file systems'
    /// do, have the same CRC32C, so a dropped write of one would pass.
    pub(crate) fn of(page: &Page) -> Self {
        static OF_ZEROS: LazyLock<Checksum> = LazyLock::new(|| Checksum::of_bytes(&[0; PAGE_SIZE]));
        if page.is_shared_zero() { *OF_ZEROS } else { Self::of_bytes(&**page) }
    }

    /// The same for each sector of the page.
    pub(crate) fn of_sectors(page: &Page) -> SectorChecksums {
        std::array::from_fn(|nth| Self::of_bytes(&page.as_chunks::<SECTOR_SIZE>().0[nth]))
    }

    fn of_bytes(bytes: &[u8]) -> Self {
        Self(crc32c(bytes) ^ sum_of_words(bytes))
    }

    /// The table's entry for a page with this checksum at `address`.
    pub(crate) fn bound_to(self, address: Address) -> u32 {
        self.0 ^ (address.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
    }
}

/// What stands in place of a sector that is lost for good, and makes reads of its page fail.
///
/// It is stored as ordinary data, so parity, journal and rebuild need no special case, and a host
/// heals a page by rewriting its sectors in any order. No host can write it: it begins with the
/// array's identifier, which hosts never see, and names its own address.
#[derive(Clone, Copy)]
pub(crate) struct Poison(pub Uuid);

impl Poison {
    /// A page of lost sectors.
    pub(crate) fn page(self, address: Address) -> Page {
        let mut page = PageMut::zeroed();
        for sector in page.as_chunks_mut::<SECTOR_SIZE>().0 {
            sector[..16].copy_from_slice(self.0.as_bytes());
            sector[16..24].copy_from_slice(&address.0.to_le_bytes());
        }
        page.freeze()
    }

    /// Whether any sector of the page at `address` is lost.
    pub(crate) fn is_in(self, page: &Page, address: Address) -> bool {
        let mut sectors = page.as_chunks::<SECTOR_SIZE>().0.iter();
        sectors.any(|sector| {
            sector[..16] == *self.0.as_bytes() && sector[16..24] == address.0.to_le_bytes()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sum_is_of_little_endian_words_and_wraps() {
        let mut bytes = [0xff; PAGE_SIZE];
        bytes[PAGE_SIZE - 4..].copy_from_slice(&[0, 4, 0, 1]);
        assert_eq!(sum_of_words(&bytes), 0x0100_0400 - 1023);
    }

    #[test]
    fn blocks_that_end_in_their_own_crc_are_told_apart() {
        let sealed = |first_byte| {
            let mut page = PageMut::zeroed();
            page[0] = first_byte;
            let crc = crc32c(&page[..PAGE_SIZE - 4]);
            page[PAGE_SIZE - 4..].copy_from_slice(&crc.to_le_bytes());
            page.freeze()
        };
        let (old, new) = (sealed(1), sealed(2));
        assert_eq!(crc32c(&*old), crc32c(&*new));
        assert_ne!(Checksum::of(&old), Checksum::of(&new));
    }

    #[test]
    fn poison_copied_to_another_address_is_data() {
        let poison = Poison(Uuid::from_u128(7));
        let page = poison.page(Address(5));
        assert!(poison.is_in(&page, Address(5)));
        assert!(!poison.is_in(&page, Address(6)));
        assert!(!Poison(Uuid::from_u128(8)).is_in(&page, Address(5)));
    }
}
