//! `remora scrub` and `remora rate-limit`.

use std::time::SystemTime;

use remora_drives::Size;
use remora_raid::ArrayStatus;

use super::arguments::Rate;
use super::output::Output;
use super::progress::follow;
use super::status;
use crate::control::Client;
use crate::error::{Code, Result};
use crate::requests::{RateLimit, Scrub};

pub fn scrub(client: &Client, array: Option<String>, wait: bool, output: Output) -> Result<()> {
    let array: ArrayStatus = client.call("POST", "scrub", &Scrub { array })?;
    if !wait {
        output.show(&array, |it| format!("Scrubbing {}; `remora status` shows how far.", it.name));
        return Ok(());
    }
    let array = wait_for_scrub(client, array)?;
    let result = array.last_scrub.unwrap_or_default();
    output.show(&array, |array| {
        let summary = format!("Scrubbed {}: {}.", array.name, status::findings(&result));
        [summary].into_iter().chain(status::lost(array)).collect::<Vec<_>>().join("\n")
    });
    match result.unrepairable_pages == 0 && array.lost.is_empty() {
        true => Ok(()),
        false => Err(Code::Unhealthy.because("restore from a backup what hosts cannot read")),
    }
}

pub fn stop_scrub(client: &Client, array: Option<String>, output: Output) -> Result<()> {
    let array: ArrayStatus = client.call("POST", "scrub/stop", &Scrub { array })?;
    output.show(&array, |array| format!("Array {} is no longer being scrubbed.", array.name));
    Ok(())
}

fn wait_for_scrub(client: &Client, array: ArrayStatus) -> Result<ArrayStatus> {
    let (result_before, was_running) = (array.last_scrub, array.scrub.is_some());
    let mut seen_running_at = 0;
    let array = follow(client, array, |array| {
        if array.scrub.is_some() {
            seen_running_at = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |it| it.as_secs());
        }
        array.scrub.is_some()
    })?;
    // A stop leaves the result of the scrub before. Two that end within a second may have the same.
    let is_earlier = result_before.is_none_or(|it| it.finished_at + 1 < seen_running_at);
    match was_running && array.last_scrub == result_before && is_earlier {
        true => Err(Code::Failed.because("the scrub was stopped before its end")),
        false => Ok(array),
    }
}

pub fn rate_limit(
    client: &Client,
    array: Option<String>,
    rate: Rate,
    output: Output,
) -> Result<()> {
    let body = RateLimit { array, bytes_per_second: rate.0.map(|Size(bytes)| bytes) };
    output.show(&client.call("PUT", "rate-limit", &body)?, |_: &RateLimit| match rate.0 {
        Some(rate) => format!("Rebuild, reshape and scrub are limited to {rate} a second."),
        None => "Rebuild, reshape and scrub have no limit.".into(),
    });
    Ok(())
}
