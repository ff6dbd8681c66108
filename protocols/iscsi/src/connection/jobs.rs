//! A session's commands that run as futures.

use std::cell::Cell;
use std::rc::Rc;
use std::task::{Context, Poll};

use remora_loop::LocalFuture;

use crate::scsi::{self, Failure, Job, Reply};

#[derive(Default)]
pub(super) struct Jobs(Vec<RunningJob>);

struct RunningJob {
    key: usize,
    is_aborted: Rc<Cell<bool>>,
    future: LocalFuture<Result<Reply, Failure>>,
}

impl Jobs {
    pub fn start(&mut self, key: usize, job: Job) {
        let is_aborted = job.is_aborted.clone();
        self.0.push(RunningJob { key, is_aborted, future: Box::pin(scsi::run(job)) });
    }

    /// Has the job with this `key`, if there is one, submit nothing more.
    pub fn abort(&self, key: usize) {
        self.0.iter().filter(|job| job.key == key).for_each(|job| job.is_aborted.set(true));
    }

    /// Polls every job, and takes those that have ended, each with its key.
    #[inline]
    pub fn poll(&mut self, context: &mut Context<'_>) -> Vec<(usize, Result<Reply, Failure>)> {
        let mut ended = Vec::new();
        self.0.retain_mut(|job| {
            let Poll::Ready(result) = job.future.as_mut().poll(context) else { return true };
            ended.push((job.key, result));
            false
        });
        ended
    }
}
