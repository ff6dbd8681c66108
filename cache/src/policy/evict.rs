//! Valuing the lists, and choosing what leaves.

use super::marginal::Return;
use super::read::Survey;
use super::streams::ESTABLISHED_STEPS;
use super::track::{Flag, Index, Key, ListId, Mask, NONE, Track, count, tracks};
use super::{Read, Shard};
use crate::Policy;

impl Shard {
    /// Learns from a read, before it moves anything, what the bottoms of the lists are worth.
    #[inline]
    pub(super) fn value(&mut self, read: &Read, survey: Survey) {
        let sequential_pages = self.directory.list(ListId::Sequential).pages;
        let Some(index) = survey.known.filter(|_| !survey.missing) else {
            return self.value_miss(read, sequential_pages);
        };
        let track = &self.directory[index];
        let list = track.list();
        // Read-ahead would hit in a smaller cache too.
        if !survey.guessed && self.marginal.samples_hit() && list != ListId::Hinted {
            self.marginal.hit(self.directory.depth(track), self.directory.list(list).pages);
        }
        match list {
            ListId::Random if self.is_at_bottom(track) => {
                self.balance.random_bottom_hits(1, sequential_pages);
            }
            ListId::Sequential if self.is_at_bottom(track) => {
                self.balance.sequential_bottom_hit(sequential_pages);
            }
            _ => {}
        }
    }

    fn value_miss(&mut self, read: &Read, sequential_pages: u64) {
        let missing = tracks(read.volume, read.pages.clone()).find_map(|(key, mask)| {
            let missing = mask & !self.directory.get(key).map_or(0, |track| track.held);
            (missing != 0).then_some((key, missing))
        });
        let found = missing.and_then(|(key, mask)| self.marginal.miss(key, mask));
        match found.filter(|_| self.is_adaptive()) {
            // A RANDOM list that is too short for its working set may see no hit at all.
            Some(Return { list: ListId::Random, beyond_pages, weight })
                if beyond_pages < self.capacity_pages / 8 =>
            {
                self.balance.random_bottom_hits(weight, sequential_pages);
            }
            Some(found) if found.list == ListId::Sequential => {
                self.balance.sequential_return(&found)
            }
            _ => {}
        }
    }

    /// Learns from a track that is being read ahead whether SEQ had let go of it.
    pub(super) fn value_refetch(&mut self, key: Key, pages: Mask) {
        if let Some(found) = self.marginal.fetched_again(key, pages)
            && found.list == ListId::Sequential
            && self.is_adaptive()
        {
            self.balance.sequential_return(&found);
        }
    }

    /// The paper's test, which takes a list's stamps to be evenly spread.
    #[inline]
    fn is_at_bottom(&self, track: &Track) -> bool {
        let list = self.directory.list(track.list());
        let oldest = self.directory.age(&self.directory[list.oldest]);
        let span = oldest.saturating_sub(self.directory.age(&self.directory[list.newest]));
        let height = oldest.saturating_sub(self.directory.age(track));
        height * list.pages <= self.balance.bottom_pages() * span
    }

    /// Evicts until the shard is within its size.
    #[inline]
    pub(super) fn make_room(&mut self) {
        if self.config.policy == Policy::LruBottom {
            self.spill_to_bottom();
        }
        while self.directory.pages() > self.capacity_pages {
            self.evict_one();
        }
    }

    /// Under LRU-Bottom, SEQ stands for the lowest tenth of the one list.
    fn spill_to_bottom(&mut self) {
        while let top = self.directory.list(ListId::Random)
            && top.pages > self.capacity_pages - self.capacity_pages / 10
        {
            self.directory.raise(top.oldest, ListId::Sequential);
        }
    }

    fn evict_one(&mut self) {
        let spent = self.directory.list(ListId::Spent);
        let unhinted = self.unhinted_victim();
        // A few spent tracks stay, since a host may be part of the way through them.
        let victim = if spent.pages > self.balance.bottom_pages() {
            Some(spent.oldest)
        } else if let Some(hinted) = self.hinted_victim(unhinted.is_none()) {
            return self.evict(hinted);
        } else {
            unhinted
        };
        let mut tails = ListId::ALL.into_iter().rev().map(|list| self.directory.list(list).oldest);
        let victim =
            victim.or_else(|| tails.find(|&tail| tail != NONE)).expect("the shard is full");
        let hinted = self.directory[victim].list() == ListId::Hinted;
        if hinted || !self.hints.any() || !self.keep_for_hint(victim) {
            self.evict(victim);
        }
    }

    /// The tail of RANDOM or of SEQ.
    fn unhinted_victim(&self) -> Option<Index> {
        let random = self.directory.list(ListId::Random);
        let sequential = self.directory.list(ListId::Sequential);
        if random.oldest == NONE || sequential.oldest == NONE {
            return [random.oldest, sequential.oldest].into_iter().find(|&index| index != NONE);
        }
        let age = |index| self.directory.age(&self.directory[index]);
        let from_sequential = match self.config.policy {
            Policy::Sarc | Policy::SarcPublished | Policy::SarcRamp => {
                if random.pages.min(sequential.pages) < self.balance.bottom_pages() {
                    age(sequential.oldest) > age(random.oldest)
                } else {
                    sequential.pages > self.balance.desired_pages()
                }
            }
            Policy::LruBottom => true,
            // SEQ holds the FIFO prefetch cache, which has its own size.
            _ => sequential.pages > self.capacity_pages / 2,
        };
        Some(if from_sequential { sequential.oldest } else { random.oldest })
    }

    fn evict(&mut self, index: Index) {
        let track = &self.directory[index];
        let (list, freed) = (track.list(), count(track.held));
        let tenant = &mut self.tenants[track.key.volume().index()];
        tenant.workload.staging.wasted(track.has(Flag::Widened), count(track.ahead));
        if track.ahead != 0 && track.run.steps() >= ESTABLISHED_STEPS {
            tenant.habits.reach.lacked_room();
        }
        if matches!(list, ListId::Random | ListId::Sequential) {
            self.marginal.evicted(track.key, track.held, list);
        }
        self.directory.remove(index);
        self.prefetch_victim(self.directory.list(list).oldest);
        self.totals.evicted_pages += freed;
        self.balance.evicted(freed, self.directory.list(ListId::Sequential).pages);
    }
}
