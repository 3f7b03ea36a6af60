//! Reads the input files in order, a chunk at a time, and decodes their messages.

use std::collections::VecDeque;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use flowfold_config::EngineSettings;
use flowfold_engine::{Counters, DataSets, Decoder, Origin, RateWait, RawMessage, SessionTable};
use flowfold_io::{Capture, CaptureChunk, CaptureError, CaptureOptions};
use flowfold_runtime::{engine_snapshot, list_counts};
use flowfold_status::{Counts, Snapshot};
use flowfold_wire::SflowParts;
use indicatif::{ProgressBar, ProgressStyle};

use super::files::FileArgs;

pub(crate) struct FileReader {
    pub(super) sessions: Arc<SessionTable>,
    counters: Arc<Counters>,
    decoder: Decoder,
    unopened: VecDeque<PathBuf>,
    options: CaptureOptions,
    pub(super) capture: Option<Capture>,
    is_at_end_of_file: bool,
    /// The current file's number. Each file is a transport session of its own.
    file_number: u64,
    datagrams: u64,
    lost: Counts,
    errors: Vec<CaptureError>,
    progress: ProgressBar,
    /// The size of the files that have been read to their end.
    finished_octets: u64,
    started: Instant,
}

impl FileReader {
    /// Fails if no input can be opened, before any output is touched.
    pub(crate) fn new(files: &FileArgs, settings: &EngineSettings) -> anyhow::Result<Self> {
        let sessions = SessionTable::new(settings.limits);
        let counters = Arc::default();
        let mut reader = Self {
            decoder: Decoder::new(&sessions, &settings.exporters, &counters, true),
            sessions,
            counters,
            unopened: files.inputs.iter().cloned().collect(),
            options: CaptureOptions { packets: files.packets, reassembly_memory: settings.limits.reassembly_memory },
            capture: None,
            is_at_end_of_file: false,
            file_number: 0,
            datagrams: 0,
            lost: Counts::new(),
            errors: Vec::new(),
            progress: progress_bar(&files.inputs),
            finished_octets: 0,
            started: Instant::now(),
        };
        reader.open_next();
        if reader.capture.is_none() {
            reader.report_errors()?;
        }
        Ok(reader)
    }

    /// Lets flows wait for their sampling rate, which changes the order of the records.
    pub(crate) fn set_rate_wait(&mut self, rate_wait: RateWait) {
        self.decoder.set_rate_wait(rate_wait);
    }

    /// Leaves the other fields of sFlow samples unread.
    pub(super) fn set_sflow_parts(&mut self, parts: SflowParts) {
        self.decoder.set_sflow_parts(parts);
    }

    /// Removes the progress bar, which would garble rows that are written to the same terminal.
    pub(crate) fn hide_progress(&mut self) {
        self.progress.finish_and_clear();
        self.progress = ProgressBar::hidden();
    }

    fn open_next(&mut self) {
        self.file_number += 1;
        while let Some(path) = self.unopened.pop_front() {
            match Capture::open(&path, self.options) {
                Ok(capture) => {
                    self.capture = Some(capture);
                    return;
                }
                Err(error) => self.errors.push(error),
            }
        }
    }

    /// Reads the next messages, to be passed to [`Self::decode`]. Returns false once all files are done.
    pub(crate) fn read(&mut self, chunk: &mut CaptureChunk) -> bool {
        let Some(capture) = &mut self.capture else { return false };
        self.is_at_end_of_file = match capture.read(chunk) {
            Ok(has_more) => !has_more,
            Err(error) => {
                self.errors.push(error);
                true
            }
        };
        self.progress.set_position(self.finished_octets + capture.position());
        true
    }

    pub(crate) fn decode<'a>(&mut self, chunk: &'a CaptureChunk) -> DataSets<'a> {
        let file = Origin::Stream { id: self.file_number, peer: None };
        let mut sets = DataSets::with_capacity(chunk.messages.len(), &chunk.bytes);
        if self.is_at_end_of_file {
            self.end_file(file, &mut sets);
            return sets;
        }
        let messages = chunk.messages.iter().map(|message| RawMessage {
            origin: message.endpoints.map_or(file, |(source, destination)| Origin::Datagram { source, destination }),
            bytes: &chunk.bytes[message.range.clone()],
            arrival: message.time,
        });
        self.decoder.decode(messages, &mut sets);
        self.datagrams += chunk.messages.len() as u64;
        sets
    }

    /// Counts the file's losses and opens the next. Flows that were being held back are added to `sets`.
    fn end_file(&mut self, file: Origin, sets: &mut DataSets<'_>) {
        let capture = self.capture.take().expect("only an open file comes to its end");
        self.finished_octets += capture.position();
        for (cause, count) in capture.losses() {
            *self.lost.entry(cause.to_owned()).or_default() += count;
            self.datagrams += count;
        }
        self.decoder.close(file, sets);
        self.open_next();
        if self.capture.is_none() {
            self.decoder.expire(true, sets);
            self.sessions.give_up_waiting(0, &self.counters);
            self.hide_progress();
        }
    }

    /// Logs what was lost, writes the stats, and fails if a file could not be read to its end.
    pub(crate) fn finish(
        mut self,
        stats: Option<&Path>,
        other_counters: &[Arc<Counters>],
        complete_snapshot: impl FnOnce(&mut Snapshot),
    ) -> anyhow::Result<()> {
        let mut snapshot = engine_snapshot(other_counters.iter().chain([&self.counters]), &self.sessions, None);
        snapshot.datagrams = self.datagrams;
        snapshot.uptime_seconds = self.started.elapsed().as_secs_f64();
        for (cause, count) in &self.lost {
            *snapshot.lost.entry(cause.clone()).or_default() += count;
        }
        complete_snapshot(&mut snapshot);
        for (what, counts) in [("datagrams", &snapshot.lost), ("data sets", &snapshot.lost_sets)] {
            if let Some(counts) = list_counts(counts) {
                tracing::warn!("{what} that could not be decoded: {counts}");
            }
        }
        if snapshot.datagrams == 0 && self.errors.is_empty() && !self.options.packets {
            tracing::warn!(
                "the input holds no IPFIX or NetFlow messages; to take a capture's packets as flows, give --packets"
            );
        }
        if let Some(path) = stats {
            let text = serde_json::to_string_pretty(&snapshot)? + "\n";
            std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
        }
        self.report_errors()
    }

    /// Returns the last error, and logs those before it.
    fn report_errors(&mut self) -> anyhow::Result<()> {
        self.hide_progress();
        let last = self.errors.pop();
        for error in &self.errors {
            tracing::error!("{error}");
        }
        last.map_or(Ok(()), |error| Err(error.into()))
    }
}

fn progress_bar(inputs: &[PathBuf]) -> ProgressBar {
    if !std::io::stderr().is_terminal() {
        return ProgressBar::hidden();
    }
    let size = |path: &PathBuf| path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
    let (bar, template) = match inputs.iter().map(size).sum() {
        Some(total) => (ProgressBar::new(total), "{wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left"),
        None => (ProgressBar::new_spinner(), "{spinner} {bytes}, {bytes_per_sec}"),
    };
    bar.with_style(ProgressStyle::with_template(template).expect("both templates are well-formed"))
}
