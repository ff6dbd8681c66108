//! The two commands that carry one queue's authentication (Base, 6.1 and 6.2).

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use remora_nvme_spec::Status;

use super::lifecycle::{Lifecycle, QueueState};
use super::plan::{Answer, Reply, require};
use crate::auth::{AuthResult, Authenticator, Parties, Worker};
use crate::parse::{HostBuffer, Security};
use crate::registry::{Controller, RegistryClient};

pub(super) struct Authentication {
    registry: RegistryClient,
    controller: Arc<Controller>,
    lifecycle: Rc<Lifecycle>,
    /// `None` while it is working on a message.
    authenticator: RefCell<Option<Authenticator>>,
}

impl Authentication {
    pub fn new(
        registry: RegistryClient,
        controller: Arc<Controller>,
        lifecycle: Rc<Lifecycle>,
    ) -> Self {
        Self {
            registry,
            controller,
            lifecycle,
            authenticator: Some(Authenticator::default()).into(),
        }
    }

    pub async fn send(
        &self,
        command: Security,
        buffer: HostBuffer,
        message: Vec<u8>,
        worker: &Worker,
    ) -> Answer {
        check(command, buffer)?;
        // Asked for each time, so that a host can change to a new key without reconnecting.
        let host_nqn = self.controller.host.nqn.clone();
        let keys = self.registry.ask(move |registry, _| registry.keys(&host_nqn)).await;
        let keys = keys.ok_or(Status::INVALID_FIELD)?;
        let may_try = || {
            require(self.lifecycle.state() != QueueState::Refused, Status::AUTHENTICATION_REQUIRED)
        };
        may_try()?;
        let mut authenticator = self.authenticator.take().ok_or(Status::SEQUENCE_ERROR)?;
        let is_slow = authenticator.needs_exchange(&message);
        let Controller { host, subsystem_nqn, .. } = &*self.controller;
        let names = (host.nqn.clone(), subsystem_nqn.clone());
        let step = move || {
            let parties = Parties { host_nqn: &names.0, subsystem_nqn: &names.1 };
            (authenticator.handle(&message, &keys, parties), authenticator)
        };
        let (result, authenticator) = if is_slow {
            let lock = worker.lock(&host.nqn).await;
            may_try()?;
            lock.run(step).await
        } else {
            step()
        };
        self.authenticator.replace(Some(authenticator));
        self.apply(result);
        Ok(Reply::done())
    }

    pub fn receive(&self, command: Security, buffer: HostBuffer) -> Answer {
        check(command, buffer)?;
        let message = self.authenticator.borrow_mut().as_mut().and_then(|it| it.take_message());
        let (message, result) = message.ok_or(Status::SEQUENCE_ERROR)?;
        self.apply(result);
        Ok(Reply::data(message))
    }

    fn apply(&self, result: AuthResult) {
        match (result, self.lifecycle.state()) {
            (AuthResult::Open, _) | (_, QueueState::Refused) => {}
            (AuthResult::Passed, _) => self.lifecycle.enter(QueueState::Ready),
            (AuthResult::Failed, _) => {
                let reason = "authentication failed".into();
                self.registry.tell(|registry, queue| registry.report_late(queue, reason));
                self.lifecycle.enter(QueueState::Refused);
            }
        }
    }
}

fn check(command: Security, buffer: HostBuffer) -> Result<(), Status> {
    require(command.is_in_band, Status::INVALID_FIELD)?;
    buffer.require_length(command.bytes.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::{Access, HostRule};
    use crate::auth::{self, Key, Keys};
    use crate::command::rig::{HOST_NQN, Rig, Subsystem, status, to_host};
    use crate::parse::Flow;

    const RIGHT_KEY: &str = "DHHC-1:00:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh+KfiaR:";
    const WRONG_KEY: &str = "DHHC-1:01:AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh+KfiaR:";
    const RECEIVE: Security = Security { is_in_band: true, bytes: 4096 };

    async fn start(rig: &Rig) -> Authentication {
        let keys = Some(Keys { host: RIGHT_KEY.parse().unwrap(), controller: None });
        let rule = HostRule { nqn: HOST_NQN.into(), keys, volumes: Vec::new() };
        rig.target.set_access(Access::Hosts(vec![rule])).await;
        rig.lifecycle.enter(QueueState::Authenticating);
        Authentication::new(rig.registry.clone(), rig.controller.clone(), rig.lifecycle.clone())
    }

    /// Sends a message, and gives the answer to it.
    async fn exchange(
        rig: &Rig,
        queue: &Authentication,
        message: Vec<u8>,
    ) -> Result<Vec<u8>, Status> {
        let bytes = message.len().try_into().unwrap();
        let buffer = HostBuffer { flow: Flow::FromHost, bytes };
        queue
            .send(Security { bytes, ..RECEIVE }, buffer, message, &rig.resources.key_exchanges)
            .await?;
        Ok(queue.receive(RECEIVE, to_host(4096))?.data)
    }

    async fn prove(rig: &Rig, queue: &Authentication, key: &str) -> Result<QueueState, Status> {
        let challenge = exchange(rig, queue, auth::host_negotiate()).await?;
        assert_eq!(rig.lifecycle.state(), QueueState::Authenticating);
        let parties = Parties { host_nqn: HOST_NQN, subsystem_nqn: &rig.controller.subsystem_nqn };
        let key: Key = key.parse().unwrap();
        exchange(rig, queue, auth::host_reply(&challenge, &key, parties).unwrap()).await?;
        Ok(rig.lifecycle.state())
    }

    #[test]
    fn the_right_key_makes_the_queue_ready() {
        Rig::run(Subsystem::Discovery, async |rig| {
            let queue = start(&rig).await;
            assert_eq!(status(queue.receive(RECEIVE, to_host(4096))), Status::SEQUENCE_ERROR);
            let other_protocol = Security { is_in_band: false, ..RECEIVE };
            assert_eq!(status(queue.receive(other_protocol, to_host(4096))), Status::INVALID_FIELD);
            assert_eq!(prove(&rig, &queue, RIGHT_KEY).await, Ok(QueueState::Ready));
        });
    }

    #[test]
    fn a_wrong_key_gets_no_second_try() {
        Rig::run(Subsystem::Discovery, async |rig| {
            let queue = start(&rig).await;
            assert_eq!(prove(&rig, &queue, WRONG_KEY).await, Ok(QueueState::Refused));
            assert_eq!(prove(&rig, &queue, RIGHT_KEY).await, Err(Status::AUTHENTICATION_REQUIRED));
        });
    }
}
