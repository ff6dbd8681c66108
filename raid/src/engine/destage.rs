//! Destaging: moving small writes from the journal into their stripes, oldest first.

use std::rc::Rc;

use remora_drives::Durability;
use remora_loop as reactor;
use remora_pages::{Page, Pages};

use super::admission::DESTAGE_COST;
use super::dirty::{DirtyPage, DirtyPages};
use super::full_stripe::{Contents, FullStripeWriter};
use super::journal::Journal;
use super::repair::Repairer;
use super::row_update::{RowUpdater, WriteHoleGuard};
use super::stripes::Stripes;
use crate::error::BlockResult;
use crate::integrity::Checksum;
use crate::layout::Geometry;
use crate::table::Checksums;
use crate::units::Stripe;

pub(super) struct Destager {
    geometry: Geometry,
    stripes: Rc<Stripes>,
    journal: Rc<Journal>,
    full_stripes: Rc<FullStripeWriter>,
    repairer: Rc<Repairer>,
    rows: RowUpdater,
}

impl Destager {
    pub(super) fn new(
        stripes: Rc<Stripes>,
        journal: Rc<Journal>,
        full_stripes: Rc<FullStripeWriter>,
        repairer: Rc<Repairer>,
        guard: WriteHoleGuard,
    ) -> Self {
        let rows = RowUpdater::new(stripes.clone(), journal.clone(), guard);
        Self { geometry: stripes.geometry(), stripes, journal, full_stripes, repairer, rows }
    }

    /// Destages whatever is due, until the engine halts.
    pub(super) async fn run(self: Rc<Self>) {
        self.journal.schedule_destages(|stripe| self.begin(stripe)).await;
    }

    fn begin(self: &Rc<Self>, stripe: Stripe) {
        self.stripes.dirty_mut().begin_destage();
        let destager = self.clone();
        let destage = async move {
            match destager.destage(stripe).await {
                Ok(()) => {
                    destager.stripes.dirty_mut().end_destage(stripe);
                    destager.journal.made_progress();
                }
                Err(error) => destager.journal.halt_array(error),
            }
        };
        reactor::spawn(destage).detach();
    }

    async fn destage(&self, stripe: Stripe) -> BlockResult<()> {
        let _lock = self.stripes.lock(stripe).await;
        let checksums = self.stripes.checksums_of(self.geometry.extent_of(stripe)).await?;
        let dirty: DirtyPages = self.stripes.dirty().of(stripe).into();
        let covers = self.journal.lane().acknowledged();
        if dirty.is_empty() {
            return Ok(());
        }
        assert!(dirty.is_sorted_by(|page, next| page.nth < next.nth), "each page once, in order");
        // A page that is written again meanwhile will need its own share once more.
        let _credit = self.journal.credit(dirty.len() * DESTAGE_COST);

        let is_full =
            dirty.len() == self.geometry.stripe_pages() && dirty.iter().all(DirtyPage::is_whole);
        let may_be_empty = self.may_be_empty(&checksums, stripe, &dirty);
        if let Some(slot) =
            self.stripes.tables().mapping(stripe).slot().filter(|_| !is_full && !may_be_empty)
            && self.rows.update(&checksums, stripe, slot, &dirty, covers).await?
        {
            self.stripes.dirty_mut().retire(stripe, covers);
            return Ok(());
        }
        Box::pin(async {
            let mut pages: Pages = match is_full {
                true => dirty.iter().map(|page| page.page.clone()).collect(),
                false => {
                    self.repairer
                        .read_stored(&checksums, stripe, 0..self.geometry.stripe_pages())
                        .await?
                }
            };
            dirty.iter().for_each(|page| pages[page.nth] = page.over(pages[page.nth].clone()));
            self.stripes
                .report_stripe(stripe, |nth| pages[nth].clone(), Durability::Durable)
                .await?;
            if may_be_empty && pages.iter().all(|page| page.iter().all(|&byte| byte == 0)) {
                pages.fill_with(Page::zero);
            }
            self.full_stripes.write(&[Contents { stripe, pages, covers }]).await
        })
        .await
    }

    /// Whether these discards, with earlier ones, seem to leave nothing in the stripe.
    fn may_be_empty(&self, checksums: &Checksums, stripe: Stripe, dirty: &[DirtyPage]) -> bool {
        let is_clear = |nth| {
            let address = self.geometry.start_of(stripe) + nth;
            dirty.binary_search_by_key(&nth, |page| page.nth).is_ok()
                || checksums.is_unwritten(address)
                || checksums.expects(address, Checksum::of(&Page::zero()))
        };
        dirty.iter().all(|page| page.page.is_shared_zero())
            && (0..self.geometry.stripe_pages()).all(is_clear)
    }
}
