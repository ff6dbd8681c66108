//! Providing the volumes that a configuration lists: all is planned before anything is changed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use remora_drives::Size;
use remora_raid::{ArrayState, ArrayStatus, NewVolume};

use super::arrays::Arrays;
use super::exports::{Exports, Served};
use super::volumes::Volumes;
use crate::config::{self, Config, DEFAULT_BLOCK_SIZE};
use crate::error::{Code, Result};
use crate::status::Problem;

/// What is to be done on one array.
struct Plan {
    /// With `free_bytes` as it will be afterwards, once deletions have ended.
    array: ArrayStatus,
    new: Vec<NewVolume>,
    /// Names, and their new sizes.
    grown: Vec<(String, u64)>,
}

impl Plan {
    fn new(mut array: ArrayStatus) -> Self {
        array.free_bytes += array.freeing_bytes;
        Self { array, new: Vec::new(), grown: Vec::new() }
    }

    /// Whether it needs room that a volume which is being deleted still has.
    fn awaits_deletion(&self) -> bool {
        self.array.free_bytes < self.array.freeing_bytes
    }

    fn take_room(&mut self, had_bytes: u64, size_bytes: u64) -> Result<()> {
        let ArrayStatus { name, extent_bytes, free_bytes, .. } = &mut self.array;
        let most = had_bytes.next_multiple_of(*extent_bytes) + *free_bytes;
        if size_bytes > most {
            let most = most >> 20;
            let why = format!("array {name} has room for this volume to be {most}MiB at most");
            return Err(Code::NoSpace.because(why));
        }
        *free_bytes = most - size_bytes.next_multiple_of(*extent_bytes);
        Ok(())
    }
}

/// Makes the configuration's volumes exist. Its callers hold the lock on changes.
pub struct Provisioner {
    arrays: Rc<Arrays>,
    exports: Rc<Exports>,
    volumes: Rc<Volumes>,
    /// Some volumes are waiting for a deletion to end, or for their array to come back.
    has_deferred_volumes: Cell<bool>,
    /// Why the last [retry](Self::retry) failed, unless a reload has succeeded since.
    problem: RefCell<Option<Problem>>,
}

impl Provisioner {
    pub fn new(arrays: Rc<Arrays>, exports: Rc<Exports>, volumes: Rc<Volumes>) -> Self {
        let (has_deferred_volumes, problem) = Default::default();
        Self { arrays, exports, volumes, has_deferred_volumes, problem }
    }

    pub fn has_deferred_volumes(&self) -> bool {
        self.has_deferred_volumes.get()
    }

    pub fn problem(&self) -> Option<Problem> {
        self.problem.borrow().clone()
    }

    /// As [`Self::provide`], when no command waits for the outcome. A failure becomes a problem.
    pub async fn retry(&self, config: &Config) {
        if let Err(error) = self.provide(config).await {
            let next = "Correct the configuration, then run `remora reload`.".into();
            self.problem.replace(Some(Problem { what: error.message, next }));
        }
    }

    /// Makes and grows the volumes that `config` lists, if there is room for all of them. Those of
    /// an array that has failed or is not created wait for it, and those that need a deleted
    /// volume's room wait for that. Returns warnings.
    pub async fn provide(&self, config: &Config) -> Result<Vec<String>> {
        let mut plans = BTreeMap::new();
        for status in self.arrays.statuses().await {
            if status.state != ArrayState::Failed && !status.read_only {
                plans.insert(status.name.clone(), Plan::new(status));
            }
        }
        let mut warnings = Vec::new();
        for wanted in &config.volumes {
            if let Some(plan) = plans.get_mut(&config.array_of(wanted).name.value) {
                warnings.extend(self.add_to_plan(plan, config, wanted)?);
            }
        }
        self.volumes.check_count(plans.values().map(|plan| plan.new.len()).sum())?;
        self.has_deferred_volumes.set(false);
        let mut outcome = Ok(());
        for (name, plan) in plans {
            let done = match plan.awaits_deletion() {
                true => Err(Code::Unavailable.because("a volume is still being deleted")),
                false => self.carry_out(&name, plan).await,
            };
            match done {
                Err(error) if error.code == Code::Unavailable => {
                    self.has_deferred_volumes.set(true);
                    warnings.push(format!("new volumes of array {name} wait: {}", error.message));
                }
                done => outcome = outcome.and(done),
            }
        }
        self.exports.refresh().await;
        outcome?;
        self.problem.take();
        Ok(warnings)
    }

    /// Returns a warning, if there is one.
    fn add_to_plan(
        &self,
        plan: &mut Plan,
        config: &Config,
        wanted: &config::Volume,
    ) -> Result<Option<String>> {
        let name = wanted.name.value.clone();
        let size_bytes = config::volume_bytes(wanted.size.value).expect("the size was checked");
        let existing = self.exports.get(&name).ok();
        existing.iter().try_for_each(|served| check_unchanged(config, wanted, served))?;
        let elsewhere =
            self.arrays.failed_holders_of(&name, None).find(|array| *array != plan.array.name);
        if let Some(array) = elsewhere.filter(|_| existing.is_none()) {
            let message =
                format!("{name} is not made, since failed array {array} has one of that name");
            return Ok(Some(config.locate(&wanted.name, message)));
        }
        let had_bytes = existing.as_ref().map_or(0, |served| served.volume.size());
        if size_bytes <= had_bytes {
            let message = format!("{name} has {}, and never shrinks", Size(had_bytes));
            return Ok((size_bytes < had_bytes).then(|| config.locate(&wanted.size, message)));
        }
        plan.take_room(had_bytes, size_bytes).map_err(|why| config.blame(&wanted.size, why))?;
        let block_size = wanted.block_size.as_ref().map_or(DEFAULT_BLOCK_SIZE, |it| it.value);
        match existing {
            Some(_) => plan.grown.push((name, size_bytes)),
            None => plan.new.push(NewVolume { name, size_bytes, block_size }),
        }
        Ok(None)
    }

    async fn carry_out(&self, name: &str, Plan { new, grown, .. }: Plan) -> Result<()> {
        if !new.is_empty() {
            self.volumes.create_all(name, new).await?;
        }
        for (volume, size_bytes) in grown {
            self.volumes.grow(name, &volume, size_bytes).await?;
        }
        Ok(())
    }
}

fn check_unchanged(config: &Config, wanted: &config::Volume, served: &Served) -> Result<()> {
    let Served { array, volume } = served;
    if config.array_of(wanted).name.value != *array {
        let why = format!("{} is on array {array}, and cannot move: name that", volume.name);
        return Err(config.blame(&wanted.name, Code::Invalid.because(why)));
    }
    match &wanted.block_size {
        Some(block_size) if block_size.value != volume.block_size => {
            let (name, had) = (&volume.name, volume.block_size);
            let why =
                format!("{name} was made with blocks of {had} bytes, and keeps them: write {had}");
            Err(config.blame(block_size, Code::Invalid.because(why)))
        }
        _ => Ok(()),
    }
}
