//! What each sector of a volume may hold, going by nothing but what hosts were told.
//!
//! Requests overlap, and some are cut short, so a sector has a few candidates. One is ruled out when
//! a write that began after it ended is acknowledged (promise 1), or when a read that began after
//! it ended finds another (promise 2). Anything that is not a candidate breaks promise 3.

use std::collections::BTreeSet;

use remora_block::ByteRange;
use smallvec::{SmallVec, smallvec};

use crate::rig::{Stamp, sectors_of};

/// Counts the beginnings and ends of requests. Zero is before all of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tick(u64);

const NEVER: Tick = Tick(u64::MAX);

#[derive(Clone, Copy, Debug)]
struct Candidate {
    stamp: Stamp,
    began: Tick,
    /// By when it had happened, if it ever was to.
    ended: Tick,
    /// A read that begins after this cannot find it.
    ruled_out: Tick,
    /// A read found it while it was under way, which binds as an acknowledgement does once it ends.
    /// Until then, reads may find the old data and the new in any order.
    was_seen: bool,
}

impl Candidate {
    fn new(stamp: Stamp, began: Tick, ended: Tick) -> Self {
        Self { stamp, began, ended, ruled_out: NEVER, was_seen: false }
    }
}

#[derive(Default)]
pub(crate) struct Model {
    sectors: Vec<SmallVec<[Candidate; 2]>>,
    clock: Tick,
    reads: BTreeSet<Tick>,
    writes: Vec<(Tick, ByteRange)>,
}

impl Model {
    fn tick(&mut self) -> Tick {
        self.clock.0 += 1;
        self.clock
    }

    /// A range's sectors. Those that the volume has grown by hold zeros.
    fn sectors(&mut self, range: ByteRange) -> &mut [SmallVec<[Candidate; 2]>] {
        let numbers = sectors_of(range);
        let [start, end] = [numbers.start, numbers.end]
            .map(|number| usize::try_from(number).expect("volumes here are small"));
        let zeros = Candidate::new(Stamp::ZERO, Tick(0), Tick(0));
        self.sectors.resize(end.max(self.sectors.len()), smallvec![zeros]);
        &mut self.sectors[start..end]
    }

    pub(crate) fn begin_write(&mut self, range: ByteRange, stamp: Stamp) -> Tick {
        let began = self.tick();
        let horizon = self.reads.first().copied().unwrap_or(began);
        self.writes.push((began, range));
        for candidates in self.sectors(range) {
            candidates.retain(|candidate| candidate.ruled_out > horizon);
            candidates.push(Candidate::new(stamp, began, NEVER));
        }
        began
    }

    /// A write that is not acknowledged may have happened or not, sector by sector.
    pub(crate) fn end_write(&mut self, began: Tick, acknowledged: bool) {
        let place = self.writes.iter().position(|write| write.0 == began).expect("it began");
        let (range, now) = (self.writes.swap_remove(place).1, self.tick());
        for candidates in self.sectors(range) {
            let own = candidates
                .iter_mut()
                .find(|candidate| candidate.began == began)
                .expect("it is a candidate");
            own.ended = now;
            if acknowledged || own.was_seen {
                rule_out(candidates, now, |candidate| candidate.ended < began);
            }
        }
    }

    pub(crate) fn begin_read(&mut self) -> Tick {
        let began = self.tick();
        self.reads.insert(began);
        began
    }

    /// Checks what a read `found`, which is nothing if it failed.
    pub(crate) fn end_read(
        &mut self,
        began: Tick,
        range: ByteRange,
        found: &[Option<Stamp>],
    ) -> Result<(), String> {
        self.reads.remove(&began);
        let now = self.tick();
        for ((candidates, &found), sector) in
            self.sectors(range).iter_mut().zip(found).zip(sectors_of(range))
        {
            let is_it = |candidate: &Candidate| {
                Some(candidate.stamp) == found && candidate.ruled_out > began
            };
            let matches = candidates.iter().filter(|candidate| is_it(candidate)).count();
            if matches == 0 {
                let possible: Vec<_> = candidates
                    .iter()
                    .filter(|candidate| candidate.ruled_out > began)
                    .map(|candidate| candidate.stamp)
                    .collect();
                return Err(format!(
                    "sector {sector} holds {found:?}, and should hold one of {possible:?}"
                ));
            }
            match candidates
                .iter_mut()
                .find(|candidate| is_it(candidate) && candidate.ended == NEVER)
            {
                Some(under_way) => under_way.was_seen |= matches == 1,
                None => rule_out(candidates, now, |candidate| {
                    !is_it(candidate) && candidate.ended < began
                }),
            }
        }
        Ok(())
    }

    /// No request that is under way will be answered.
    pub(crate) fn crash(&mut self) {
        self.reads.clear();
        while let Some(&(began, _)) = self.writes.last() {
            self.end_write(began, false);
        }
    }
}

fn rule_out(candidates: &mut [Candidate], now: Tick, test: impl Fn(&Candidate) -> bool) {
    for candidate in candidates.iter_mut().filter(|candidate| test(candidate)) {
        candidate.ruled_out = candidate.ruled_out.min(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECTOR: ByteRange = ByteRange::new(512, 512);

    fn finds(model: &mut Model, stamp: u64) -> bool {
        let began = model.begin_read();
        model.end_read(began, SECTOR, &[Some(Stamp(stamp))]).is_ok()
    }

    #[test]
    fn an_acknowledged_write_must_be_found() {
        let mut model = Model::default();
        let write = model.begin_write(SECTOR, Stamp(1));
        assert!(finds(&mut model, 0) && !finds(&mut model, 2));
        model.end_write(write, true);
        model.crash();
        assert!(!finds(&mut model, 0) && finds(&mut model, 1));
    }

    #[test]
    fn an_interrupted_write_stays_whichever_was_first_read() {
        for (first, other) in [(0, 1), (1, 0)] {
            let mut model = Model::default();
            model.begin_write(SECTOR, Stamp(1));
            model.crash();
            assert!(
                finds(&mut model, first) && !finds(&mut model, other) && finds(&mut model, first)
            );
        }
    }

    #[test]
    fn what_a_read_found_before_the_crash_is_kept() {
        let mut model = Model::default();
        model.begin_write(SECTOR, Stamp(1));
        assert!(finds(&mut model, 1) && finds(&mut model, 0));
        model.crash();
        assert!(!finds(&mut model, 0));
    }
}
