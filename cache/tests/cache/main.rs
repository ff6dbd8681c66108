//! The cache on simulated reactors, over a store that checks its caller.

mod allocation;
mod model;
mod requests;
mod rig;
mod store;
