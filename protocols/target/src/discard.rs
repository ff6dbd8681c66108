//! What hosts are told of discarding.

use remora_block::Volume;

/// ESXi reclaims space only if the granularity is a factor of this.
const VMFS_BLOCK_BYTES: u64 = 1 << 20;

/// The unit in which hosts should discard: the largest that both a stripe and 1 MiB are made of.
///
/// Space is freed in whole stripes, but zeros are stored at any alignment.
pub fn discard_granularity_bytes(volume: &Volume) -> u64 {
    1 << (volume.stripe_bytes | VMFS_BLOCK_BYTES).trailing_zeros()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use remora_block::RamBlocks;

    use super::*;

    #[test]
    fn the_granularity_divides_a_mebibyte_and_the_stripe() {
        for (stripe_kib, expected_kib) in [(128, 128), (96, 32), (192, 64), (12, 4), (2048, 1024)] {
            let volume = RamBlocks::default().add("vol0", 1 << 30, 512);
            let volume = Arc::into_inner(volume).unwrap();
            let volume = Volume { stripe_bytes: stripe_kib << 10, ..volume };
            assert_eq!(discard_granularity_bytes(&volume), expected_kib << 10);
        }
    }
}
