//! `remora scrub` and `remora rate-limit`.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use remora_drives::Size;
use remora_raid::{ArrayState, ArrayStatus};

use super::arguments::Rate;
use super::output::Output;
use super::status;
use crate::control::Client;
use crate::error::{Code, Result};
use crate::requests::{RateLimit, Scrub};
use crate::status::Status;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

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

fn wait_for_scrub(client: &Client, mut array: ArrayStatus) -> Result<ArrayStatus> {
    let style = ProgressStyle::with_template("{wide_bar} {msg}").expect("the template is valid");
    let bar =
        ProgressBar::no_length().with_style(style).with_finish(indicatif::ProgressFinish::AndClear);
    while let Some(scrub) = array.scrub {
        let (what, progress) = array.rebuild.map_or(("scrub", scrub), |it| ("rebuild first", it));
        bar.set_length(progress.total_bytes);
        bar.set_position(progress.done_bytes);
        bar.set_message(format!("{what}: {}", status::progress(&progress)));
        std::thread::sleep(POLL_INTERVAL);
        let mut arrays = client.get::<Status>("status")?.arrays.into_iter();
        array = arrays.find(|it| it.name == array.name).unwrap_or_default();
    }
    match array.state {
        ArrayState::Failed => {
            Err(Code::Unavailable.because("the array failed: see `remora status`"))
        }
        _ => Ok(array),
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
        Some(rate) => format!("Rebuild and scrub are limited to {rate} a second."),
        None => "Rebuild and scrub have no limit.".into(),
    });
    Ok(())
}
