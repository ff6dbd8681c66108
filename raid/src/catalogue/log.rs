//! The catalogue's entries as bytes.

use std::collections::BTreeMap;

use uuid::Uuid;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::volumes::{VolumeRecord, Volumes};

const VOLUME: u8 = 1;
const RESERVATIONS: u8 = 2;
const REMOVAL: u8 = 3;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct EntryHeader {
    kind: u8,
    volume: [u8; 16],
    length: U32,
}

fn append(log: &mut Vec<u8>, kind: u8, volume: Uuid, bytes: &[u8]) {
    let length = u32::try_from(bytes.len()).expect("an entry fits in memory").into();
    log.extend(EntryHeader { kind, volume: volume.into_bytes(), length }.as_bytes());
    log.extend(bytes);
}

/// The entries that make `after` of `before`.
pub(super) fn changes(before: &Volumes, after: &Volumes) -> Vec<u8> {
    let json = |volume: &VolumeRecord| serde_json::to_vec(volume).expect("a volume is plain data");
    let mut earlier: BTreeMap<Uuid, &VolumeRecord> = before.all().map(|it| (it.id, it)).collect();
    let mut log = Vec::new();
    for volume in after.all() {
        let old = earlier.remove(&volume.id);
        if old == Some(volume) {
            continue;
        }
        let record = json(volume);
        if old.is_none_or(|old| json(old) != record) {
            append(&mut log, VOLUME, volume.id, &record);
        }
        if old.map_or(&[][..], |old| &old.reservations) != volume.reservations {
            append(&mut log, RESERVATIONS, volume.id, &volume.reservations);
        }
    }
    earlier.into_keys().for_each(|id| append(&mut log, REMOVAL, id, &[]));
    log
}

/// The shortest log that has these volumes.
pub(super) fn whole(volumes: &Volumes) -> Vec<u8> {
    changes(&Volumes::default(), volumes)
}

/// The volumes that a log leaves, in the order of their creation. `None` if it makes no sense.
pub(super) fn replay(mut log: &[u8]) -> Option<Volumes> {
    let mut volumes = BTreeMap::<Uuid, (usize, VolumeRecord)>::new();
    while !log.is_empty() {
        let (header, rest) = EntryHeader::ref_from_prefix(log).ok()?;
        let (id, bytes);
        (id, (bytes, log)) =
            (Uuid::from_bytes(header.volume), rest.split_at_checked(header.length.get() as usize)?);
        match header.kind {
            VOLUME => {
                let record =
                    serde_json::from_slice(bytes).ok().filter(|it: &VolumeRecord| it.id == id)?;
                let (bytes_after, reservations) = volumes
                    .remove(&id)
                    .map_or((log.len(), Vec::new()), |(it, old)| (it, old.reservations));
                volumes.insert(id, (bytes_after, VolumeRecord { reservations, ..record }));
            }
            RESERVATIONS => volumes.get_mut(&id)?.1.reservations = bytes.to_vec(),
            REMOVAL => drop(volumes.remove(&id)?),
            _ => return None,
        }
    }
    let mut volumes: Vec<_> = volumes.into_values().collect();
    volumes.sort_by_key(|&(bytes_after, _)| std::cmp::Reverse(bytes_after));
    Some(volumes.into_iter().map(|(_, volume)| volume).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan;
    use crate::spec::NewVolume;

    #[test]
    fn a_log_of_any_changes_gives_the_last_volumes_and_one_that_is_cut_short_is_refused() {
        let (layout, mut random) = (plan::smallest(4096), fastrand::Rng::with_seed(1));
        let (mut volumes, mut log) = (Volumes::from_iter([]), Vec::new());
        for step in 0..300 {
            let (before, id) = (volumes.clone(), Uuid::from_u128(random.u128(..6)));
            let new = NewVolume { name: step.to_string(), size_bytes: 4096, block_size: 512 };
            match (volumes.get(id), random.u8(..4)) {
                (None, _) => volumes.add("a", &layout, id, new).unwrap(),
                (Some(_), 0) => volumes.remove(id),
                (Some(it), 1) => volumes.grow("a", &layout, id, it.size_bytes + 4096).unwrap(),
                _ => volumes.get_mut(id).unwrap().reservations = vec![7; random.usize(..3)],
            }
            log.extend(changes(&before, &volumes));
            for log in [&log, &whole(&volumes)] {
                assert!(replay(log).unwrap().all().eq(volumes.all()));
            }
            assert!(replay(&log[..log.len() - 1]).is_none());
        }
    }
}
