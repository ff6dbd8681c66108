//! The bar that `--wait` shows, and the polling behind it.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use remora_raid::{ArrayState, ArrayStatus, Progress};

use super::output::remark;
use super::status;
use crate::control::Client;
use crate::error::{Code, Result};
use crate::status::{Status, reshape_name};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Follows an array for as long as `is_under_way` holds, and returns its status then.
pub fn follow(
    client: &Client,
    mut array: ArrayStatus,
    mut is_under_way: impl FnMut(&ArrayStatus) -> bool,
) -> Result<ArrayStatus> {
    let style = ProgressStyle::with_template("{wide_bar} {msg}").expect("the template is valid");
    let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
    let mut was_stuck = false;
    loop {
        if array.state == ArrayState::Failed {
            return Err(Code::Unavailable.because("the array failed: see `remora status`"));
        } else if !is_under_way(&array) {
            return Ok(array);
        }
        let (what, progress) = foremost(&array);
        bar.set_length(progress.total_bytes);
        bar.set_position(progress.done_bytes);
        bar.set_message(format!("{what}: {}", status::progress(&progress)));
        // A script has no bar, and must learn of this too.
        let is_stuck = array.rebuild.is_none() && array.reshape.is_some_and(|it| it.is_waiting);
        if is_stuck && !was_stuck {
            bar.suspend(|| {
                remark(&format!("The {what} is waiting for a drive: see `remora status`."))
            });
        }
        was_stuck = is_stuck;
        std::thread::sleep(POLL_INTERVAL);
        let mut arrays = client.get::<Status>("status")?.arrays.into_iter();
        let is_gone = || Code::NotFound.because(format!("array {} has left the node", array.name));
        array = arrays.find(|it| it.name == array.name).ok_or_else(is_gone)?;
    }
}

/// The sweep that any others wait for.
fn foremost(array: &ArrayStatus) -> (&'static str, Progress) {
    let rebuild = array.rebuild.map(|progress| ("rebuild", progress));
    let reshape = array.reshape.map(|it| (reshape_name(it.kind), it.progress));
    rebuild.or(reshape).unwrap_or(("scrub", array.scrub.unwrap_or_default()))
}
