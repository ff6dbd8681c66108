//! Knows what each block may hold while many connections read and write it.
//!
//! Every write has a serial number, and each of its sectors carries that number, its own address
//! and bytes that follow from both. Writes that overlap in time may land in any order, so a read
//! may return any write but one that was certainly replaced before the read began.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard};

use anyhow::{Context, Result, bail};
use remora_block::{ByteRange, SECTOR_SIZE};

use crate::units::index;

const SECTOR_BYTES: u64 = SECTOR_SIZE as u64;

/// The history of one span.
pub struct Ledger {
    unit_bytes: u64,
    /// Tells this run's data from what an earlier run left.
    run: u64,
    state: Mutex<State>,
}

struct State {
    last_serial: u64,
    units: Vec<Unit>,
}

#[derive(Clone, Copy, Default)]
struct Unit {
    /// Writes before this one have been replaced.
    oldest_valid: u64,
    /// The first of the writes that have overlapped since none was in flight.
    first_of_burst: u64,
    in_flight: u32,
}

impl Ledger {
    /// For a span that is read in whole units of `unit_bytes`.
    pub fn new(span_bytes: u64, unit_bytes: u64) -> Result<Self> {
        let (count, mut units) = (index(span_bytes.div_ceil(unit_bytes)), Vec::new());
        units.try_reserve_exact(count).context("there is no memory to verify so large a span")?;
        units.resize(count, Unit::default());
        let state = Mutex::new(State { last_serial: 0, units });
        Ok(Self { unit_bytes, run: RandomState::new().hash_one(0), state })
    }

    /// Notes a write that is about to be sent, and gives it its data.
    pub fn begin_write(&self, range: ByteRange, data: &mut [u8]) {
        let mut state = self.lock();
        state.last_serial += 1;
        let serial = state.last_serial;
        for unit in &mut state.units[self.units_of(range)] {
            if unit.in_flight == 0 {
                unit.first_of_burst = serial;
            }
            unit.in_flight += 1;
        }
        drop(state);
        for (number, sector) in (0..).zip(data.as_chunks_mut().0) {
            *sector = self.sector(range.offset + number * SECTOR_BYTES, serial);
        }
    }

    /// Notes that the target acknowledged a write.
    pub fn end_write(&self, range: ByteRange) {
        for unit in &mut self.lock().units[self.units_of(range)] {
            unit.in_flight -= 1;
            unit.oldest_valid = unit.first_of_burst;
        }
    }

    /// Notes in `oldest_valid` what a read that is about to be sent may return.
    pub fn begin_read(&self, range: ByteRange, oldest_valid: &mut Vec<u64>) {
        oldest_valid.clear();
        oldest_valid.extend(self.lock().units[self.units_of(range)].iter().map(|u| u.oldest_valid));
    }

    /// Checks what that read returned.
    pub fn check(&self, range: ByteRange, oldest_valid: &[u64], data: &[u8]) -> Result<()> {
        for (number, sector) in (0..).zip(data.as_chunks::<SECTOR_SIZE>().0) {
            let offset = range.offset + number * SECTOR_BYTES;
            let word = |at: usize| u64::from_le_bytes(sector.as_chunks().0[at]);
            let (written_to, serial) = (word(0), word(1));
            let oldest = oldest_valid[index(number * SECTOR_BYTES / self.unit_bytes)];
            let fault = if sector.iter().all(|byte| *byte == 0) {
                "zeros".into()
            } else if *sector != self.sector(written_to, serial) {
                "bytes that this run never wrote".into()
            } else if written_to != offset {
                format!("what was written to byte {written_to}")
            } else if serial < oldest {
                format!("write {serial}, which write {oldest} or a later one had replaced")
            } else {
                continue;
            };
            bail!("wrong data: the sector at byte {offset} holds {fault}");
        }
        Ok(())
    }

    fn sector(&self, offset: u64, serial: u64) -> [u8; SECTOR_SIZE] {
        let mix = |value: u64| (value ^ value >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let seed = mix(mix(self.run ^ offset) ^ serial);
        let mut words: [u64; SECTOR_SIZE / 8] = std::array::from_fn(|at| mix(seed ^ at as u64));
        (words[0], words[1]) = (offset, serial);
        zerocopy::transmute!(words.map(u64::to_le))
    }

    fn units_of(&self, range: ByteRange) -> std::ops::Range<usize> {
        index(range.offset / self.unit_bytes)..index(range.end().div_ceil(self.unit_bytes))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: ByteRange = ByteRange::new(4096, 4096);

    fn begin(ledger: &Ledger, range: ByteRange) -> Vec<u8> {
        let mut data = vec![0; index(range.length)];
        ledger.begin_write(range, &mut data);
        data
    }

    fn verdict(ledger: &Ledger, data: &[u8]) -> String {
        let mut oldest_valid = Vec::new();
        ledger.begin_read(BLOCK, &mut oldest_valid);
        ledger.check(BLOCK, &oldest_valid, data).map_or_else(|it| it.to_string(), |()| "ok".into())
    }

    #[test]
    fn each_kind_of_wrong_data_is_named() {
        let ledger = Ledger::new(16384, 4096).unwrap();
        let mut data = begin(&ledger, ByteRange::new(0, 8192));
        assert_eq!(verdict(&ledger, &data[4096..]), "ok");
        assert!(verdict(&ledger, &data[..4096]).contains("written to byte 0"));
        assert!(verdict(&ledger, &[0; 4096]).contains("zeros"));
        data[8191] ^= 1;
        assert!(verdict(&ledger, &data[4096..]).contains("byte 7680 holds bytes that"));
        let earlier_run = begin(&Ledger::new(16384, 4096).unwrap(), BLOCK);
        assert!(verdict(&ledger, &earlier_run).contains("never wrote"));
    }

    #[test]
    fn a_write_is_stale_only_once_it_was_certainly_replaced() {
        let ledger = Ledger::new(16384, 4096).unwrap();
        let old = begin(&ledger, BLOCK);
        ledger.end_write(BLOCK);
        let (one, other) = (begin(&ledger, BLOCK), begin(&ledger, BLOCK));
        assert_eq!([&old, &one, &other].map(|data| verdict(&ledger, data)), ["ok"; 3]);
        ledger.end_write(BLOCK);
        assert!(verdict(&ledger, &old).contains("had replaced"));
        ledger.end_write(BLOCK);
        assert_eq!([&one, &other].map(|data| verdict(&ledger, data)), ["ok"; 2]);
    }
}
