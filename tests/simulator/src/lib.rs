//! The fault simulator: the shipped cache and RAID on simulated drives, in virtual time.
//!
//! One seed decides a whole [`run`]: an array's geometry, and a few dozen boots, each with its own
//! number of reactors, hosts' requests, faults and moment at which the power goes. A model that
//! knows nothing of RAID checks every sector that hosts read. `docs/reliability.md` has the rest.
//!
//! This crate is a test of the others, and promises nothing to programs that use it.

mod bays;
mod boot;
mod budget;
mod damage;
mod faults;
mod healing;
mod hosts;
mod migration;
mod model;
mod operator;
mod outage;
mod outage_faults;
mod phases;
mod records;
mod reshaping;
pub mod rig;
mod safeguard;
mod seed;
mod shape;
mod tally;
mod volumes;
mod world;

pub use safeguard::Safeguard;
pub use seed::{Violation, run};
pub use tally::Tally;
