//! An admin queue: which part of the controller each command goes to.

use std::rc::Rc;
use std::sync::Arc;

use remora_nvme_spec::Status;

use super::events::Events;
use super::features::Features;
use super::identify::identify;
use super::keep_alive::KeepAlive;
use super::log::Logs;
use super::namespace::Namespace;
use super::plan::{Answer, Plan, Reply, Work, require};
use super::properties::Properties;
use crate::parse::{AdminCommand, HostBuffer, Property};
use crate::registry::{Controller, RegistryClient};
use crate::resources::Resources;
use crate::transport::{Path, Profile};

/// Abort's result: the command was not aborted, and will complete as usual.
const NOT_ABORTED: u32 = 1;

pub(super) struct AdminQueue {
    registry: RegistryClient,
    controller: Arc<Controller>,
    transport: Profile,
    properties: Properties,
    keep_alive: Rc<KeepAlive>,
    events: Rc<Events>,
    features: Features,
    logs: Logs,
}

impl AdminQueue {
    /// A discovery controller has no `namespace`.
    pub fn new(
        registry: RegistryClient,
        controller: Arc<Controller>,
        namespace: Option<Rc<Namespace>>,
        resources: &Resources,
        path: Path,
        transport: Profile,
    ) -> Self {
        let keep_alive = Rc::new(KeepAlive::new(registry.clone(), namespace.is_none()));
        let events = Rc::new(Events::new(namespace.clone()));
        let features =
            Features::new(controller.host.id, namespace, keep_alive.clone(), events.clone());
        let blocks = resources.blocks.clone();
        let logs = Logs::new(
            registry.clone(),
            controller.clone(),
            events.clone(),
            blocks,
            path,
            transport,
        );
        let properties = Properties::default();
        Self { registry, controller, transport, properties, keep_alive, events, features, logs }
    }

    pub fn keep_alive(&self) -> &KeepAlive {
        &self.keep_alive
    }

    pub fn events(&self) -> &Events {
        &self.events
    }

    pub fn plan(self: Rc<Self>, command: AdminCommand, buffer: HostBuffer) -> Result<Plan, Status> {
        let may_run = command == AdminCommand::KeepAlive || self.properties.is_ready();
        require(may_run, Status::SEQUENCE_ERROR)?;
        match command {
            AdminCommand::KeepAlive => {
                self.keep_alive.restart();
                Ok(Plan::answer(Status::SUCCESS))
            }
            AdminCommand::Identify(command) => Plan::with_bytes(buffer, async move |_| {
                identify(&self.controller, &self.transport, command, buffer)
            }),
            AdminCommand::GetLogPage(page) => {
                Plan::with_bytes(buffer, async move |_| self.logs.get(page, buffer).await)
            }
            AdminCommand::GetFeatures(feature) => {
                Plan::with_bytes(buffer, async move |_| self.features.get(feature, buffer))
            }
            AdminCommand::SetFeatures(feature) => {
                Plan::with_bytes(buffer, async move |_| self.features.set(feature).await)
            }
            AdminCommand::AsynchronousEventRequest => {
                let event = self.events.clone().request();
                let work = Work::Task(Box::new(|_| Box::pin(event)));
                Ok(Plan { work, ..Plan::answer(Status::SUCCESS) })
            }
            AdminCommand::Abort => {
                Plan::with_bytes(buffer, async |_| Ok(Reply::value(NOT_ABORTED)))
            }
            AdminCommand::Unknown => Err(Status::INVALID_OPCODE),
        }
    }

    pub fn get_property(&self, property: Property) -> Answer {
        self.properties.get(property).map(Reply::value)
    }

    pub async fn set_property(&self, property: Property, value: u32) -> Answer {
        let transition = self.properties.set(property, value)?;
        if transition.is_reset {
            self.features.reset();
            self.events.reset();
        }
        if let Some(serves) = transition.serves {
            self.registry.ask(move |registry, queue| registry.set_enabled(queue, serves)).await;
        }
        self.properties.update_status();
        Ok(Reply::done())
    }
}

#[cfg(test)]
mod tests {
    use remora_nvme_spec::register::{self, configuration};
    use remora_nvme_spec::{Command, feature};

    use super::*;
    use crate::command::rig::{PROFILE, Rig, Subsystem, carry_out, path, to_host};
    use crate::parse::Feature;

    const CONFIGURATION: Property = Property { offset: register::CONFIGURATION, bytes: Some(4) };

    fn queue(rig: &Rig) -> Rc<AdminQueue> {
        let (registry, controller) = (rig.registry.clone(), rig.controller.clone());
        AdminQueue::new(
            registry,
            controller,
            rig.namespace.clone(),
            &rig.resources,
            path(),
            PROFILE,
        )
        .into()
    }

    async fn run(queue: &Rc<AdminQueue>, command: AdminCommand) -> Reply {
        carry_out(queue.clone().plan(command, to_host(0)), &[]).await
    }

    #[test]
    fn only_keep_alive_runs_before_the_controller_is_enabled() {
        Rig::run(Subsystem::Volume, async |rig| {
            let queue = queue(&rig);
            assert_eq!(run(&queue, AdminCommand::KeepAlive).await.status, Status::SUCCESS);
            assert_eq!(run(&queue, AdminCommand::Abort).await.status, Status::SEQUENCE_ERROR);
            queue.set_property(CONFIGURATION, configuration::ENABLE).await.unwrap();
            assert_eq!(run(&queue, AdminCommand::Abort).await.result, 1);
            assert_eq!(run(&queue, AdminCommand::Unknown).await.status, Status::INVALID_OPCODE);
        });
    }

    #[test]
    fn a_reset_detaches_the_host_and_forgets_its_features() {
        Rig::run(Subsystem::Volume, async |rig| {
            let (queue, id) = (queue(&rig), feature::ARBITRATION);
            let get = AdminCommand::GetFeatures(Feature {
                namespace: 0,
                id,
                select: 0,
                save: false,
                value: 0,
            });
            queue.set_property(CONFIGURATION, configuration::ENABLE).await.unwrap();
            run(&queue, AdminCommand::parse(&Command::set_feature(id, 5))).await;
            assert_eq!(
                (run(&queue, get).await.result, rig.target.attached_hosts().await.len()),
                (5, 1)
            );
            assert_eq!(crate::attached_hosts().await.len(), 1, "the released function sees it too");

            queue.set_property(CONFIGURATION, 0).await.unwrap();
            assert_eq!(rig.target.attached_hosts().await, []);
            queue.set_property(CONFIGURATION, configuration::ENABLE).await.unwrap();
            let reply = run(&queue, get).await;
            assert_eq!((reply.status, reply.result), (Status::SUCCESS, 0));
        });
    }
}
