//! An array as its user sees it: one thing that lasts, through every failure and recovery.

use std::num::NonZeroU64;
use std::rc::Rc;

use remora_block::Export;
use remora_drives::Opener;
use remora_loop::sync::Listener;
use remora_loop::{self as reactor, ReactorId};

use crate::context::ArrayContext;
use crate::error::ArrayError;
use crate::mount::Mount;
use crate::options::Options;
use crate::spec::{ArraySpec, NewVolume};
use crate::status::ArrayStatus;
use crate::supervisor::{Supervisor, to_the_end};

/// An array, served by all the reactors and controlled from the first.
///
/// It runs until it is [stopped](Array::stop). Clones are the same array.
#[derive(Clone)]
pub struct Array(Rc<Supervisor>);

impl Array {
    /// Assembles, recovers and serves an array that was [created](crate::create) before.
    ///
    /// With too many members missing, even all, this still succeeds: the array is then
    /// [failed](crate::ArrayState::Failed), has no exports, and serves once they are back. An error
    /// means a mistake that waiting is unlikely to mend.
    pub async fn start(
        opener: Rc<dyn Opener>,
        spec: ArraySpec,
        options: Options,
    ) -> Result<Self, ArrayError> {
        assert_eq!(reactor::id(), ReactorId::FIRST, "arrays are controlled from the first reactor");
        Supervisor::start(ArrayContext::new(opener, spec, options)).await.map(Self)
    }

    /// An array that [`Array::start`] has just refused with `error`. It is failed for that reason,
    /// and keeps trying.
    pub fn retry(
        opener: Rc<dyn Opener>,
        spec: ArraySpec,
        options: Options,
        error: ArrayError,
    ) -> Self {
        assert_eq!(reactor::id(), ReactorId::FIRST, "arrays are controlled from the first reactor");
        Self(Supervisor::retry(ArrayContext::new(opener, spec, options), error))
    }

    /// How it is doing.
    pub async fn status(&self) -> ArrayStatus {
        self.0.status().await
    }

    /// Whether it is in any state but [failed](crate::ArrayState::Failed).
    pub fn is_serving(&self) -> bool {
        self.0.is_serving()
    }

    /// Whether it has a volume of this name. That is not known until one of its labels is read.
    pub fn has_volume(&self, name: &str) -> Option<bool> {
        self.0.has_volume(name)
    }

    /// Changes where its drives are looked for. No drive is formatted or taken out.
    pub fn set_drives(&self, drives: Vec<String>, spares: Vec<String>) {
        let mut spec = self.0.context.spec.borrow_mut();
        (spec.drives, spec.spares) = (drives, spares);
    }

    /// Its volumes. They stay while it is failed, and their requests fail meanwhile. If another
    /// node has served it by then, they come back as new exports.
    pub fn exports(&self) -> Vec<Export> {
        self.0.context.exports.all()
    }

    /// Resolves when its volumes, its members or its state next change, or a scrub ends.
    pub fn changed(&self) -> Listener {
        self.0.context.changed.listen()
    }

    /// Makes a volume that reads as zeros. The size is rounded up to a multiple of 4 KiB.
    pub async fn create_volume(
        &self,
        name: &str,
        size_bytes: u64,
        block_size: u32,
    ) -> Result<(), ArrayError> {
        self.create_volumes(vec![NewVolume { name: name.into(), size_bytes, block_size }]).await
    }

    /// Makes all of these volumes or none, at about the cost of one.
    pub async fn create_volumes(&self, volumes: Vec<NewVolume>) -> Result<(), ArrayError> {
        self.change(async move |mount| mount.volumes().create(volumes).await).await
    }

    /// Grows a volume.
    pub async fn resize_volume(&self, name: &str, size_bytes: u64) -> Result<(), ArrayError> {
        let name = name.to_owned();
        self.change(async move |mount| mount.volumes().resize(&name, size_bytes).await).await
    }

    /// Deletes a volume, and returns when its space is free.
    pub async fn delete_volume(&self, name: &str) -> Result<(), ArrayError> {
        let name = name.to_owned();
        self.change(async move |mount| mount.volumes().delete(&name).await).await
    }

    /// Adds a spare, on which a rebuild starts if a member is missing. Only `force` overwrites
    /// another array or a file system. A drive that the array has already is left as it is.
    pub async fn add_drive(&self, name: &str, force: bool) -> Result<(), ArrayError> {
        let name = name.to_owned();
        self.change(async move |mount| mount.drive_changes().add(&name, force).await).await
    }

    /// Takes a drive, given by name or identifier, out until it is added again. One that is out
    /// already no longer [needs replacing](crate::DriveStatus::needs_replacing), unless it is
    /// configured.
    pub async fn fail_drive(&self, name: &str) -> Result<(), ArrayError> {
        let name = name.to_owned();
        self.change(async move |mount| mount.drive_changes().fail(&name).await).await
    }

    /// Begins to take in these drives, and any room that the members have gained. A drive may be
    /// one of its spares. It has ended when the status no longer shows a
    /// [reshape](ArrayStatus::reshape). `force` is as for [`Array::add_drive`].
    pub async fn grow(&self, drives: Vec<String>, force: bool) -> Result<(), ArrayError> {
        self.change(async move |mount| mount.drive_changes().grow(&drives, force).await).await
    }

    /// Begins to copy a drive to a new one, and then lets go of it and clears its label. If the old
    /// one is out already, the new one is rebuilt in its place.
    pub async fn replace_drive(&self, old: &str, new: &str, force: bool) -> Result<(), ArrayError> {
        let (old, new) = (old.to_owned(), new.to_owned());
        self.change(async move |mount| mount.drive_changes().replace(&old, &new, force).await).await
    }

    /// Begins to empty a member onto the others, drops a spare, or forgets a drive that is out.
    /// Removing a drive that a reshape is still filling for the first time calls that off.
    pub async fn remove_drive(&self, name: &str) -> Result<(), ArrayError> {
        let name = name.to_owned();
        self.change(async move |mount| mount.drive_changes().remove(&name).await).await
    }

    /// Ends the scrub, if one is under way. What it has repaired stays so.
    pub async fn stop_scrub(&self) -> Result<(), ArrayError> {
        self.change(async |mount| mount.scrubs().stop().await).await
    }

    /// Starts a scrub, unless one is under way. It has ended when the status no longer shows it.
    pub async fn start_scrub(&self) -> Result<(), ArrayError> {
        self.change(async |mount| mount.scrubs().start().await).await
    }

    /// Limits rebuild, reshape and scrub to so many bytes of the volumes' data each second.
    pub fn set_rate_limit(&self, bytes_per_second: Option<NonZeroU64>) {
        self.0.context.rate_limit.set(bytes_per_second);
    }

    /// Finishes the requests under way, empties the journal, and lets go of the drives.
    ///
    /// After an error nothing is lost either: the next start recovers.
    pub async fn stop(&self) -> Result<(), ArrayError> {
        self.0.stop().await
    }

    pub(crate) async fn change(
        &self,
        work: impl AsyncFnOnce(&Mount) -> Result<(), ArrayError> + 'static,
    ) -> Result<(), ArrayError> {
        let mount = self.0.mount()?;
        to_the_end(async move {
            match work(&mount).await {
                Ok(()) => Ok(()),
                Err(error) => Err(mount.lifecycle().explain(error).await),
            }
        })
        .await
    }
}
