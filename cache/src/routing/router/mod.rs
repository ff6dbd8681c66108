//! Connects one reactor's origin, reader and writer to each other, to the rings and to the stores.
//!
//! Only an operation on a store is given a task.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use remora_block::{
    BlockError, ByteRange, Completion, Export, Operation, Outcome, Request, Store, VolumeId,
};
use remora_loop::ring::Endpoint;
use remora_loop::sync::oneshot;
use remora_loop::{self as reactor, LocalFuture, ReactorId};
use remora_pages::{PAGE_BYTES, Page};
use smallvec::SmallVec;

use super::barriers::Scope;
use super::completions::Completions;
use super::message::{Message, Piece, Reply};
use super::origin::{Origin, is_valid};
use super::reader::{ReadIo, Reader};
use super::volume_table::VolumeTable;
use super::writer::{Change, WriteIo, Writer};
use crate::config::Settings;
use crate::contents::outbox::ShardMessage;
use crate::contents::read::Read;
use crate::directory::track::VolumeIndex;
use crate::latency::VolumeStatistics;
use crate::shard::Shard;
use crate::statistics::{Statistics, Workload};
use crate::utility::aggregator::Aggregator;

/// The most requests of a batch whose lookups overlap.
const OVERLAPPED_LOOKUPS: usize = 128;

pub struct Router {
    reactors: usize,
    shard: Shard,
    reader: Reader,
    writer: Writer,
    inbox: VecDeque<(ReactorId, Message)>,
    io: Io,
}

/// All that lies outside an owner: the stores, the other reactors, and this reactor's origin.
struct Io {
    router: Weak<RefCell<Router>>,
    id: ReactorId,
    endpoint: Endpoint<Message>,
    volumes: VolumeTable,
    origin: Origin,
}

impl Router {
    pub fn new(
        settings: Settings,
        aggregator: Arc<Aggregator>,
        endpoint: Endpoint<Message>,
    ) -> Rc<RefCell<Self>> {
        let (id, reactors) = (reactor::id(), reactor::count());
        let mut shard = Shard::new(settings, id, aggregator);
        let reader = Reader::new(&mut shard, settings.background_pages(reactors));
        Rc::new_cyclic(|router| {
            let (volumes, origin, writer, inbox) = Default::default();
            let io = Io { router: router.clone(), id, endpoint, volumes, origin };
            RefCell::new(Self { reactors, shard, reader, writer, inbox, io })
        })
    }

    pub fn volumes(&self) -> &VolumeTable {
        &self.io.volumes
    }

    pub fn volumes_mut(&mut self) -> &mut VolumeTable {
        &mut self.io.volumes
    }

    /// Makes this reactor ready to serve pieces of a volume.
    pub fn attach(&mut self, export: Export) {
        if let Some(index) = self.io.volumes.insert(export) {
            self.shard.attach(index, self.io.volumes.volume(index).clone());
            self.reader.attach(index);
            self.writer.attach(index);
            self.io.origin.counters().attach(index);
        }
    }

    /// Drops the pages of these volumes, and those that are on their way.
    pub async fn sweep(this: &RefCell<Self>, volumes: BTreeSet<VolumeIndex>) {
        volumes.iter().for_each(|&volume| this.borrow_mut().reader.invalidate_all(volume));
        let mut from = 0;
        while let Some(next) = { this.borrow_mut().shard.sweep(&volumes, from) } {
            from = next;
            reactor::yield_now().await;
        }
    }

    /// Takes a request from one of this reactor's connections.
    #[inline]
    pub fn submit(&mut self, mut request: Request, queue: &Rc<RefCell<Completions>>) {
        let result = match self.io.volumes.find_listed(request.volume) {
            None => Err(BlockError::NoSuchVolume),
            Some(index) if !is_valid(&request, self.io.volumes.volume(index).size()) => {
                Err(BlockError::OutOfRange)
            }
            Some(_) if request.range.length == 0 => Ok(Outcome::Done),
            Some(index) if self.hit_here(index, &mut request) => {
                self.io.origin.counters().succeeded(index, &request, false, Duration::ZERO);
                let Request { tag, pages, .. } = request;
                return queue.borrow_mut().push(Completion {
                    tag,
                    result: Ok(Outcome::Done),
                    pages,
                });
            }
            Some(index) => return self.dispatch(index, request, Rc::downgrade(queue)),
        };
        request.pages.clear();
        queue.borrow_mut().push(Completion { tag: request.tag, result, pages: request.pages });
    }

    /// Takes in what other reactors have sent, and sends what is waiting for them.
    pub fn poll(&mut self) -> bool {
        let busy = self.reader.hints_due();
        if busy {
            self.reader.run_actions(&mut self.shard, &mut self.io);
        }
        if self.reactors == 1 {
            return busy;
        }
        // Other owners can work on our pieces while we work on theirs.
        let sent = self.io.endpoint.flush();
        let received =
            self.io.endpoint.receive(|from, message| self.inbox.push_back((from, message)));
        self.cpu_prefetch(self.inbox.iter().filter_map(|(_, message)| match message {
            Message::Piece(piece) => Some((piece.volume, piece.range)),
            _ => None,
        }));
        while let Some((from, message)) = self.inbox.pop_front() {
            self.handle(from, message);
        }
        busy | sent | received | self.io.endpoint.flush()
    }

    pub fn may_sleep(&self) -> bool {
        !self.io.endpoint.has_unsent()
    }

    /// Readies the processor for those of a batch of requests that begin in this reactor's extents.
    pub fn cpu_prefetch(&self, requests: impl Iterator<Item = (VolumeId, ByteRange)>) {
        let own = requests.filter_map(|(volume, ByteRange { offset, .. })| {
            let index = self.io.volumes.find(volume)?;
            (self.owner(index, offset) == self.io.id).then_some((index, offset / PAGE_BYTES))
        });
        let starts: SmallVec<[_; OVERLAPPED_LOOKUPS]> = own.take(OVERLAPPED_LOOKUPS).collect();
        self.shard.cpu_prefetch(&starts);
    }

    /// Resolves once the requests in `scope` that this reactor has taken for a volume have ended.
    pub fn barrier(&mut self, volume: VolumeId, scope: Scope) -> impl Future<Output = ()> + use<> {
        let (open, opened) = oneshot::channel();
        if let Some(index) = self.io.volumes.find(volume) {
            self.io.origin.barrier(index, scope, open);
        }
        async { opened.await.unwrap_or_default() }
    }

    /// Starts an operation on a volume's store. It runs to its end even if the caller goes away.
    pub fn with_store<T: 'static>(
        &mut self,
        volume: VolumeId,
        start: impl FnOnce(&dyn Store) -> LocalFuture<Result<T, BlockError>>,
    ) -> LocalFuture<Result<T, BlockError>> {
        let (sender, receiver) = oneshot::channel();
        if let Some(index) = self.io.volumes.find_listed(volume) {
            let operation = start(&**self.io.volumes.store(index));
            self.io.spawn(index, operation, |_, result| drop(sender.send(result)));
        }
        Box::pin(async { receiver.await.unwrap_or(Err(BlockError::NoSuchVolume)) })
    }

    pub fn statistics(&mut self) -> Statistics {
        let mut statistics = self.shard.statistics();
        self.io.origin.counters().report(&mut statistics);
        statistics
    }

    pub fn volume_statistics(&mut self, volume: VolumeId) -> Option<VolumeStatistics> {
        Some(self.io.origin.counters().volume(self.io.volumes.find(volume)?))
    }

    /// What this shard has learnt of a volume, and how long ago it last served a read of it.
    pub fn workload(&self, volume: VolumeId) -> Option<(Workload, Duration)> {
        let index = self.io.volumes.find(volume)?;
        Some((self.shard.workload(index), self.reader.since_last_read(index)))
    }

    #[inline]
    fn owner(&self, index: VolumeIndex, offset: u64) -> ReactorId {
        self.io.volumes.volume(index).owner(offset, self.reactors)
    }

    /// Serves a read of one of this reactor's own extents, if all of its pages are here.
    #[inline]
    fn hit_here(&mut self, index: VolumeIndex, request: &mut Request) -> bool {
        let (Operation::Read(retention), range) = (request.operation, request.range) else {
            return false;
        };
        request.pages.clear();
        let volume = self.io.volumes.volume(index);
        range.offset % volume.extent_bytes + range.length <= volume.extent_bytes
            && volume.owner(range.offset, self.reactors) == self.io.id
            && self.reader.read_cached(
                &mut self.shard,
                &mut self.io,
                &Read::new(index, range, range, retention),
                &mut request.pages,
            )
    }

    fn dispatch(
        &mut self,
        index: VolumeIndex,
        request: Request,
        queue: Weak<RefCell<Completions>>,
    ) {
        let (volume, is_zero) =
            (self.io.volumes.volume(index), request.operation == Operation::Zero);
        let (request_id, pieces) =
            self.io.origin.begin(index, volume, request, queue, self.reactors);
        for _ in 0..pieces {
            let piece = self.io.origin.next_piece(request_id);
            self.send(self.owner(index, piece.range.offset), Message::Piece(piece));
        }
        if is_zero {
            self.send_zeros(index);
        }
    }

    /// Sends as many pieces of a volume's `Zero` requests as the budget allows.
    fn send_zeros(&mut self, index: VolumeIndex) {
        loop {
            let Io { volumes, origin, .. } = &mut self.io;
            let store = volumes.is_listed(index).then(|| &**volumes.store(index));
            let Some(piece) = origin.next_zero_piece(index, store, self.reactors) else { return };
            self.send(self.owner(index, piece.range.offset), Message::Piece(piece));
        }
    }

    /// Passes a message to a router, which may be this one.
    fn send(&mut self, to: ReactorId, message: Message) {
        if to == self.io.id { self.handle(to, message) } else { self.io.endpoint.send(to, message) }
    }

    fn handle(&mut self, from: ReactorId, message: Message) {
        match message {
            Message::Piece(piece) => self.serve(from, piece),
            Message::Reply(reply) => {
                if let Some(zeroing) = self.io.origin.collect(reply) {
                    self.send_zeros(zeroing);
                }
            }
            Message::Shard(volume, message) => {
                if let Some(index) = self.io.volumes.find(volume) {
                    self.shard.receive(index, message);
                    self.reader.run_actions(&mut self.shard, &mut self.io);
                }
            }
        }
    }

    fn serve(&mut self, from: ReactorId, piece: Piece) {
        let Self { shard, reader, writer, io, .. } = self;
        let volume = io.volumes.find(piece.volume).expect("a volume outlasts its requests");
        let result = match piece.operation {
            Operation::Read(retention) => {
                let read = Read::new(volume, piece.range, piece.request, retention);
                return reader.read(shard, io, from, &read, piece);
            }
            Operation::Write(_) | Operation::Zero | Operation::CompareAndWrite => {
                return writer.submit(shard, io, Change { from, volume, piece });
            }
            Operation::Prefetch { host } => {
                let pages = piece.range.pages().start..piece.request.pages().end;
                shard.hint(host, volume, pages, reactor::now().since_start());
                reader.run_actions(shard, io);
                Ok(Outcome::Done)
            }
            Operation::Allocation => {
                io.volumes.store(volume).allocation(piece.range).map(Outcome::Allocation)
            }
        };
        self.send(from, Message::Reply(Reply::to(piece, result)));
    }

    fn finish_change(&mut self, change: Change, result: Result<(), BlockError>) {
        self.reader.invalidate(change.volume, change.piece.range.pages());
        let (to, reply) = self.writer.finish(&mut self.shard, &mut self.io, change, result);
        self.send(to, Message::Reply(reply));
    }

    fn compare(&mut self, change: Change, current: Result<Page, BlockError>) {
        if let Some((to, reply)) = self.writer.compare(&self.shard, &mut self.io, change, current) {
            self.send(to, Message::Reply(reply));
        }
    }
}

impl Io {
    /// Runs an operation of a volume's store to its end, and then `finish`.
    fn spawn<T: 'static>(
        &mut self,
        volume: VolumeIndex,
        operation: impl Future<Output = T> + 'static,
        finish: impl FnOnce(&mut Router, T) + 'static,
    ) {
        self.volumes.begin_operation(volume);
        let router = self.router();
        let task = reactor::spawn(async move {
            let output = operation.await;
            let router = &mut *router.borrow_mut();
            finish(router, output);
            router.io.volumes.end_operation(volume);
        });
        task.detach();
    }

    fn router(&self) -> Rc<RefCell<Router>> {
        self.router.upgrade().expect("the caller holds the router")
    }
}

impl ReadIo for Io {
    fn start_read(&mut self, id: usize, volume: VolumeIndex, pages: Range<u64>) {
        let reading = self.volumes.store(volume).read(pages);
        self.spawn(volume, reading, move |Router { reader, shard, io, .. }, result| {
            reader.finish(shard, io, id, &result);
        });
    }

    fn is_unwritten(&self, volume: VolumeIndex, pages: Range<u64>) -> bool {
        self.volumes.store(volume).is_unwritten(pages)
    }

    fn reply(&mut self, to: ReactorId, reply: Reply) {
        if to == self.id {
            let zeroing = self.origin.collect(reply);
            debug_assert!(zeroing.is_none(), "a reader replies only to reads");
        } else {
            self.endpoint.send(to, Message::Reply(reply));
        }
    }

    fn send_to_shard(&mut self, to: ReactorId, volume: VolumeIndex, message: ShardMessage) {
        self.endpoint.send(to, Message::Shard(self.volumes.volume(volume).id, message));
    }
}

impl WriteIo for Io {
    fn start_write(&mut self, change: Change) {
        let (volume, Piece { range, pages, .. }) = (change.volume, &change.piece);
        let writing = self.volumes.store(volume).write(*range, pages.iter().cloned().collect());
        let (router, first) = (self.router(), range.pages().start);
        let writing = async move {
            router.borrow().shard.cpu_prefetch(&[(volume, first)]);
            writing.await
        };
        self.spawn(volume, writing, |router, result| router.finish_change(change, result));
    }

    fn start_zero(&mut self, change: Change) {
        let zeroing = self.volumes.store(change.volume).zero(change.piece.range);
        self.spawn(change.volume, zeroing, |router, result| router.finish_change(change, result));
    }

    fn start_nothing(&mut self, change: Change) {
        self.spawn(change.volume, std::future::ready(()), |router, ()| {
            let Router { writer, shard, io, .. } = router;
            let (to, reply) = writer.end(shard, io, change, Ok(Outcome::Done));
            router.send(to, Message::Reply(reply));
        });
    }

    fn start_compare(&mut self, change: Change, cached: Option<Page>) {
        let (store, pages) =
            (self.volumes.store(change.volume).clone(), change.piece.range.pages());
        let current = async move {
            match cached {
                Some(page) => Ok(page),
                None => Ok(store.read(pages).await?.remove(0)),
            }
        };
        self.spawn(change.volume, current, |router, current| router.compare(change, current));
    }
}

#[cfg(test)]
mod tests;
