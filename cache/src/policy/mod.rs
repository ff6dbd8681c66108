//! What to fetch and what to keep. Nothing here does I/O or reads a clock.
//!
//! A policy is a module here that implements [`CachePolicy`], a [`PolicyKind`], and an arm of
//! [`build`].

mod fifo;
mod gray_box;
pub mod interface;
mod published;
mod rate;
mod read_ahead;
mod run_lengths;
mod sarc;
#[cfg(test)]
mod tests;

use self::gray_box::{GrayBox, Technique};
use self::interface::CachePolicy;
use self::published::{Degree, Published, Replacement};
use self::sarc::Sarc;
use crate::config::{PolicyKind, Settings};

/// One shard's instance of the configured policy. Nothing else asks which policy that is.
pub fn build(settings: Settings) -> Box<dyn CachePolicy> {
    let published =
        |replacement, degree| Box::new(Published::new(replacement, degree, settings.anomaly_fix));
    let gray_box = |technique| Box::new(GrayBox::new(technique));
    match settings.policy {
        PolicyKind::Sarc => Box::new(Sarc::new(settings.anomaly_fix)),
        PolicyKind::SarcPublished => published(Replacement::Sarc, Degree::Fixed),
        PolicyKind::SarcRamp => published(Replacement::Sarc, Degree::Ramp),
        PolicyKind::Lru => published(Replacement::Lru, Degree::Zero),
        PolicyKind::LruTop => published(Replacement::Lru, Degree::Fixed),
        PolicyKind::LruBottom => published(Replacement::LruBottom, Degree::Fixed),
        PolicyKind::PrefetchAlways => gray_box(Technique::Always),
        PolicyKind::PrefetchOnMiss => gray_box(Technique::OnMiss),
        PolicyKind::PrefetchOnHit => gray_box(Technique::OnHit),
        PolicyKind::GrayBox => gray_box(Technique::Switching),
    }
}
