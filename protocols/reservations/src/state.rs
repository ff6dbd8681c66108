//! One volume's reservations, and the rules by which they change. No I/O, no clock.

use crate::terms::ReservationError::{self, Conflict, Full, NoKind, WrongKind, ZeroKey};
use crate::terms::{Access, Command, Host, Key, Kind, Notice};

/// The most hosts that can be registered with one volume.
pub const MAX_REGISTRANTS: usize = 128;

/// A registered host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Registrant {
    /// Who it is.
    pub host: Host,
    /// Its key.
    pub key: Key,
    /// Whether it holds the reservation.
    pub holds: bool,
}

/// One volume's reservations.
///
/// There is a `kind` exactly when some registrant holds. Then either one does, or, if the kind is
/// held by all, each does. `unit_holder` is set only while nobody is registered.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub(crate) generation: u32,
    pub(crate) persists: bool,
    pub(crate) registrants: Vec<Registrant>,
    pub(crate) kind: Option<Kind>,
    pub(crate) unit_holder: Option<Host>,
}

/// What a change means for the hosts that did not ask for it.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Effects {
    pub notices: Vec<(Host, Notice)>,
    pub aborted: Vec<Host>,
}

type Outcome = Result<(), ReservationError>;

impl State {
    /// Counts registrations, clears and pre-empts since the appliance started.
    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// Whether registrations and reservation outlive a restart (APTPL, PTPL).
    pub fn persists(&self) -> bool {
        self.persists
    }

    /// The registered hosts, oldest first.
    pub fn registrants(&self) -> &[Registrant] {
        &self.registrants
    }

    /// The type of the reservation, if there is one.
    pub fn kind(&self) -> Option<Kind> {
        self.kind
    }

    /// Whether some host holds a SCSI RESERVE.
    pub fn is_unit_reserved(&self) -> bool {
        self.unit_holder.is_some()
    }

    /// The most that `host` may do.
    pub fn access(&self, host: &Host) -> Access {
        match (&self.unit_holder, self.kind) {
            (Some(holder), _) if holder != host => Access::Identify,
            (_, Some(_)) if self.is_admitted(host) => Access::Write,
            (_, Some(kind)) if kind.lets_anyone_read() => Access::Read,
            (_, Some(_)) => Access::Status,
            (_, None) => Access::Write,
        }
    }

    /// The state after `host` has given `command`.
    pub(crate) fn after(
        &self,
        host: &Host,
        command: Command,
    ) -> Result<(Self, Effects), ReservationError> {
        let mut change = Change { state: self.clone(), effects: Effects::default(), host };
        change.apply(command)?;
        Ok((change.state, change.effects))
    }

    fn registrant(&self, host: &Host) -> Option<&Registrant> {
        self.registrants.iter().find(|registrant| registrant.host == *host)
    }

    /// Whether there is a reservation, and it leaves `host` free to do anything.
    fn is_admitted(&self, host: &Host) -> bool {
        self.registrant(host).is_some_and(|registrant| {
            registrant.holds || self.kind.is_some_and(Kind::admits_registrants)
        })
    }
}

/// A command being applied to a copy of the state, which is thrown away if it fails.
struct Change<'a> {
    state: State,
    effects: Effects,
    host: &'a Host,
}

impl Change<'_> {
    fn apply(&mut self, command: Command) -> Outcome {
        match command {
            Command::ReserveUnit => self.set_unit_reserved(true),
            Command::ReleaseUnit => self.set_unit_reserved(false),
            Command::Leave | Command::Reset => {
                self.state
                    .unit_holder
                    .take_if(|held| command == Command::Reset || held == self.host);
                Ok(())
            }
            // The two generations of reservation exclude each other, even for the same host.
            _ if self.state.is_unit_reserved() => Err(Conflict),
            Command::SetKey { key, new_key, persist } => {
                let own = self.own_key().unwrap_or(Key::NONE);
                if key.is_some_and(|key| key != own) {
                    return Err(Conflict);
                }
                if (own, new_key) == (Key::NONE, Key::NONE) {
                    return Ok(());
                }
                self.set_key(new_key, Some(persist))
            }
            Command::Register { new_key: Key::NONE, .. }
            | Command::Replace { new_key: Key::NONE, .. } => Err(ZeroKey),
            Command::Register { new_key, persist } => match self.own_key() {
                Some(own) if own != new_key => Err(Conflict),
                _ => self.set_key(new_key, persist),
            },
            Command::Unregister { key, persist } => {
                self.authorise(key)?;
                self.set_key(Key::NONE, persist)
            }
            Command::Replace { key, new_key, persist } => {
                // Linux registers with "replace, ignoring the key", as SCSI lets it.
                if key.is_some() {
                    self.authorise(key)?;
                }
                self.set_key(new_key, persist)
            }
            Command::SetPersistence(persist) => {
                self.state.persists = persist;
                Ok(())
            }
            Command::Acquire { key, kind } => self.acquire(key, kind),
            Command::Release { key, kind } => self.release(key, kind),
            Command::Clear { key } => self.clear(key),
            Command::Preempt { key, victim, kind, abort } => self.preempt(key, victim, kind, abort),
        }
    }

    fn own_key(&self) -> Option<Key> {
        self.state.registrant(self.host).map(|registrant| registrant.key)
    }

    /// Checks that the host is registered with `key`, and says whether it holds the reservation.
    fn authorise(&self, key: Option<Key>) -> Result<bool, ReservationError> {
        let own = self.state.registrant(self.host);
        own.filter(|own| key.is_none_or(|key| key == own.key)).map(|own| own.holds).ok_or(Conflict)
    }

    /// SPC-4, "Exceptions to SPC-2 RESERVE and RELEASE behavior".
    fn set_unit_reserved(&mut self, reserved: bool) -> Outcome {
        if !self.state.registrants.is_empty() {
            return if self.state.is_admitted(self.host) { Ok(()) } else { Err(Conflict) };
        }
        if self.state.unit_holder.as_ref().is_some_and(|holder| holder != self.host) {
            return if reserved { Err(Conflict) } else { Ok(()) };
        }
        self.state.unit_holder = reserved.then(|| self.host.clone());
        Ok(())
    }

    fn set_key(&mut self, key: Key, persist: Option<bool>) -> Outcome {
        let registrants = &mut self.state.registrants;
        match registrants.iter().position(|registrant| registrant.host == *self.host) {
            Some(index) if key == Key::NONE => {
                registrants.remove(index);
                self.release_if_unheld();
            }
            Some(index) => registrants[index].key = key,
            None if registrants.len() == MAX_REGISTRANTS => return Err(Full),
            None => {
                let holds = self.state.kind.is_some_and(Kind::is_held_by_all);
                registrants.push(Registrant { host: self.host.clone(), key, holds });
            }
        }
        self.state.persists = persist.unwrap_or(self.state.persists);
        self.advance_generation();
        Ok(())
    }

    fn acquire(&mut self, key: Key, kind: Kind) -> Outcome {
        let holds = self.authorise(Some(key))?;
        if self.state.kind.is_some_and(|held| !holds || held != kind) {
            return Err(Conflict);
        }
        self.hold(kind);
        Ok(())
    }

    fn release(&mut self, key: Key, kind: Option<Kind>) -> Outcome {
        if !self.authorise(Some(key))? {
            return Ok(());
        }
        if self.state.kind != kind {
            return Err(WrongKind);
        }
        self.state.registrants.iter_mut().for_each(|registrant| registrant.holds = false);
        self.release_if_unheld();
        Ok(())
    }

    fn clear(&mut self, key: Key) -> Outcome {
        self.authorise(Some(key))?;
        self.tell_others(Notice::ReservationPreempted);
        self.state.registrants.clear();
        self.state.kind = None;
        self.advance_generation();
        Ok(())
    }

    fn preempt(&mut self, key: Key, victim: Key, kind: Option<Kind>, abort: bool) -> Outcome {
        self.authorise(Some(key))?;
        let held = self.state.kind;
        let victims = || self.state.registrants.iter().filter(|other| other.key == victim);
        let takes_over = if held.is_some_and(Kind::is_held_by_all) {
            victim == Key::NONE
        } else {
            victims().any(|other| other.holds)
        };
        if !takes_over && victims().next().is_none() {
            return Err(if victim == Key::NONE { ZeroKey } else { Conflict });
        }
        let taken_as = takes_over.then(|| kind.ok_or(NoKind)).transpose()?;

        let (host, effects) = (self.host, &mut self.effects);
        self.state.registrants.retain(|other| {
            if victim != Key::NONE && other.key != victim {
                return true;
            }
            if other.host == *host {
                return takes_over;
            }
            effects.notices.push((other.host.clone(), Notice::RegistrationPreempted));
            effects.aborted.extend(abort.then(|| other.host.clone()));
            false
        });
        if let Some(kind) = taken_as {
            self.hold(kind);
            if held != Some(kind) {
                self.tell_others(Notice::ReservationReleased);
            }
        }
        self.release_if_unheld();
        self.advance_generation();
        Ok(())
    }

    fn hold(&mut self, kind: Kind) {
        self.state.kind = Some(kind);
        for registrant in &mut self.state.registrants {
            registrant.holds = kind.is_held_by_all() || registrant.host == *self.host;
        }
    }

    fn release_if_unheld(&mut self) {
        let unheld = !self.state.registrants.iter().any(|registrant| registrant.holds);
        if self.state.kind.take_if(|_| unheld).is_some_and(Kind::admits_registrants) {
            self.tell_others(Notice::ReservationReleased);
        }
    }

    fn tell_others(&mut self, notice: Notice) {
        let others = self.state.registrants.iter().filter(|other| other.host != *self.host);
        self.effects.notices.extend(others.map(|other| (other.host.clone(), notice)));
    }

    fn advance_generation(&mut self) {
        self.state.generation = self.state.generation.wrapping_add(1);
    }
}

#[cfg(test)]
mod tests;
