//! What the paper tried.

use serde::Serialize;

use crate::units::GIB;

/// The loads of the paper's Table I, as shares of the peak. The first is the warm-up.
pub const LOADS: [f64; 7] = [1.0, 1.0, 0.95, 0.9, 0.8, 0.5, 0.1];

/// One of the paper's two configurations.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Configuration {
    pub name: &'static str,
    pub footprint_bytes: u64,
    /// Its response times at peak, for SARC, LRU-Top and LRU-Bottom.
    #[serde(skip)]
    pub published_ms: [f64; 3],
}

pub const CONFIGURATIONS: [Configuration; 2] = [
    Configuration {
        name: "cache-sensitive",
        footprint_bytes: 100 * GIB / 16,
        published_ms: [5.18, 33.35, 8.92],
    },
    Configuration {
        name: "cache-insensitive",
        footprint_bytes: 3206 * GIB / 16,
        published_ms: [6.87, 8.62, 15.26],
    },
];
