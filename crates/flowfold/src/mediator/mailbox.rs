//! A shard's ends of its channels: what wakes it, and how it reaches the merger.

use std::sync::OnceLock;

use crossbeam::channel::{Receiver, Sender, bounded};
use flowfold_engine::{Outlet, Window, WindowId};
use flowfold_wire::Records;
use mio::unix::SourceFd;
use mio::{Interest, Poll, Token};

use super::board::ShardBoard;
use super::messages::{Command, Event, ShardHandle, Work};
use super::source::Source;

pub(super) struct Mailbox {
    pub(super) poll: Poll,
    pub(super) commands: Receiver<Command>,
    pub(super) work: Receiver<Work>,
}

impl Mailbox {
    pub(super) fn new(board: ShardBoard, replays: bool) -> std::io::Result<(Self, ShardHandle)> {
        const WAITING_WORK: usize = 32;
        let poll = Poll::new()?;
        let waker = mio::Waker::new(poll.registry(), Token(0))?;
        let ((command_sender, commands), (work_sender, work)) = (bounded(1), bounded(WAITING_WORK));
        Ok((
            Self { poll, commands, work },
            ShardHandle { commands: command_sender, work: work_sender, waker, thread: OnceLock::new(), board, replays },
        ))
    }

    pub(super) fn watch(&self, sources: &[Source]) -> std::io::Result<()> {
        let register = |source: &Source| {
            self.poll.registry().register(&mut SourceFd(&source.descriptor()), Token(1), Interest::READABLE)
        };
        sources.iter().try_for_each(register)
    }
}

/// How a shard's engine reaches the merger.
pub(super) struct ToMerger {
    events: Sender<Event>,
    last_eviction: Option<Receiver<()>>,
}

impl ToMerger {
    pub(super) fn new(events: Sender<Event>) -> Self {
        Self { events, last_eviction: None }
    }
}

impl Outlet for ToMerger {
    fn opened(&mut self, window: WindowId, deadline: u64) {
        _ = self.events.send(Event::Opened { window, deadline });
    }

    /// One eviction at a time: tables that pile up before the merger would outgrow the budget.
    fn evicted(&mut self, windows: Vec<Window>) {
        let (done, next) = bounded(0);
        self.last_eviction.replace(next).inspect(|last| _ = last.recv());
        _ = self.events.send(Event::Evicted { windows, done });
    }

    fn passed(&mut self, records: Records) {
        _ = self.events.send(Event::Passed(records));
    }
}
