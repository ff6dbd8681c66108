//! The running arrays, and what commands do to them and their drives.

use std::cell::RefCell;
use std::num::NonZeroU64;

use futures_util::future::join_all;
use remora_drives::Size;
use remora_loop::{self as reactor, Task};
use remora_raid::{Array, ArrayStatus, Options};

use super::current::CurrentConfig;
use super::scrubs::scrub_on;
use super::startup;
use crate::config::{self, Config};
use crate::error::{Code, Result};
use crate::requests::{AddDrive, FailDrive, RateLimit, Scrub};

pub struct Arrays {
    /// With their names, in the configuration's order.
    arrays: Vec<(String, Array)>,
    config: CurrentConfig,
    scrub_timers: RefCell<Vec<Task<()>>>,
}

impl Arrays {
    pub(super) async fn start(config: CurrentConfig, options: Options) -> Result<Self> {
        let arrays = startup::start_all(&config.get(), options).await?;
        Ok(Self { arrays, config, scrub_timers: RefCell::default() })
    }

    pub(super) async fn stop(&self) {
        startup::stop_all(&self.arrays).await;
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &Array)> {
        self.arrays.iter().map(|(name, array)| (name.as_str(), array))
    }

    /// Those that have failed, and serve nothing.
    pub(super) fn failed(&self) -> impl Iterator<Item = (&str, &Array)> {
        self.iter().filter(|(_, array)| !array.is_serving())
    }

    /// The failed arrays that may have a volume. A blank namesake would be given to that volume's
    /// hosts, so none may be made. Of an array with no label to read, only the configuration can
    /// tell: `home` is the array on which it puts the volume.
    pub(super) fn failed_holders_of(
        &self,
        volume: &str,
        home: Option<&str>,
    ) -> impl Iterator<Item = &str> {
        self.failed()
            .filter(move |&(name, array)| {
                array.has_volume(volume) == Some(true) || home == Some(name)
            })
            .map(|(name, _)| name)
    }

    /// The named array, or the only one.
    pub(super) fn get(&self, name: Option<&str>) -> Result<(&str, &Array)> {
        let names = || self.iter().map(|(name, _)| name).collect::<Vec<_>>().join(", ");
        let found = match (name, &self.arrays[..]) {
            (None, [only]) => only,
            (None, _) => {
                let why = format!("there are several arrays: choose from {} with --array", names());
                return Err(Code::Invalid.because(why));
            }
            (Some(name), arrays) => {
                arrays.iter().find(|array| array.0 == name).ok_or_else(|| {
                    Code::NotFound
                        .because(format!("no array {name:?} is running: there is {}", names()))
                })?
            }
        };
        Ok((&found.0, &found.1))
    }

    pub async fn add_drive(&self, request: AddDrive) -> Result<ArrayStatus> {
        let (name, array) = self.get(request.array.as_deref())?;
        if config::is_path(&request.drive) && !request.drive.starts_with('/') {
            return Err(Code::Invalid.because("give the drive's whole path, from /"));
        }
        let is_in_memory = |it: &config::Array| it.name.value == name && it.is_in_memory();
        if config::is_memory(&request.drive) && !self.config.get().arrays.iter().any(is_in_memory) {
            return Err(Code::Refused.because(format!(
                "{} is lost at every stop, so it cannot join array {name}, whose drives last",
                request.drive
            )));
        }
        array.add_drive(&request.drive, request.force).await?;
        Ok(array.status().await)
    }

    pub async fn fail_drive(&self, request: FailDrive) -> Result<ArrayStatus> {
        let holder = match request.array {
            None => self.holder_of(&request.drive).await,
            named => named,
        };
        let array = self.get(holder.as_deref())?.1;
        array.fail_drive(&request.drive).await?;
        Ok(array.status().await)
    }

    async fn holder_of(&self, drive: &str) -> Option<String> {
        let is_named =
            |it: &remora_raid::DriveStatus| it.name == drive || it.id.to_string() == drive;
        let mut arrays = self.statuses().await;
        arrays.retain(|array| array.drives.iter().any(is_named));
        arrays.pop().filter(|_| arrays.is_empty()).map(|array| array.name)
    }

    pub(super) async fn statuses(&self) -> Vec<ArrayStatus> {
        join_all(self.arrays.iter().map(|(_, array)| array.status())).await
    }

    pub async fn scrub(&self, request: Scrub) -> Result<ArrayStatus> {
        let array = self.get(request.array.as_deref())?.1;
        array.start_scrub().await?;
        Ok(array.status().await)
    }

    pub fn set_rate_limit(&self, request: RateLimit) -> Result<RateLimit> {
        let (name, array) = self.get(request.array.as_deref())?;
        if let Some(rate) = request.bytes_per_second {
            config::check_rate(Size(rate)).map_err(|why| Code::Invalid.because(why))?;
        }
        array.set_rate_limit(request.bytes_per_second.and_then(NonZeroU64::new));
        Ok(RateLimit { array: Some(name.to_owned()), ..request })
    }

    pub(super) fn apply_settings(&self, config: &Config) {
        let mut timers = Vec::new();
        for settings in config.arrays.iter() {
            let Ok((name, array)) = self.get(Some(&settings.name)) else { continue };
            let spec = settings.spec();
            array.set_drives(spec.drives, spec.spares);
            array.set_rate_limit(settings.rate_limit.as_ref().and_then(|it| NonZeroU64::new(it.0)));
            let scrubs = settings.scrub.map(|it| scrub_on(it, name.to_owned(), array.clone()));
            timers.extend(scrubs.map(reactor::spawn));
        }
        self.scrub_timers.replace(timers);
    }

    pub(super) fn cancel_scheduled_scrubs(&self) {
        self.scrub_timers.take();
    }
}
