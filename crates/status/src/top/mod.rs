//! The status page in a terminal.

mod grid;
mod units;
mod view;

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use console::{Key, Term};

use crate::{Snapshot, fetch};
use grid::Line;

#[derive(Clone, Copy, Debug)]
pub struct TopOptions {
    /// Between two looks; rates are taken over it.
    pub period: Duration,
    /// Print one report, uncut, and return. Implied when stdout is no terminal.
    pub once: bool,
}

/// Watches the mediator at `address` (as `fetch` takes it) until the user quits.
pub fn top(address: &str, options: TopOptions) -> io::Result<()> {
    let first = fetch(address)?;
    if !options.once && io::stdout().is_terminal() {
        return watch(address, first, options.period);
    }
    thread::sleep(options.period);
    let lines = view::render(address, &fetch(address)?, &first, usize::MAX);
    lines.iter().try_for_each(|line| writeln!(io::stdout(), "{}", line.styled(usize::MAX)))
}

fn watch(address: &str, first: Snapshot, period: Duration) -> io::Result<()> {
    // Keys are read on this thread, because the terminal is raw until that read returns.
    let (quit, quitting) = mpsc::channel::<()>();
    let address = address.to_owned();
    let painter = thread::spawn(move || {
        let (mut before, mut now, mut trouble) = (first.clone(), first, None);
        loop {
            paint(&address, &now, &before, trouble.take())?;
            if quitting.recv_timeout(period) != Err(RecvTimeoutError::Timeout) {
                return writeln!(io::stdout());
            }
            match fetch(&address) {
                Ok(next) => before = std::mem::replace(&mut now, next),
                Err(error) => trouble = Some(error),
            }
        }
    });
    let terminal = Term::stdout();
    let key = loop {
        match terminal.read_key_raw() {
            Ok(Key::Char('q' | 'Q') | Key::Escape | Key::CtrlC) => break Ok(()),
            Ok(_) => {}
            Err(error) => break Err(error),
        }
    };
    drop(quit);
    key.and(painter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}

fn paint(address: &str, now: &Snapshot, before: &Snapshot, trouble: Option<io::Error>) -> io::Result<()> {
    let (height, width) = Term::stdout().size();
    let (height, width) = (usize::from(height), usize::from(width));
    let room = height.saturating_sub(1);
    let mut lines = view::render(address, now, before, room);
    if let Some(error) = trouble {
        lines[0] = Line::warning(format!("{address} does not answer ({error}); these are its last figures"));
    }
    let body: String = lines.iter().take(room).map(|line| format!("{}\x1b[K\r\n", line.styled(width))).collect();
    let mut out = io::stdout().lock();
    write!(out, "\x1b[H{body}\x1b[J{}", console::style("q quits").dim())?;
    out.flush()
}
