//! Reservations: one mechanism under SCSI's RESERVE and RELEASE, SCSI's persistent reservations
//! and NVMe's reservations, so that hosts of both protocols can fence each other.
//!
//! Both protocols hold the same [`Reservations`]. It gives each connection an [`Attachment`], which
//! caches what its host may do. The first reactor makes a volume's changes one at a time, and each
//! goes through four steps:
//!
//! 1. The rules give the next [`State`].
//! 2. If it persists, it is saved on the volume's array.
//! 3. Every reactor updates its attachments.
//! 4. A barrier waits for the writes that were submitted before that.
//!
//! So if a protocol asks [`Attachment::allows`] **in the same poll** in which it submits a
//! request, no write of a host that was shut out can land after the change has completed.

mod attachment;
mod coordinator;
mod released;
mod saved;
mod service;
mod state;
mod terms;
mod view;

pub use attachment::Attachment;
pub use released::install;
pub use service::Reservations;
pub use state::{MAX_REGISTRANTS, Registrant, State};
pub use terms::{Access, Command, Host, Key, Kind, Notice, ReservationError};
