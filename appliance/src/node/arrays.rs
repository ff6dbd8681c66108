//! The running arrays, and their scrubs and rate limits.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::rc::Rc;

use futures_util::future::join_all;
use remora_drives::Size;
use remora_loop::{self as reactor, Task};
use remora_raid::ArrayStatus;

use super::current::CurrentConfig;
use super::scrubs::scrub_on;
use super::startup::Running;
use crate::config::{self, Config};
use crate::error::{Code, Result};
use crate::requests::{ArrayNames, RateLimit, Scrub};

pub struct Arrays {
    /// In the configuration's order.
    running: RefCell<Vec<Rc<Running>>>,
    config: CurrentConfig,
    scrub_timers: RefCell<BTreeMap<String, Task<()>>>,
}

impl Arrays {
    pub(super) fn new(running: Vec<Running>, config: CurrentConfig) -> Self {
        let running = RefCell::new(running.into_iter().map(Rc::new).collect());
        Self { running, config, scrub_timers: RefCell::default() }
    }

    pub(super) async fn stop(&self) {
        join_all(self.all().map(async |it| it.stop().await)).await;
    }

    /// Those that there are now.
    pub(super) fn all(&self) -> impl Iterator<Item = Rc<Running>> + use<> {
        self.running.borrow().clone().into_iter()
    }

    /// The caller holds the lock on changes.
    pub(super) fn insert(&self, running: Running) {
        assert!(self.find(running.name()).is_none(), "an array runs once");
        self.running.borrow_mut().push(Rc::new(running));
    }

    /// The caller holds the lock on changes, and stops the array.
    pub(super) fn remove(&self, name: &str) {
        self.running.borrow_mut().retain(|it| it.name() != name);
        self.scrub_timers.borrow_mut().remove(name);
    }

    /// The names of those that have failed, and serve nothing.
    pub(super) fn failed(&self) -> impl Iterator<Item = String> {
        self.all().filter(|it| !it.array.is_serving()).map(|it| it.name().to_owned())
    }

    /// The failed arrays that may have a volume. A blank namesake would be given to that volume's
    /// hosts, so none may be made. Of an array with no label to read, only the configuration can
    /// tell: `home` is the array on which it puts the volume.
    pub(super) fn failed_holders_of(
        &self,
        volume: &str,
        home: Option<&str>,
    ) -> impl Iterator<Item = String> {
        let failed = self.all().filter(|it| !it.array.is_serving());
        failed
            .filter(move |it| it.array.has_volume(volume) == Some(true) || home == Some(it.name()))
            .map(|it| it.name().to_owned())
    }

    pub(super) fn find(&self, name: &str) -> Option<Rc<Running>> {
        self.running.borrow().iter().find(|it| it.name() == name).cloned()
    }

    /// The named array, or the only one. One that is yet to be created counts.
    pub(super) fn get(&self, name: Option<&str>) -> Result<Rc<Running>> {
        let ArrayNames { running, uncreated } = self.names();
        let known = [running.clone(), uncreated].concat();
        let name = match (name, &known[..]) {
            (Some(name), _) => name,
            (None, [only]) => only,
            (None, _) => {
                let names = known.join(", ");
                let why = format!("there are several arrays: choose from {names} with --array");
                return Err(Code::Invalid.because(why));
            }
        };
        self.find(name).ok_or_else(|| {
            let others = if running.is_empty() { "none".into() } else { running.join(", ") };
            Code::NotFound.because(format!("no array {name:?} is running: there is {others}"))
        })
    }

    pub fn names(&self) -> ArrayNames {
        let config = self.config.get();
        let listed = config.arrays.iter().map(|array| &array.name.value);
        ArrayNames {
            running: self.all().map(|it| it.name().to_owned()).collect(),
            uncreated: listed.filter(|name| self.find(name).is_none()).cloned().collect(),
        }
    }

    pub(super) async fn statuses(&self) -> Vec<ArrayStatus> {
        join_all(self.all().map(async |it| it.array.status().await)).await
    }

    pub async fn scrub(&self, request: Scrub) -> Result<ArrayStatus> {
        let array = &self.get(request.array.as_deref())?.array;
        array.start_scrub().await?;
        Ok(array.status().await)
    }

    pub async fn stop_scrub(&self, request: Scrub) -> Result<ArrayStatus> {
        let array = &self.get(request.array.as_deref())?.array;
        array.stop_scrub().await?;
        Ok(array.status().await)
    }

    pub fn set_rate_limit(&self, request: RateLimit) -> Result<RateLimit> {
        let running = self.get(request.array.as_deref())?;
        if let Some(rate) = request.bytes_per_second {
            config::check_rate(Size(rate)).map_err(|why| Code::Invalid.because(why))?;
        }
        running.array.set_rate_limit(request.bytes_per_second.and_then(NonZeroU64::new));
        Ok(RateLimit { array: Some(running.name().to_owned()), ..request })
    }

    /// Gives one array its lists of drives, its rate limit and its schedule.
    pub(super) fn apply_settings(&self, config: &Config, name: &str) {
        let mut all = self.running.borrow_mut();
        all.sort_by_key(|it| {
            let place = config.arrays.iter().position(|array| array.name.value == it.name());
            place.unwrap_or(usize::MAX)
        });
        let mut timers = self.scrub_timers.borrow_mut();
        timers.remove(name);
        let Some(running) = all.iter_mut().find(|it| it.name() == name) else { return };
        let Some(wanted) = config.array(name) else { return };
        let Running { settings, array, .. } = Rc::make_mut(running);
        (settings.drives, settings.spares) = (wanted.drives.clone(), wanted.spares.clone());
        let spec = wanted.spec();
        array.set_drives(spec.drives, spec.spares);
        array.set_rate_limit(wanted.rate_limit.as_ref().and_then(|it| NonZeroU64::new(it.0)));
        if let Some(schedule) = wanted.scrub {
            let timer = reactor::spawn(scrub_on(schedule, name.to_owned(), array.clone()));
            timers.insert(name.to_owned(), timer);
        }
    }

    pub(super) fn cancel_scheduled_scrubs(&self) {
        self.scrub_timers.take();
    }
}
