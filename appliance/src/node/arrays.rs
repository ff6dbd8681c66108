//! What commands do to arrays and their drives.

use std::num::NonZeroU64;

use futures_util::future::join_all;
use remora_loop as reactor;
use remora_raid::{Array, ArrayStatus};

use super::Node;
use super::scrubs::scrub_on;
use crate::Size;
use crate::config::{self, Config};
use crate::control::requests::{AddDrive, FailDrive, RateLimit, Scrub};
use crate::error::{Code, Result};

impl Node {
    /// The named array, or the only one.
    pub(super) fn array(&self, name: Option<&str>) -> Result<(&str, &Array)> {
        let names = || self.arrays.iter().map(|(name, _)| &**name).collect::<Vec<_>>().join(", ");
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
        let (name, array) = self.array(request.array.as_deref())?;
        if config::is_path(&request.drive) && !request.drive.starts_with('/') {
            return Err(Code::Invalid.because("give the drive's whole path, from /"));
        }
        let is_in_memory = |it: &config::Array| it.name.value == name && it.is_in_memory();
        if config::is_memory(&request.drive) && !self.config().arrays.iter().any(is_in_memory) {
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
        let array = self.array(holder.as_deref())?.1;
        array.fail_drive(&request.drive).await?;
        Ok(array.status().await)
    }

    async fn holder_of(&self, drive: &str) -> Option<String> {
        let is_named =
            |it: &remora_raid::DriveStatus| it.name == drive || it.id.to_string() == drive;
        let mut arrays = self.array_statuses().await;
        arrays.retain(|array| array.drives.iter().any(is_named));
        arrays.pop().filter(|_| arrays.is_empty()).map(|array| array.name)
    }

    pub(super) async fn array_statuses(&self) -> Vec<ArrayStatus> {
        join_all(self.arrays.iter().map(|(_, array)| array.status())).await
    }

    pub async fn scrub(&self, request: Scrub) -> Result<ArrayStatus> {
        let array = self.array(request.array.as_deref())?.1;
        array.start_scrub().await?;
        Ok(array.status().await)
    }

    pub fn set_rate_limit(&self, request: RateLimit) -> Result<RateLimit> {
        let (name, array) = self.array(request.array.as_deref())?;
        if let Some(rate) = request.bytes_per_second {
            config::check_rate(Size(rate)).map_err(|why| Code::Invalid.because(why))?;
        }
        array.set_rate_limit(request.bytes_per_second.and_then(NonZeroU64::new));
        Ok(RateLimit { array: Some(name.to_owned()), ..request })
    }

    pub(super) fn apply_array_settings(&self, config: &Config) {
        let mut timers = Vec::new();
        for settings in config.arrays.iter() {
            let Ok((name, array)) = self.array(Some(&settings.name)) else { continue };
            let spec = settings.spec();
            array.set_drives(spec.drives, spec.spares);
            array.set_rate_limit(settings.rate_limit.as_ref().and_then(|it| NonZeroU64::new(it.0)));
            let scrubs = settings.scrub.map(|it| scrub_on(it, name.to_owned(), array.clone()));
            timers.extend(scrubs.map(reactor::spawn));
        }
        self.scrub_timers.replace(timers);
    }
}
