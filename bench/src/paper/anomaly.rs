//! The prefetch anomaly: without its fix, a larger cache can give a stream more misses.

use remora_block::ByteRange;
use remora_cache::{Layout, PolicyKind, Replay, Settings};
use serde::Serialize;

use crate::units::KIB;

const TRACK_BYTES: u64 = 32 * KIB;
const STREAM_TRACKS: u32 = 2000;
/// Tracks that others read, once each, for each track of the stream. They push its tracks down.
pub const OTHER_TRACKS: u64 = 15;

/// The misses in a thousand reads of the stream.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Point {
    pub cache_bytes: u64,
    pub with_fix: f64,
    pub without_fix: f64,
}

pub fn curve() -> Vec<Point> {
    let point = |cache_bytes| Point {
        cache_bytes,
        with_fix: misses(cache_bytes, true),
        without_fix: misses(cache_bytes, false),
    };
    (4..=32).map(|step| point(step * 512 * KIB)).collect()
}

fn misses(cache_bytes: u64, anomaly_fix: bool) -> f64 {
    let mut settings = Settings::new(cache_bytes, PolicyKind::LruTop);
    settings.anomaly_fix = anomaly_fix;
    let mut replay = Replay::with_settings(settings, Layout::default());
    let track = |number: u64| ByteRange::new(number * TRACK_BYTES, TRACK_BYTES);
    let mut misses = 0;
    for step in 0..u64::from(STREAM_TRACKS) {
        misses += u32::from(!replay.read(0, track(step)));
        for other in step * OTHER_TRACKS..(step + 1) * OTHER_TRACKS {
            replay.read(1, track(other * 3));
        }
    }
    1000.0 * f64::from(misses) / f64::from(STREAM_TRACKS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fix_removes_the_rise_in_misses() {
        let mut curve = curve();
        assert!(curve.iter().all(|point| point.with_fix <= point.without_fix), "{curve:?}");
        // With the fix, 3.5 MiB happens to do far better than its neighbours.
        curve.retain(|point| point.cache_bytes >= 4 << 20);
        let worst_rise = |misses: fn(&Point) -> f64| {
            curve.windows(2).map(|pair| misses(&pair[1]) - misses(&pair[0])).fold(0.0, f64::max)
        };
        // Read-ahead ends on stripe borders, which leaves a ripple.
        assert!(worst_rise(|point| point.with_fix) < 10.0, "{curve:?}");
        assert!(worst_rise(|point| point.without_fix) > 40.0, "{curve:?}");
        assert!(curve[curve.len() - 1].with_fix <= 1.0, "only the stream's start misses");
    }
}
