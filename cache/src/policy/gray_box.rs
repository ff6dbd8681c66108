//! The techniques of Varki, Merchant and Bhatia, with a FIFO prefetch cache that sizes itself.
//!
//! A line is what one prefetch brings: as many pages as the read before it. A line that falls out
//! of the FIFO joins the on-demand cache, where a read of it shows that the FIFO was too short.

use std::collections::BTreeMap;
use std::ops::Range;

use super::read::Survey;
use super::track::{Flag, ListId, count, tracks};
use super::{Note, Read, Shard, Slot};
use crate::Policy;

struct Line {
    volume: Slot,
    pages: Range<u64>,
    /// `GrayBox::reads` when it was loaded.
    loaded: u64,
}

#[derive(Default)]
pub struct GrayBox {
    /// The lines by their number, which rises from the eviction end.
    fifo: BTreeMap<u64, Line>,
    /// Each line's number, by its first page.
    numbers: BTreeMap<(Slot, u64), u64>,
    next_number: u64,
    pages: u64,
    /// How many lines the FIFO may hold, less the one that it always may.
    extra_lines: usize,
    reads: u64,
    period_end: u64,
    /// In this period the FIFO has grown, or been hit near its eviction end.
    needed: bool,
    /// The most reads that a line has lately waited for its own.
    longest_wait: u64,
}

impl GrayBox {
    pub fn size_lines(&self) -> usize {
        self.extra_lines + 1
    }

    /// Takes out the line that starts at `page`, if there is one.
    fn hit(&mut self, volume: Slot, page: u64) -> bool {
        let Some(&number) = self.numbers.get(&(volume, page)) else { return false };
        let near_end = (self.size_lines() / 32).clamp(1, 8);
        let full = self.fifo.len() + near_end > self.size_lines();
        self.needed |= full && self.fifo.keys().take(near_end).any(|&near| near == number);
        let line = self.remove(number);
        self.longest_wait = self.longest_wait.max(self.reads - line.loaded);
        true
    }

    fn remove(&mut self, number: u64) -> Line {
        let line = self.fifo.remove(&number).expect("`numbers` mirrors `fifo`");
        self.numbers.remove(&(line.volume, line.pages.start));
        self.pages -= line.pages.end - line.pages.start;
        line
    }

    fn push(&mut self, volume: Slot, pages: Range<u64>) {
        if let Some(&former) = self.numbers.get(&(volume, pages.start)) {
            self.remove(former);
        }
        self.numbers.insert((volume, pages.start), self.next_number);
        self.pages += pages.end - pages.start;
        self.fifo.insert(self.next_number, Line { volume, pages, loaded: self.reads });
        self.next_number += 1;
    }

    fn grow(&mut self, most_pages: u64) {
        self.needed = true;
        self.extra_lines += usize::from((self.size_lines() as u64) < most_pages);
    }

    /// Whether a new line would push out one whose stream may still be going.
    fn is_full_of_live_streams(&self) -> bool {
        let live = |line: &Line| self.reads - line.loaded <= 2 * self.longest_wait;
        self.fifo.len() >= self.size_lines() && self.fifo.values().next().is_some_and(live)
    }

    /// Counts a read, and gives up a line after a period in which the last one was not needed.
    fn monitor(&mut self, on_demand_lines: u64) {
        self.reads += 1;
        if self.reads >= self.period_end {
            if !std::mem::take(&mut self.needed) {
                self.extra_lines = self.extra_lines.saturating_sub(1);
            }
            self.longest_wait -= self.longest_wait / 8;
            self.period_end = self.reads + self.size_lines() as u64 + on_demand_lines;
        }
    }
}

impl Shard {
    pub(super) fn read_gray_box(&mut self, read: &Read, survey: Survey) -> Range<u64> {
        let hit = self.gray_box.hit(read.volume, read.pages.start) && !survey.missing;
        if !hit && !survey.missing && survey.guessed {
            self.gray_box.grow(self.most_line_pages());
        }
        self.totals.prefetch_cache_hits += u64::from(hit && read.starts_request());
        self.gray_box.monitor(self.capacity_pages / read.request_pages());

        let before = survey.fresh.then(|| self.cached_predecessor(read)).flatten();
        let run = self.advance(read, survey, before);
        self.touch(read, survey.fresh.then_some(run), ListId::Random);
        if survey.fresh {
            self.hand_over(read, run);
        }
        let habits = &self.tenants[read.volume.index()].habits;
        let on_hit = hit || before.is_some();
        let prefetch = match self.config.policy {
            Policy::PrefetchAlways => true,
            Policy::PrefetchOnMiss => survey.missing,
            Policy::PrefetchOnHit => on_hit,
            _ => on_hit || survey.fresh && habits.expects_more(run, read.request_pages()),
        };
        if prefetch && read.ends_request() {
            let new_stream = self.config.policy == Policy::GrayBox && run.steps() == 2;
            let next = read.request.end..read.request.end + read.request_pages();
            self.tell_owners(read.volume, next, |pages| Note::Line { pages, new_stream });
        }
        self.trim_lines();
        read.pages.clone()
    }

    pub(super) fn load_line(&mut self, volume: Slot, pages: Range<u64>, new_stream: bool) {
        if self.allowance_pages < pages.end - pages.start {
            return;
        }
        let mut fetched = 0;
        for (key, mask) in tracks(volume, pages.clone()) {
            let (index, known) = self.admit(key, ListId::Sequential);
            let added = self.fetch(index, mask);
            if known && added != 0 {
                self.directory.raise(index, ListId::Sequential);
            }
            self.directory[index].ahead |= added;
            self.directory[index].set(Flag::Widened, false);
            fetched += count(added);
        }
        if fetched > 0 {
            self.tenants[volume.index()].workload.staging.fetched(false, fetched);
            if new_stream && self.gray_box.is_full_of_live_streams() {
                self.gray_box.grow(self.most_line_pages());
            }
            self.gray_box.push(volume, pages);
            self.trim_lines();
        }
    }

    /// Moves lines to the on-demand cache until the FIFO is within its size.
    fn trim_lines(&mut self) {
        while (self.gray_box.fifo.len() > self.gray_box.size_lines()
            || self.gray_box.pages > self.most_line_pages())
            && let Some(&oldest) = self.gray_box.fifo.keys().next()
        {
            let line = self.gray_box.remove(oldest);
            for (key, _) in tracks(line.volume, line.pages) {
                if let Some(index) = self.directory.find(key)
                    && self.directory[index].list() == ListId::Sequential
                {
                    self.directory.raise(index, ListId::Random);
                }
            }
        }
    }

    fn most_line_pages(&self) -> u64 {
        self.capacity_pages / 2
    }
}
