//! A mount's engines, one on each reactor that has a lane.

use std::cell::Cell;
use std::ops::Add;
use std::rc::Rc;

use remora_block::BlockError;
use remora_loop::{self as reactor, PerReactor, ReactorId};

use crate::engine::{Engine, EngineConfig};
use crate::error::BlockResult;
use crate::status::Repairs;

#[derive(Default)]
pub(super) struct Engines {
    engines: PerReactor<Engine>,
    /// How many have been started. They are on the first reactors.
    count: Cell<usize>,
}

impl Engines {
    /// Starts an engine for each lane of the journal.
    pub(super) async fn start(&self, config: EngineConfig) {
        assert_eq!(self.count.get(), 0, "the engines before have been stopped");
        let (engines, lanes) = (self.engines, config.journal.tails.len());
        let start = |lane| {
            let config = config.clone();
            reactor::call(ReactorId(lane), move || async move {
                engines.set(Rc::new(Engine::start(config)))
            })
        };
        for started in (0..lanes).map(start).collect::<Vec<_>>() {
            started.await;
        }
        self.count.set(lanes);
    }

    /// The engine of the first reactor.
    pub(super) fn first(&self) -> BlockResult<Rc<Engine>> {
        self.engines.get().ok_or(BlockError::Unavailable)
    }

    /// Starts `work` on one engine.
    pub(super) fn on<T, W>(
        &self,
        reactor: ReactorId,
        work: W,
    ) -> impl Future<Output = BlockResult<T>> + use<T, W>
    where
        T: Send + 'static,
        W: AsyncFnOnce(Rc<Engine>) -> BlockResult<T> + Send + 'static,
    {
        let answer = self.engines.call(reactor, work);
        async { answer.await.unwrap_or(Err(BlockError::Unavailable)) }
    }

    /// Runs `work` on every engine at once. The answers are in the reactors' order.
    pub(super) async fn on_all<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Rc<Engine>) -> BlockResult<T> + Clone + Send + 'static,
    ) -> BlockResult<Vec<T>> {
        let calls: Vec<_> =
            (0..self.count.get()).map(|lane| self.on(ReactorId(lane), work.clone())).collect();
        let mut answers = Vec::with_capacity(calls.len());
        for call in calls {
            answers.push(call.await);
        }
        answers.into_iter().collect()
    }

    /// As [`Engines::on_all`], for something that neither waits nor fails.
    pub(super) async fn tell_all(
        &self,
        action: impl FnOnce(&Engine) + Clone + Send + 'static,
    ) -> BlockResult<()> {
        let work = async move |engine: Rc<Engine>| {
            action(&engine);
            Ok(())
        };
        self.on_all(work).await.map(drop)
    }

    /// Waits for the work on stripes that is under way.
    pub(super) async fn quiesce(&self) -> BlockResult<()> {
        let quiesce = async |engine: Rc<Engine>| {
            engine.stripes().quiesce().await;
            Ok(())
        };
        self.on_all(quiesce).await.map(drop)
    }

    /// Has every engine fail its requests, and does not wait for that.
    pub(super) fn halt(&self) {
        let engines = self.engines;
        drop(reactor::call_all(move || async move { engines.get().map(|it| it.journal().halt()) }));
    }

    /// Waits until the drives have none of their commands. Gives what they had repaired.
    pub(super) async fn stop(&self) -> Repairs {
        let engines = self.engines;
        let stop = move || async move {
            let engine = engines.take()?;
            engine.stop().await;
            Some(engine.members().counters.repairs.take())
        };
        self.count.set(0);
        reactor::call_all(stop).await.into_iter().flatten().fold(Repairs::default(), Repairs::add)
    }
}
