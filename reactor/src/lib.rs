//! The per-core loop.
