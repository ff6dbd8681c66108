//! The gray-box paper's workloads: interleaved file sequences, each partly sequential.

use fastrand::Rng;
use remora_block::ByteRange;
use remora_cache::{Layout, PolicyKind, Replay, Settings};

const SEQUENCES: usize = 100;
const SEQUENTIALITY: f64 = 0.8;
const SAMPLES: usize = 50;
pub const REQUESTS_PER_SAMPLE: u64 = 2000;

#[derive(Clone, Copy, Debug)]
pub enum Mix {
    /// All sequences alike.
    Uniform,
    /// Half of them are random, and twice as busy as the others.
    NonUniform,
    /// Half of them are random. The others open one by one, and then most close again.
    Changing,
}

impl Mix {
    pub const ALL: [Self; 3] = [Self::Uniform, Self::NonUniform, Self::Changing];
}

/// What happened over `REQUESTS_PER_SAMPLE` requests.
#[derive(Default)]
pub struct Sample {
    /// Hits in the FIFO itself, without those on lines that had fallen out of it.
    pub hits: u64,
    /// What the technique gets if no line is ever evicted.
    pub theoretical_hits: u64,
    /// The size of the FIFO at the end.
    pub lines: u64,
    /// What an offline technique needs then: a line for each stream that will go on.
    pub optimal_lines: u64,
}

/// A sequence's next block, and how many blocks of its present stream came before it.
#[derive(Clone, Copy)]
struct Sequence {
    block: u64,
    step: u64,
}

pub struct Trial {
    mix: Mix,
    policy: PolicyKind,
    cache: Replay,
    random: Rng,
    sequences: Vec<Sequence>,
}

impl Trial {
    pub fn new(mix: Mix, policy: PolicyKind) -> Self {
        let mut random = Rng::with_seed(1);
        let start = |_| Sequence { block: random.u64(..1 << 40), step: 0 };
        let sequences = (0..SEQUENCES).map(start).collect();
        let cache = Replay::with_settings(Settings::new(16 << 20, policy), Layout::default());
        Self { mix, policy, cache, random, sequences }
    }

    pub fn run(mut self) -> Vec<Sample> {
        (0..SAMPLES).map(|number| self.sample(number)).collect()
    }

    fn sample(&mut self, number: usize) -> Sample {
        let half = SEQUENCES / 2;
        let open = match self.mix {
            Mix::Changing => half + (3 * number + 5).min(half).min(3 * (SAMPLES - number) + 7),
            _ => SEQUENCES,
        };
        let (before, mut sample) = (self.cache.statistics().prefetch_cache_hits, Sample::default());
        for _ in 0..REQUESTS_PER_SAMPLE {
            let (index, sequential) = match self.mix {
                Mix::Uniform => (self.random.usize(..open), true),
                Mix::NonUniform if self.random.u8(..3) > 0 => (self.random.usize(..half), false),
                Mix::NonUniform => (self.random.usize(half..open), true),
                Mix::Changing => {
                    let index = self.random.usize(..open);
                    (index, index >= half)
                }
            };
            sample.theoretical_hits += u64::from(self.request(index, sequential));
        }
        let statistics = self.cache.statistics();
        let going = self.sequences[..open].iter().filter(|sequence| sequence.step > 0);
        Sample {
            hits: statistics.prefetch_cache_hits - before,
            lines: statistics.prefetch_cache_lines,
            optimal_lines: going.count() as u64,
            ..sample
        }
    }

    /// Makes a sequence's next request, and returns whether it hits in theory.
    fn request(&mut self, index: usize, sequential: bool) -> bool {
        let Sequence { block, step } = self.sequences[index];
        self.cache.read(0, ByteRange::of_pages(block..block + 1));
        self.sequences[index] = match sequential && self.random.f64() < SEQUENTIALITY {
            true => Sequence { block: block + 1, step: step + 1 },
            false => Sequence { block: self.random.u64(..1 << 40), step: 0 },
        };
        match self.policy {
            PolicyKind::PrefetchAlways => step >= 1,
            PolicyKind::PrefetchOnMiss => step % 2 == 1,
            _ => step >= 2,
        }
    }
}
