//! Labels form a chain. Each names its parent, and is written only once the parent is on every
//! member. So a member is at most one label behind the newest, and one further behind is stale.

use serde::{Deserialize, Serialize};

/// A label's place in the chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Generation {
    pub sequence: u64,
    pub id: u64,
    pub parent: u64,
}

impl Generation {
    pub(crate) fn first() -> Self {
        Self { sequence: 0, id: remora_loop::random(), parent: remora_loop::random() }
    }

    pub(crate) fn next(self) -> Self {
        Self { sequence: self.sequence + 1, id: remora_loop::random(), parent: self.id }
    }

    /// Whether a drive with this generation has missed nothing, given the newest one found.
    ///
    /// It may have the parent, or a rival child of the parent: either way a commit was cut short,
    /// and nothing was done on the strength of it.
    pub(crate) fn is_current(self, newest: Self) -> bool {
        self.id == newest.parent || self.parent == newest.parent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parent_and_a_sibling_are_current_and_nothing_older_is() {
        remora_loop::Simulation::new(1, 1).block_on(async {
            let grandparent = Generation::first();
            let parent = grandparent.next();
            let (newest, sibling, aunt) = (parent.next(), parent.next(), grandparent.next());
            assert!([newest, sibling, parent].iter().all(|it| it.is_current(newest)));
            assert!([grandparent, aunt, aunt.next()].iter().all(|it| !it.is_current(newest)));
        });
    }
}
