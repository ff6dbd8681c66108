//! The ways to controllers that this process is using.
//!
//! For the same way twice, SPDK hands out one controller, and with one reference if the two
//! connects overlap. So the second is refused before SPDK hears of it.

use std::sync::Mutex;

use crate::error::Error;
use crate::lock::lock;
use crate::sys;

static TAKEN: Mutex<Vec<Way>> = Mutex::new(Vec::new());

#[derive(Clone)]
struct Way {
    address: sys::spdk_nvme_transport_id,
    host_nqn: String,
}

impl PartialEq for Way {
    fn eq(&self, other: &Self) -> bool {
        let (ours, theirs) = (&raw const self.address, &raw const other.address);
        // SAFETY: both pointers are to live values, which SPDK has parsed.
        let is_same_place = unsafe { sys::spdk_nvme_transport_id_compare(ours, theirs) } == 0;
        let is_local = self.address.trtype == sys::SPDK_NVME_TRANSPORT_PCIE;
        is_same_place && (is_local || self.host_nqn == other.host_nqn)
    }
}

/// A transport ID and a host NQN, which are free again once this is dropped.
pub(crate) struct Route(Way);

impl Route {
    pub fn claim(address: sys::spdk_nvme_transport_id, host_nqn: &str) -> Result<Self, Error> {
        let (way, mut taken) = (Way { address, host_nqn: host_nqn.into() }, lock(&TAKEN));
        if taken.contains(&way) {
            return Err(Error::AlreadyConnected);
        }
        taken.push(way.clone());
        Ok(Self(way))
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        lock(&TAKEN).retain(|way| *way != self.0);
    }
}
