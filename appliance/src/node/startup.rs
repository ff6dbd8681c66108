//! Starting and stopping the arrays, each whatever becomes of the others.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use remora_drives::SystemOpener;
use remora_raid::{Array, ArrayError, Options};

use crate::config::{self, Config};
use crate::error::Result;

/// How long an array waits for its last member before it starts without it.
const MEMBER_WAIT: Duration = Duration::from_secs(3);
/// The same while the machine is booting, when Linux may still be finding drives.
const MEMBER_WAIT_AT_BOOT: Duration = Duration::from_secs(20);
const BOOT_TIME: Duration = Duration::from_secs(90);

/// An array that has been started.
#[derive(Clone)]
pub struct Running {
    /// As at its start, but with the drives of the last reload.
    pub settings: config::Array,
    pub array: Array,
    /// Drives in memory last as long as this does.
    pub opener: Rc<SystemOpener>,
}

impl Running {
    pub async fn start(settings: &config::Array, options: &Options) -> Result<Self, ArrayError> {
        let opener = Rc::new(SystemOpener::new(""));
        if settings.is_in_memory() {
            remora_raid::create_shaped(&*opener, &settings.spec(), settings.shape(), false).await?;
        }
        let array = Array::start(opener.clone(), settings.spec(), patient(options)).await?;
        Ok(Self { settings: settings.clone(), array, opener })
    }

    /// One that was refused with `error`. It is failed, and keeps trying.
    pub fn retry(settings: &config::Array, options: &Options, error: ArrayError) -> Self {
        let opener = Rc::new(SystemOpener::new(""));
        let array = Array::retry(opener.clone(), settings.spec(), patient(options), error);
        Self { settings: settings.clone(), array, opener }
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    pub async fn stop(&self) {
        if let Err(error) = self.array.stop().await {
            tracing::warn!(array = self.name(), %error, "the next start will recover the array");
        }
    }
}

/// Only if all the arrays are refused is the node.
pub async fn start_all(config: &Config, options: &Options) -> Result<Vec<Running>> {
    let outcomes = join_all(config.arrays.iter().map(|it| Running::start(it, options))).await;
    let is_any_started = outcomes.iter().any(Result::is_ok);
    let running = |(settings, outcome): (&config::Array, Result<Running, ArrayError>)| match outcome
    {
        Ok(running) => Ok(running),
        Err(error) if is_any_started => Ok(Running::retry(settings, options, error)),
        Err(error) => Err(config.blame(&settings.name, error.into())),
    };
    config.arrays.iter().zip(outcomes).map(running).collect()
}

fn patient(options: &Options) -> Options {
    let mut options = options.clone();
    options.member_wait = member_wait(time_since_boot());
    options
}

fn member_wait(since_boot: Duration) -> Duration {
    BOOT_TIME.saturating_sub(since_boot).clamp(MEMBER_WAIT, MEMBER_WAIT_AT_BOOT)
}

fn time_since_boot() -> Duration {
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    Duration::try_from(now).unwrap_or(Duration::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_is_waited_for_longer_while_the_machine_boots() {
        let waits = [5, 80, 3600].map(|up| member_wait(Duration::from_secs(up)).as_secs());
        assert_eq!(waits, [20, 10, 3]);
    }
}
