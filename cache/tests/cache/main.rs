//! The cache on simulated reactors, over a store that checks its caller.

mod allocation;
mod gray_box;
mod hints;
mod model;
mod requests;
mod rig;
mod sarc;
mod sparse;
mod store;
mod streams;
