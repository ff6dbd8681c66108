//! What a label says of long work that is under way.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::layout::Layout;
use crate::status::ReshapeKind;
use crate::units::{Extent, Role};

/// How far a rebuild, a scrub or a step of a reshape has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Sweep {
    /// The sequence of the label in which it began, which tells it from an earlier attempt.
    pub began: u64,
    pub next: Extent,
    pub stripes: u64,
    pub repaired_pages: u64,
    pub lost_pages: u64,
    /// A scrub went over some stripes while a member was missing.
    #[serde(default)]
    pub was_degraded: bool,
    /// The scrub is to list the pages that the first release found lost, and only counted.
    #[serde(default)]
    pub lists_old_losses: bool,
}

impl Sweep {
    pub(super) fn is_valid(&self) -> bool {
        let numbers = [self.next.0, self.stripes, self.repaired_pages, self.lost_pages];
        numbers.iter().all(|&number| number < 1 << 56)
    }
}

/// A change of the layout. The label's own layout says what its present step is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Reshape {
    pub kind: ReshapeKind,
    /// The role that is given up at the end, with whichever drive has it.
    pub leaving: Option<Role>,
    /// The layouts of the steps to come.
    pub next: Vec<Arc<Layout>>,
    pub sweep: Sweep,
}

impl Reshape {
    /// Whether it can go on from this layout.
    pub(super) fn is_valid(&self, layout: &Layout) -> bool {
        let before = std::iter::once(layout).chain(self.next.iter().map(|it| &**it));
        self.sweep.is_valid()
            && self
                .next
                .iter()
                .zip(before)
                .all(|(next, before)| next.is_valid() && next.extends(before))
    }
}
