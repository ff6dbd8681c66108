//! Keeps a dead path's write from landing after the host's retry.
//!
//! A *path* is an NVMe controller or an iSCSI session. A host that gives up on one sends its writes
//! again on another, and a host with two paths looks just like one that has reconnected. So no path
//! is ever ended for having a twin. Instead, the paths that might carry a retry are *fenced*: their
//! changes to the volume wait until the old writes are out of the way. Reads never wait.
//!
//! - When a connection ends, its host's paths wait for what it had submitted.
//! - A new path waits for all that is in flight, and makes its host's older paths *suspect*.
//!   Each protocol has its own way to keep a suspect path's late writes out.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::atomic::{AtomicU32, Ordering};

use remora_block::{Blocks, Operation, VolumeId};
use remora_loop as reactor;
use remora_loop::sync::Listener;

/// Whether `operation` can alter a volume, and so must wait for a fence.
#[inline]
pub fn changes(operation: Operation) -> bool {
    matches!(operation, Operation::Write(_) | Operation::Zero | Operation::CompareAndWrite)
}

/// The fences that are up on one path. Only [`Paths`] changes it, and any reactor may read it.
#[derive(Debug, Default)]
pub struct Fences(AtomicU32);

impl Fences {
    /// Whether changes must wait. Ask in the same poll as each submission.
    #[inline]
    pub fn are_up(&self) -> bool {
        self.0.load(Ordering::Acquire) > 0
    }
}

/// What [`Paths`] needs of a controller or a session.
pub trait HostPath {
    /// Its fences.
    fn fences(&self) -> &Fences;

    /// The last of them has been lifted: wakes the changes that waited.
    fn resume(&self);

    /// Its host has opened another path, perhaps in place of this one. The new path also waits for
    /// the listener, if there is one.
    fn suspect(&self) -> Option<Listener>;
}

/// The live paths from each host `H` to each volume. One reactor keeps it.
///
/// `P` is a shared pointer, and a path is known by its address.
pub struct Paths<H, P> {
    blocks: Rc<dyn Blocks>,
    live: RefCell<BTreeMap<(VolumeId, H), Vec<P>>>,
}

impl<H: Ord, P: Deref<Target: HostPath> + Clone + 'static> Paths<H, P> {
    /// No paths yet.
    pub fn new(blocks: Rc<dyn Blocks>) -> Self {
        Self { blocks, live: RefCell::default() }
    }

    /// Lists a new path, which starts out fenced.
    pub fn add(&self, volume: VolumeId, host: H, path: P) {
        let mut live = self.live.borrow_mut();
        let paths = live.entry((volume, host)).or_default();
        let proofs = paths.iter().filter_map(|older| older.suspect()).collect();
        paths.push(path.clone());
        self.lift_when_drained(volume, vec![Fence::raise(path)], proofs);
    }

    /// Forgets a path. If it could have written, call [`fence`](Self::fence) too.
    pub fn remove(&self, volume: VolumeId, host: H, path: &P::Target) {
        let (mut live, key) = (self.live.borrow_mut(), (volume, host));
        let Some(paths) = live.get_mut(&key) else { return };
        paths.retain(|other| !std::ptr::eq(&**other, path));
        if paths.is_empty() {
            live.remove(&key);
        }
    }

    /// Fences every path of a host, one of whose connections has been told to submit no more.
    pub fn fence(&self, volume: VolumeId, host: H) {
        if let Some(paths) = self.live.borrow().get(&(volume, host)) {
            let fences = paths.iter().cloned().map(Fence::raise).collect();
            self.lift_when_drained(volume, fences, Vec::new());
        }
    }

    /// Forgets all paths.
    pub fn clear(&self) {
        self.live.take();
    }

    fn lift_when_drained(&self, volume: VolumeId, fences: Vec<Fence<P>>, proofs: Vec<Listener>) {
        let blocks = self.blocks.clone();
        reactor::spawn(async move {
            for proof in proofs {
                proof.await;
            }
            // A connection that was being polled when it was told may submit until that poll ends.
            reactor::call_all(|| async {}).await;
            blocks.barrier(volume).await;
            drop(fences);
        })
        .detach();
    }
}

/// Keeps a path's changes waiting for as long as it lives.
struct Fence<P: Deref<Target: HostPath>>(P);

impl<P: Deref<Target: HostPath>> Fence<P> {
    fn raise(path: P) -> Self {
        path.fences().0.fetch_add(1, Ordering::Release);
        Self(path)
    }
}

impl<P: Deref<Target: HostPath>> Drop for Fence<P> {
    fn drop(&mut self) {
        if self.0.fences().0.fetch_sub(1, Ordering::Release) == 1 {
            self.0.resume();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::time::Duration;

    use remora_block::RamBlocks;
    use remora_loop::Simulation;
    use remora_loop::sync::Event;

    use super::*;

    #[derive(Default)]
    struct Fake {
        fences: Fences,
        resumed: Cell<u32>,
        heard: Event,
    }

    impl HostPath for Fake {
        fn fences(&self) -> &Fences {
            &self.fences
        }

        fn resume(&self) {
            self.resumed.update(|count| count + 1);
        }

        fn suspect(&self) -> Option<Listener> {
            Some(self.heard.listen())
        }
    }

    #[test]
    fn a_path_waits_only_for_its_own_host_and_resumes_at_the_last_fence() {
        Simulation::new(2, 0).block_on(async {
            let ram = RamBlocks::default();
            let (volume, paths) = (ram.add("vol0", 1 << 20, 512).id, Paths::new(Rc::new(ram)));
            let [old, new, stranger] = ["a", "a", "b"].map(|host| {
                let path = Rc::new(Fake::default());
                paths.add(volume, host, path.clone());
                path
            });
            let fenced = || [&old, &new, &stranger].map(|path| path.fences.are_up());
            let settle = || reactor::sleep(Duration::from_secs(1));
            assert_eq!(fenced(), [true; 3]);
            settle().await;
            assert_eq!(fenced(), [false, true, false]);

            paths.remove(volume, "a", &old);
            paths.fence(volume, "a");
            assert_eq!(fenced(), [false, true, false]);
            settle().await;
            assert_eq!((fenced(), new.resumed.get()), ([false, true, false], 0));
            old.heard.notify();
            settle().await;
            assert_eq!((fenced(), new.resumed.get()), ([false; 3], 1));
        });
    }
}
