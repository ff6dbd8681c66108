//! The fault simulator: the shipped cache and RAID on simulated drives, in virtual time.
//!
//! One seed decides a whole [`run`]: an array's geometry, and a few dozen boots, each with its own
//! number of reactors, hosts' requests, faults and moment at which the power goes. A model that
//! knows nothing of RAID checks every sector that hosts read. `docs/reliability.md` has the rest.
//!
//! This crate is a test of the others, and promises nothing to programs that use it.

mod boot;
mod damage;
mod faults;
mod hosts;
mod model;
mod operator;
mod outage;
mod records;
pub mod rig;
mod seed;
mod shape;
mod world;

pub use remora_raid::simulation::Sabotage;
pub use seed::run;
pub use world::{Tally, Violation};
