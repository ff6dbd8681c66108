//! Foreseeing what `serve` would make of a configuration. Nothing is changed, and an appliance that
//! is running is not disturbed.
//!
//! `tests/test_check.py` holds each refusal here to that of `serve`.

mod arrays;
mod drives;
mod running;
mod volumes;

use std::path::Path;

use remora_pages::PAGE_BYTES;

use crate::config::Config;
use crate::control::socket;
use crate::error::Result;
use crate::node::memory;
use crate::ports::Port;
use arrays::Outlook;
pub use running::Running;

/// Refuses what would stop `serve`, and returns warnings of what it would put up with.
pub fn check(config: &Config, socket: &Path) -> Result<Vec<String>> {
    let running = Running::at(socket);
    if running.is_none() {
        socket::probe(socket)?;
    }
    for address in config.listeners() {
        let is_ours = running.as_ref().is_some_and(|it| it.may_listen_on(address.port()));
        Port::probe(config, address, is_ours)?;
    }
    let memory_bytes = memory::pages_needed(config)? as u64 * PAGE_BYTES;

    let seen = drives::look(config, running.as_ref(), memory_bytes)?;
    let outlooks: Vec<Outlook> = (config.arrays.iter().zip(seen))
        .map(|(array, seen)| Outlook::of(config, array, &seen, running.as_ref()))
        .collect();
    // One array that starts, or waits for its drives, is enough for `serve`.
    if outlooks.iter().all(|it| it.refusal.is_some() || it.needs_create)
        && let Some(refusal) = outlooks.iter().find_map(|it| it.refusal.clone())
    {
        return Err(refusal);
    }
    let rooms = outlooks.iter().filter_map(|it| it.room.clone()).collect();
    let about_volumes = volumes::check(config, rooms)?;
    let about_arrays = outlooks.into_iter().flat_map(Outlook::into_warnings);
    Ok(config.warnings.iter().cloned().chain(about_arrays).chain(about_volumes).collect())
}
