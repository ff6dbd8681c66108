//! Arrays joining and leaving a node that is running: by a reload, `create` or `array destroy`.

use std::rc::Rc;

use remora_drives::SystemOpener;
use remora_raid::{ArrayError, ArrayStatus, Destruction, Options};

use super::arrays::Arrays;
use super::current::CurrentConfig;
use super::exports::Exports;
use super::lock::ChangeLock;
use super::memory::Reservation;
use super::plan::Provisioner;
use super::protocols::Targets;
use super::startup::Running;
use super::watch::Watchers;
use crate::config::{self, Config};
use crate::error::{Code, Result};
use crate::requests::{ArrayEntry, CreateArray, DestroyArray};

pub struct Lineup {
    pub(super) config: CurrentConfig,
    pub(super) changes: ChangeLock,
    pub(super) options: Options,
    pub(super) memory: Rc<Reservation>,
    pub(super) arrays: Rc<Arrays>,
    pub(super) exports: Rc<Exports>,
    pub(super) provisioner: Rc<Provisioner>,
    pub(super) watchers: Rc<Watchers>,
    pub(super) targets: Targets,
}

impl Lineup {
    /// Formats the drives of an array that the configuration lists, and serves it.
    pub async fn create(&self, request: CreateArray) -> Result<ArrayStatus> {
        let _lock = self.changes.lock().await;
        let (config, name) = (self.config.get(), &request.array);
        let settings = self.check_request(&config, name, request.configured_as.as_ref())?;
        let settings = settings.ok_or_else(|| {
            Code::NotFound
                .because(format!("the configuration has no array {name}: add it, and reload"))
        })?;
        let failed = self.arrays.find(name);
        if let Some(running) = &failed {
            if running.array.is_serving() {
                let why = format!("array {name} is in use: run `remora array destroy` first");
                return Err(Code::Refused.because(why));
            }
            self.check_no_hosts(name).await?;
            // It keeps opening its drives, to look for labels.
            self.retire(running).await;
        }
        let created = async {
            self.memory.provide_for(self.arrays.all().count() + 1).await?;
            if !settings.is_in_memory() {
                let (opener, spec) = (SystemOpener::new(""), settings.spec());
                remora_raid::create_shaped(&opener, &spec, settings.shape(), request.force).await?;
            }
            Ok(())
        };
        let created: Result<()> = created.await;
        if created.is_ok() {
            tracing::info!(event = "array_created", array = name, "created an array");
        }
        if created.is_ok() || failed.is_some() {
            self.start_or_retry(settings).await;
        }
        created?;
        Ok(self.arrays.get(Some(name))?.array.status().await)
    }

    /// Stops serving an array, and clears its labels.
    pub async fn destroy(&self, request: DestroyArray) -> Result<Destruction> {
        let _lock = self.changes.lock().await;
        let name = &request.array;
        self.check_request(&self.config.get(), name, request.configured_as.as_ref())?;
        let running = self.arrays.get(Some(name))?;
        self.check_no_hosts(name).await?;
        self.retire(&running).await;
        match remora_raid::destroy(running.opener.clone(), &running.settings.spec()).await {
            Ok(destruction) => {
                tracing::warn!(event = "array_destroyed", array = name, "destroyed an array");
                self.provisioner.retry(&self.config.get()).await;
                Ok(destruction)
            }
            Err(error) => {
                self.start_or_retry(&running.settings).await;
                Err(error.into())
            }
        }
    }

    /// Starts the arrays of `config` that are not running, and returns warnings of blank ones.
    /// The caller holds the lock on changes.
    pub(super) async fn admit_listed(&self, config: &Config) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        for settings in config.arrays.iter().filter(|it| self.arrays.find(&it.name).is_none()) {
            let name = &settings.name;
            let provided = self.memory.provide_for(self.arrays.all().count() + 1).await;
            provided.map_err(|error| config.blame(name, error))?;
            match Running::start(settings, &self.options).await {
                Ok(running) => self.admit(running).await,
                Err(ArrayError::NotCreated(array)) => {
                    let why = format!("array {array} is not created yet: run `remora create`");
                    warnings.push(config.locate(name, why));
                }
                Err(error) => return Err(config.blame(name, error.into())),
            }
        }
        Ok(warnings)
    }

    /// Takes an array out of the node. The caller holds the lock on changes.
    pub(super) async fn retire(&self, running: &Running) {
        self.watchers.stop(running.name());
        self.arrays.remove(running.name());
        self.exports.refresh().await;
        running.stop().await;
    }

    async fn admit(&self, running: Running) {
        self.watchers.start(&running);
        self.arrays.insert(running);
        self.exports.refresh().await;
    }

    async fn start_or_retry(&self, settings: &config::Array) {
        let started = Running::start(settings, &self.options).await;
        self.admit(started.unwrap_or_else(|error| Running::retry(settings, &self.options, error)))
            .await;
        let config = self.config.get();
        self.arrays.apply_settings(&config, &settings.name);
        self.provisioner.retry(&config).await;
    }

    /// Returns the array's entry in the configuration, if it has one.
    fn check_request<'a>(
        &self,
        config: &'a Config,
        name: &str,
        expected: Option<&ArrayEntry>,
    ) -> Result<Option<&'a config::Array>> {
        let settings = config.array(name);
        if expected.is_some() && settings.map(ArrayEntry::of).as_ref() != expected {
            Err(Code::NotFound.because(format!("no array {name} is configured in that way")))
        } else if self.options.read_only {
            Err(Code::Refused.because(format!("array {name} is served read-only")))
        } else {
            Ok(settings)
        }
    }

    async fn check_no_hosts(&self, array: &str) -> Result<()> {
        let attached = self.targets.attached_hosts().await;
        let mut volumes = self.exports.all().into_iter().filter(|served| served.array == array);
        match volumes.find_map(|it| Some((attached.get(&it.volume.id)?, it.volume))) {
            None => Ok(()),
            Some((hosts, volume)) => Err(Code::Refused.because(format!(
                "volume {} of array {array} is attached by {}: detach it first",
                volume.name,
                hosts.join(", ")
            ))),
        }
    }
}
